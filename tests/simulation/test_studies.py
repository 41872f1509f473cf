"""Whole simulation studies: scenarios, quantities, other estimators, levels and files."""

import pickle
from dataclasses import replace
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from made_up import PROXIES, population
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import mwptd_jax as mw

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*'moody' failed")]

MODEL, NOISES = mw.ols("y ~ z"), [0.3, 1.0]
DESIGNS = {(b, 2): mw.Design(b, 2, rule=mw.Stratified({"z_pred": 3})) for b in (80, 160)}


def draw(key, n, noise, slope=2.0):
    z, error, scatter = jax.random.normal(key, (3, n))
    return {"y": 1 + slope * z + scatter, "z": z, "z_pred": z + noise * error}


def by_hand(study):
    """The weighted least-squares slope, with its sandwich error."""
    w, y, z = study.weights, study.columns["y"], jnp.nan_to_num(study.columns["z"])
    z, y = (values - w @ values / w.sum() for values in (z, y))
    slope = (w * z) @ y / ((w * z) @ z)
    return {"z": (slope, jnp.linalg.norm(w * z * (y - slope * z)) / ((w * z) @ z))}


def moody(study):
    """It fails in a third of the studies, and states its own ends."""
    guess = jnp.where(jax.random.uniform(study.key) < 1 / 3, jnp.nan, 2.0)
    return {"z": (guess, 1.0, 3.0), "ratio": (jnp.isnan(study.columns["z"]).sum(), 0.0, jnp.inf)}


OPTIONS = {
    "n": 800,
    "replications": 30,
    "truth": lambda noise, slope=2.0: {"Intercept": 1.0, "z": slope},
    "quantities": {"ratio": lambda p: p["Intercept"] / p["z"]},
    "estimators": {"alone": "labels_only", "naive": "proxy_only", "hand": by_hand, "moody": moody},
}
SWEEP = OPTIONS | {
    "design": DESIGNS,
    "factors": ["budget", "waves"],
    "scenarios": {"noise": NOISES},
}


def run(function=draw, **options):
    return mw.simulate(MODEL, function, PROXIES, **SWEEP | options)


sweep = cache(run)


def same(found, expected):
    assert_frame_equal(found, expected, rtol=1e-6)


def test_a_sweep_is_one_tidy_table():
    summary = sweep().summary()
    assert summary.index.names == ["budget", "waves", "noise", "estimator", "parameter"]
    assert summary.loc[80, 2, 0.3].index.tolist() == [
        *((name, p) for name in ("mwptd", "alone", "naive") for p in ("Intercept", "z", "ratio")),
        ("hand", "z"),
        ("moody", "z"),
        ("moody", "ratio"),
    ]
    assert summary.xs("ratio", level="parameter").truth.eq(0.5).all()
    frame = sweep().replications.query("estimator == 'naive' and parameter == 'z'")
    assert_allclose(frame.groupby("noise").estimate.mean(), 2 / (1 + np.square(NOISES)), atol=0.05)


def test_a_sweep_equals_its_cells_run_one_at_a_time():
    for budget, noise in ((80, 1.0), (160, 0.3)):
        alone = {"design": DESIGNS[budget, 2], "factors": None, "scenarios": None}
        single = run(partial(draw, noise=noise), **alone, truth={"Intercept": 1, "z": 2})
        same(single.replications, sweep()[budget, 2, noise].replications)


def test_gain_is_the_ratio_of_mean_squared_errors():
    cell = sweep()[160, 2, 0.3]
    uniform = (cell.baseline.query("parameter == 'z'").estimate.to_numpy() - 2) ** 2
    for name, rows in cell.replications.query("parameter == 'z'").groupby("estimator"):
        if name == "moody":
            continue
        own, row = (rows.estimate.to_numpy() - 2) ** 2, cell.summary().loc[name, "z"]
        assert_allclose(row.gain, uniform.mean() / own.mean())
        slopes = np.array([1, -row.gain]) / own.mean()
        assert_allclose(row.gain_se**2, slopes @ np.cov(uniform, own) @ slopes / 30)


def test_a_rival_sees_the_same_labels_and_no_others():
    frame = sweep().replications
    hand, alone = (
        frame.query(f"estimator == '{e}' and parameter == 'z'") for e in ("hand", "alone")
    )
    assert_allclose(hand[["estimate", "se"]], alone[["estimate", "se"]], 1e-6)
    assert_allclose(hand.upper - hand.estimate, 1.959964 * hand.se, 1e-6)
    hidden = frame.query("estimator == 'moody' and parameter == 'ratio'")
    assert (hidden.estimate + hidden.labels == 800).all()


