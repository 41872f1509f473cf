"""Inputs that break libraries of this kind."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from made_up import INIT, PROXIES, labelled, population, squared_error
from numpy.testing import assert_allclose

import mwptd_jax as mw
from mwptd_jax.sampling import within_budget

FULL = population()
DATA = labelled(FULL)
OLS, MEAN = mw.ols("y ~ x + z"), mw.mean("z")
WEIGHTS = DATA.z.notna() * np.tile([8.0, 12.0], 1000)


def refused(match, *args, **options):
    with pytest.raises(mw.MwptdError, match=match) as caught:
        mw.fit(*args, **options)
    assert isinstance(caught.value, ValueError)


def second_wave(model, table, proxies, **design):
    design = mw.Design(300, waves=2, pilot=0.5, **design)
    study = mw.Study(model, table.drop(columns=list(proxies)), proxies, design=design)
    study.record(table.loc[study.next_wave().index, list(proxies)])
    study.next_wave()
    return study.export().p2


WHOLE = DATA.assign(x=DATA.x > 0, y=DATA.y.round(), z=DATA.z.round())[["x", "y", "z", "z_pred"]]
FORMS = {
    "column vectors": lambda d: {name: d[[name]].to_numpy(float) for name in d},
    "bool and integer": lambda d: d.astype({"y": int}),
    "nullable": lambda d: d.astype(
        {"x": "boolean", "y": "Int64", "z": "Int64", "z_pred": "Float64"}
    ),
    "object": lambda d: d.astype(object).where(d.notna(), None),
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "lists": lambda d: d.to_dict("list"),
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "junk in unused columns": lambda d: d.assign(a=np.inf, b=[{}] * len(d), c=pd.NaT),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_table_gives_the_clean_result(form):
    clean = mw.fit(OLS, WHOLE.astype(float), PROXIES, WEIGHTS.to_numpy())
    weights = WEIGHTS.to_numpy()[:, None] if form == "column vectors" else WEIGHTS[::-1]
    pd.testing.assert_frame_equal(
        mw.fit(OLS, FORMS[form](WHOLE), PROXIES, weights).tidy(), clean.tidy()
    )


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda t, row: (row["z"] - t) * jnp.ones(2), "vector.*jnp.sum"),
        (lambda t, row: jnp.log(t) + row["z"] ** 2 / t, "NaN or infinite at init.*Choose an init"),
        (lambda t, row: (row["z_prd"] - t) ** 2, "'z_prd'. Did you mean 'z_pred'"),
        (lambda t, row: np.exp(t) - t * row["z"], "NumPy.*jax.numpy"),
        (lambda t, row: t if row["z"] > 0 else -t, "jnp.where"),
    ],
)
def test_a_faulty_loss_is_explained(loss, message):
    refused(message, mw.Model(loss, 0.0), DATA, PROXIES)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_gap_in_a_cheap_column_is_named_and_one_in_a_proxy_is_kept(value):
    gaps = DATA.index.isin([7, 1500])
    refused("'x'.*7, 1500", OLS, DATA.assign(x=DATA.x.mask(gaps, value)), PROXIES)
    data = DATA.assign(z_pred=DATA.z_pred.mask(gaps, value))
    result = mw.fit(OLS, data, PROXIES, control="proxy")
    assert result.diagnostics.units == 2000 and "empty in 2 of 2,000" in result.summary()


def test_faulty_rows_are_named():
    half = labelled(DATA.assign(y_pred=DATA.y), ["y"], labels=198)
    refused("Rows 198, 199 have 'z' filled but 'y' empty", OLS, half, {"y": "y_pred", **PROXIES})
    refused(
        "Rows 900 have a positive weight", OLS, DATA, PROXIES, WEIGHTS.mask(DATA.index == 900, 3)
    )
    refused("Rows 5 have a negative", OLS, DATA, PROXIES, WEIGHTS.mask(DATA.index == 5, -1))
    stray = DATA.assign(x=DATA.x.astype(object).mask(DATA.index == 3, "n/a"))
    refused("mixes numbers and text: 'n/a' in rows 3", OLS, stray, PROXIES)


def test_weights_far_from_one_name_the_mistake():
    refused("look like probabilities", OLS, DATA, PROXIES, DATA.z.notna() * 0.1)
    refused("rescaled", OLS, DATA, PROXIES, WEIGHTS * 10)
    with pytest.warns(mw.MwptdWarning, match="rescaled"):
        mw.fit(OLS, DATA, PROXIES, WEIGHTS * 1.4)


@pytest.mark.parametrize("labels", [0, 3])
@pytest.mark.parametrize("proxies", [PROXIES, None])
@pytest.mark.parametrize("model", [OLS, mw.Model(squared_error, INIT)], ids=repr)
def test_too_few_labels_gives_both_counts(model, proxies, labels):
    refused(f"{labels} labels for 3 parameters", model, labelled(FULL, labels=labels), proxies)


def test_twelve_rows_give_a_result_and_a_warning():
    with pytest.warns(mw.MwptdWarning, match="unreliable"):
        result = mw.fit(MEAN, labelled(FULL[:12], labels=5), PROXIES)
    assert np.isfinite(result.tidy()).all(axis=None) and result.bse["z"] > 0


def test_an_impossible_budget_gives_the_largest_workable_one():
    # The second wave needs 1.01 × 0.75 B rows beside the pilot's 0.25 B.
    largest = int(2000 / (0.25 + 1.01 * 0.75))
    for budget in (2000, largest + 1):
        with pytest.raises(ValueError, match=f"largest workable budget is {largest}"):
            mw.simulate(OLS, FULL, PROXIES, design=mw.Design(budget, waves=2))
    mw.Design(largest, waves=2).check_fits(2000)


@pytest.mark.parametrize("model", [OLS, MEAN], ids=repr)
@pytest.mark.parametrize(
    "proxy",
    [0.1, 1e6 + 0.1, np.random.default_rng(5).normal(size=2000)],
    ids=["0.1", "large", "noise"],
)
def test_a_useless_proxy_gives_about_the_labels_only_result(model, proxy):
    result = mw.fit(model, DATA.assign(z_pred=proxy), PROXIES)
    alone = result.labels_only
    assert abs(result.params["z"] - alone.params["z"]) < 0.3 * alone.bse["z"]
    assert_allclose(result.bse["z"], alone.bse["z"], rtol=0.03)
    assert "did not help" in result.summary()


def test_a_perfect_proxy_gives_the_full_data_estimate_and_a_uniform_wave():
    with pytest.warns(mw.MwptdWarning, match="equals the gold value"):
        result = mw.fit(OLS, DATA.assign(z_pred=FULL.z), PROXIES)
    everything = mw.fit(OLS, FULL, PROXIES).tidy()
    pd.testing.assert_frame_equal(result.tidy().iloc[:, :3], everything.iloc[:, :3])
    assert result.conf_int().upper["z"] > everything.upper["z"]  # it could still be wrong
    assert np.ptp(second_wave(OLS, FULL.assign(z_pred=FULL.z), PROXIES)) == 0


def test_a_probability_can_stand_for_a_binary_outcome():
    data = labelled(FULL.assign(chance=0.1 + 0.8 * FULL.binary), ["binary"])
    result = mw.fit(mw.logit("binary ~ x"), data, {"binary": "chance"})
    assert (result.bse < 0.6 * result.labels_only.bse).all()
    wrong = data.assign(binary=2 * data.binary)
    refused("between 0 and 1", mw.logit("binary ~ x"), wrong, {"binary": "chance"})


def test_text_levels_share_one_coding():
    model, proxies = mw.ols("y ~ x + g"), {"g": "guess"}
    data = labelled(FULL.assign(guess=FULL.g.replace("b", "c")), ["g"])
    result = mw.fit(model, data, proxies)
    assert list(result.params.index) == ["Intercept", "x", "g[T.b]", "g[T.c]"]
    assert result.omega.loc["g[T.b]", "g[T.b]"] == 0 and result.omega.loc["x", "x"] > 0.5
    unsure = data.assign(guess=FULL.g.mask(FULL.index % 50 == 0, "unsure"))
    mended = mw.fit(model, unsure, proxies, control="proxy")
    assert mended.params.index.equals(result.params.index) and "'unsure' in 40" in mended.summary()


@pytest.mark.parametrize("term", ["x * z", "log(z)", "center(z)", "bs(z, df=4)", "C(k)"])
def test_gold_and_proxy_pass_through_one_fitted_transform(term):
    from mwptd_jax.preparation.problem import read
    from mwptd_jax.tables import Roles

    # Row 1999 is unlabelled, and its proxy is the gold value of row 0.
    data = DATA.assign(z=np.exp(DATA.z), z_pred=np.exp(DATA.z_pred) + 1)
    data.loc[1999, ["z_pred", "x"]] = data.z[0], data.x[0]
    data = data.assign(
        k=1.0 * (data.z > 1).where(data.z.notna()).astype(float), k_pred=data.z_pred > 1
    )
    model = mw.ols(f"y ~ {term}")
    encoded = model.encode(read(model, data, Roles.of({"z": "z_pred", "k": "k_pred"}), None)[0])
    assert encoded.gold
    for entry, values in encoded.gold.items():
        assert_allclose(values[0], encoded.cheap[entry][1999])


def test_collinear_terms_and_separation_are_named():
    collinear = DATA.assign(w=2 * DATA.x + 1)
    refused("Intercept, x, w are collinear", mw.ols("y ~ x + z + w"), collinear, PROXIES)
    logit = mw.logit("binary ~ x + z")
    refused("x.*separation", logit, DATA.assign(binary=DATA.x > 0), PROXIES)
    rare = DATA.index % 20 == 0
    partly = DATA.assign(x=rare, binary=DATA.binary.mask(rare, 1))
    refused("as x run.*separation", logit, partly, PROXIES)
    refused("separation", logit, DATA.assign(binary=0), PROXIES)


def test_a_study_with_uniform_waves_warns_of_separation():
    table, logit = FULL.assign(binary=FULL.x > 0), mw.logit("binary ~ x + z")
    with pytest.warns(mw.MwptdWarning, match="uniform.*separation"):
        assert np.ptp(second_wave(logit, table, PROXIES, rule=mw.Uniform())) == 0


def test_fifty_zeros_are_not_passed_off_as_certain():
    with pytest.warns(mw.MwptdWarning, match="all 50 are the same.*not valid"):
        result = mw.fit(MEAN, labelled(FULL.assign(z=0.0), labels=50), PROXIES)
    assert not result.tidy().isna().any(axis=None)


def test_a_proportion_near_one_points_to_logit():
    data = labelled(FULL.assign(z=1.0 * (FULL.index != 3)), labels=60)
    assert mw.fit(MEAN, data, PROXIES).conf_int().upper["z"] <= 1
    with pytest.warns(mw.MwptdWarning) as caught:
        mw.fit(MEAN, data, PROXIES, interval="wald")
    rare, leaves = (str(warning.message) for warning in caught)
    assert "one value of the outcome has 1 labels" in rare
    assert "leaves [0, 1]" in leaves and "logit" in leaves


def test_tied_quantiles():
    ratings = np.clip((FULL.z + 3).round(), 1, 5)
    with pytest.warns(mw.MwptdWarning, match="heavily tied"):
        assert mw.fit(mw.quantile("z"), labelled(FULL.assign(z=ratings)), PROXIES).params["z"] == 3
    # A tied proxy does not move with the weights, so it must not shrink the interval.
    result = mw.fit(mw.quantile("z"), DATA.assign(z_pred=ratings), PROXIES)
    assert result.bse["z"] == result.labels_only.bse["z"] and "tied" in result.summary()


@pytest.mark.parametrize("scores", [[1000.0, 1, 1, 1], [0.0, 0, 0, 0], [np.nan, 1, 1, 1]])
def test_extreme_scores_keep_the_budget_and_bounds(scores, x64):
    chances = np.array(within_budget(jnp.array(scores), jnp.ones(4, bool), 3.0))
    assert_allclose(chances.sum(), 3)
    assert (chances >= 3 / 400 - 1e-15).all() and (chances <= 1 - 3 / 400 + 1e-15).all()


def test_typos_offer_the_nearest_name():
    refused("Did you mean 'z_pred'", OLS, DATA, {"z": "z_prde"})
    refused("Did you mean 'count'", mw.ols("cont ~ z"), DATA, PROXIES)
    refused("Did you mean 'diagonal'", OLS, DATA, PROXIES, tuning="diagnal")
    with pytest.raises(ValueError, match="Did you mean 'Intercept'"):
        mw.simulate(OLS, FULL, PROXIES, design=mw.Design(200, target="intercept"))


def test_a_model_written_with_the_proxy_is_refused():
    refused("uses none of the expensive", mw.ols("y ~ x + z_pred"), DATA, PROXIES)


def test_a_cluster_is_labelled_whole():
    refused("must share", OLS, DATA.assign(id=DATA.index // 7), PROXIES, cluster="id")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0.5, 0.5]], [3], [1, 1]), "wave must be"),
        (([[1.0, 0.5]], [1], [1, 1]), "strictly between"),
        (([[0.0, 0.5]], [2], [1, 1]), "strictly between"),
        (([[0.5, 0.5]], [1], [1]), "shapes"),
    ],
)
def test_a_faulty_record_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        mw.multiwave_weights(*arguments)


@pytest.mark.parametrize(
    "options",
    [
        {"budget": -1},
        {"waves": 2.5},
        {"pilot": 1},
        {"wave_budgets": [50, 60]},
        {"waves": 3, "wave_weights": [1, 1]},
        {"rule": "knn"},
        {"method": "efficient", "rule": mw.Knn()},
        {"overlap": 0.6},
    ],
    ids=str,
)
def test_a_faulty_design_is_refused(options):
    with pytest.raises(mw.InputError):
        mw.Design(**{"budget": 100} | options)