def test_a_rival_that_fails_is_counted():
    cell = sweep()[80, 2, 1.0]
    rows = cell.replications.query("estimator == 'moody' and parameter == 'z'")
    failed = (rows.status == "not_finite").sum()
    with pytest.warns(
        mw.MwptdWarning, match=f"{failed} of 30 replications of the estimator 'moody'"
    ):
        summary = cell.summary()
    assert len(rows) == 30 and 0 < failed < 30 and summary.failed.sum() == failed
    assert summary.loc["moody", "z"][["failed", "coverage", "mean_width"]].tolist() == [
        failed,
        1,
        2,
    ]


def test_a_summary_at_another_level_is_a_simulations_at_that_level():
    found, expected = sweep().summary(alpha=0.3), run(alpha=0.3).summary()
    same(found.drop("moody", level="estimator"), expected.drop("moody", level="estimator"))
    assert found.xs("moody", level="estimator").coverage.isna().all()


def test_a_saved_or_pickled_result_keeps_every_number(tmp_path):
    sweep().save(tmp_path / "study.npz", alphas=[0.3])
    for again in (mw.load_simulation(tmp_path / "study.npz"), pickle.loads(pickle.dumps(sweep()))):
        assert again.summary(0.3).equals(sweep().summary(0.3))
        assert again.replications.equals(sweep().replications)
        assert again[80, 2, 0.3].design == DESIGNS[80, 2]
        with pytest.raises(mw.InputError, match=r"0\.123.*save\(alphas"):
            again.summary(0.123)
    (tmp_path / "notes").write_text("no simulation")
    with pytest.raises(mw.InputError, match="not a saved simulation"):
        mw.load_simulation(tmp_path / "notes")


def test_a_plot_has_a_line_for_each_estimator_and_a_panel_for_each_other_factor():
    axes = sweep().plot("noise", ["coverage", "rmse"], "z").axes
    assert [ax.get_title() for ax in axes] == ["budget = 80", "budget = 160", "", ""]
    lines = {each.get_label(): each.lines[0] for each in axes[3].containers}
    expected = sweep().summary().rmse[160, 2, :, "alone", "z"]
    assert_allclose(lines["alone"].get_xydata(), expected.reset_index())
    with pytest.raises(mw.InputError, match="Did you mean 'noise'"):
        sweep().plot("nois")


def test_a_checkpoint_resumes_a_sweep_and_takes_new_scenarios(tmp_path):
    path = tmp_path / "sweep.sqlite"
    run(checkpoint=path, replications=7, scenarios={"noise": NOISES[1:]})
    same(run(checkpoint=path).replications, sweep().replications)
    doubled = {"ratio": lambda p: 2 * p["Intercept"] / p["z"]}
    other = OPTIONS["estimators"] | {"hand": lambda study: {"z": (by_hand(study)["z"][0], 1.0)}}
    for changed, cause in (
        ({"quantities": doubled}, "quantity"),
        ({"estimators": other}, "rival"),
        ({"estimators": None}, "quantity or estimator"),
        ({"function": partial(draw, slope=3.0)}, "population function"),
        ({"seed": 1, "scenarios": {"noise": [5.0]}}, "seed"),
    ):
        with pytest.raises(mw.InputError, match=f"another .*{cause}"):
            run(checkpoint=path, **changed)


def test_batches_and_a_cluster_give_the_same_sweep():
    import distributed

    same(run(vectorize=True, chunk_size=16).replications, sweep().replications)
    options = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    with (
        distributed.LocalCluster(n_workers=1, processes=False, **options) as cluster,
        cluster.get_client() as client,
    ):
        remote = run(executor=client)
    same(remote.replications, sweep().replications)


def test_numbers_budgets_and_nearby_sizes_compile_no_study_again(compilations):
    options = {"interval": "wald", "estimators": None, "quantities": None, "replications": 2}
    run(**options)
    compilations.clear()
    larger = {(300, 9): replace(DESIGNS[80, 2], budget=300, waves=9)}
    run(**options, design=larger, scenarios={"noise": [0.1, 7.0, 2.0]})
    assert compilations == []
    run(**options, n=900)
    assert len(compilations) == 1  # the population function itself


def test_scenarios_may_be_a_table_with_words_and_sizes():
    def shaped(key, n, tails, terms):
        noise = jax.random.normal(key, (terms, n)).sum(axis=0)
        return draw(jax.random.fold_in(key, 1), n, 0.0) | {
            "y": {"light": noise, "heavy": noise**3}[tails] + terms
        }

    table = pd.DataFrame({"tails": ["light", "heavy"], "terms": [4, 1], "n": [700, 900]})
    options = {"design": mw.Design(80, 1, rule=mw.Uniform()), "replications": 3, "interval": "wald"}
    grid = mw.simulate(MODEL, shaped, PROXIES, scenarios=table, **options)
    assert list(grid) == [("light", 4, 700), ("heavy", 1, 900)]
    # The truth comes from a million rows, whose outcomes have variances of 4 and 15.
    assert_allclose(grid.summary().truth, [4, 0, 1, 0], atol=4 * np.sqrt(15 / 1e6))
    assert "10 draws of 100,000 rows" in grid["light", 4, 700].notes[0]


TABLE = population(600)


def recorded(study):
    """A rival that hands out the study's weights, as the estimates of a long quantity."""
    return {"weights": (study.weights, 0 * study.weights)}


@pytest.mark.parametrize(
    ("model", "function"),
    [
        (mw.ols("y ~ x + z"), lambda p: p["z"] / (p["x"] - 0.6)),
        (mw.quantile("z", 0.5), lambda p: jnp.log(p["z"] + 1)),
    ],
    ids=["a ratio", "a quantile's log"],
)
def test_each_estimator_and_quantity_is_what_a_fit_would_give(model, function):
    options = {"design": mw.Design(80, 2, rule=mw.Stratified({"x": 2})), "population": "finite"}
    simulate = partial(mw.simulate, model, TABLE, PROXIES, replications=4, **options)
    rows = {"weights": lambda p: p["z"] + jnp.zeros(len(TABLE))}
    seen = simulate(quantities=rows, estimators={"seen": recorded}, interval="wald").replications
    names = ["labels_only", "identity"][: 1 + ("x" in model.named_columns())]
    frame = simulate(quantities={"f": function}, estimators=names).replications
    for number, found in frame.groupby("replication"):
        weights = seen[
            (seen.estimator == "seen") & (seen.replication == number)
        ].estimate.to_numpy()
        data = TABLE.assign(z=TABLE.z.where(weights > 0))
        fit = partial(mw.fit, model, data, PROXIES, weights, population="finite")
        fits = {"mwptd": fit, "identity": partial(fit, "identity")}
        fits["labels_only"] = lambda fit=fit: fit().labels_only
        for name, each in ((name, fits[name]()) for name in ("mwptd", *names)):
            expected = pd.concat([each.tidy(), each.transform(function).tidy()])
            columns = ["estimate", "se", "lower", "upper"]
            ours = found[found.estimator == name][columns].to_numpy()
            # A fit interpolates a function between tabulated points.
            assert_allclose(
                *(a / expected[["se"]].to_numpy() for a in (ours, expected[columns])), atol=0.02
            )


def test_rivals_and_quantities_stop_with_the_study():
    def waves(study):
        return {
            "Intercept": (study.wave.max(), 0.0),
            "z": ((study.probabilities[:, 0] > 0).sum(), 0.0),
        }

    design = mw.Design(300, waves=3, pilot=1 / 3, exact=True, rule=mw.Uniform(), stop_at_width=0.25)
    estimators = {"hand": by_hand, "alone": "labels_only", "waves": waves}
    frame = run(design=design, factors=None, scenarios={"noise": [0.5]}, estimators=estimators)
    by_name = dict(list(frame.replications.query("parameter == 'z'").groupby("estimator")))
    assert by_name["mwptd"].labels.nunique() > 1
    assert_allclose(by_name["hand"].estimate, by_name["alone"].estimate, 1e-6)
    counted = frame.replications.query("estimator == 'waves'")
    assert (100 * counted.estimate == counted.labels).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"scenarios": {"nois": [1.0]}}, "nois"),
        ({"scenarios": {"slope": [1.0]}}, "noise"),
        ({"scenarios": {"noise": 1.0}}, "'noise' must be a list"),
        ({"scenarios": {"noise": [1.0, 1.0]}}, "twice"),
        ({"scenarios": {"noise": [1.0, np.inf]}}, "z_pred"),
        ({"function": TABLE}, "'noise' is a keyword of a population function"),
        ({"truth": lambda level: {}}, "truth cannot be called"),
        ({"factors": ["budget"]}, "keys have a value for each"),
        ({"factors": ["budget", "noise"]}, "another use for 'noise'"),
        ({"quantities": {"z": lambda p: p["z"]}}, "'z' needs a name"),
        ({"quantities": {"q": lambda p: p["zz"]}}, "'q'.*zz"),
        ({"estimators": {"e": "label_only"}}, "Did you mean 'labels_only'"),
        ({"estimators": {"e": lambda s: {"z": (s.weights, 1.0)}}}, "'e' gives the shape"),
        ({"estimators": {"e": lambda s: {"z": 1.0}}}, r"'e' must give \(estimate, se\)"),
        ({"estimators": {"e": lambda s: {"zz": (1.0, 1.0)}}}, "rival 'e': 'zz'"),
        ({"estimators": {"e": lambda s: (1.0, 1.0)}}, "'e' must return a dict"),
        ({"estimators": {"e": lambda s: s.columns["w"]}}, "'e' asks for 'w'"),
        ({"estimators": {"e": lambda s: np.mean(np.asarray(s.weights))}}, "'e' must be written"),
    ],
)
def test_bad_input_is_refused_by_name_before_any_replication(options, cause, monkeypatch):
    monkeypatch.setattr("mwptd_jax.simulation.api.run_locally", None)
    with pytest.raises(mw.InputError, match=cause):
        run(**options)
