"""A fit names the parameters whose intervals may not hold, and no study stops on those."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import mwptd_jax as mw

pytestmark = pytest.mark.slow
ROW = np.arange(2000)


def scores():
    y, noise = np.random.default_rng(0).normal(size=(2, 2000))
    return pd.DataFrame({"y": y, "p": y + noise, "g": np.where(ROW < 60, "rare", "common")})


def with_weights(weights):
    return scores().assign(y=lambda t: t.y.where(weights > 0), weight=weights)


@pytest.mark.parametrize("population", ["infinite", "finite"])
@pytest.mark.parametrize(
    ("model", "name"),
    [
        (mw.mean("y", by="g"), "rare"),
        (mw.ols("y ~ g"), r"g\[T.rare\]"),
        (mw.quantreg("y ~ g"), r"g\[T.rare\]"),
    ],
)
def test_a_group_with_only_hand_picked_labels_is_named(model, name, population):
    data = with_weights(np.select([ROW < 30, (ROW >= 60) & (ROW % 10 == 0)], [1.0, 10.0]))
    with warnings.catch_warnings(record=True, action="always"):
        fit = mw.fit(model, data, weights="weight", population=population)
    assert pd.Series(fit.warnings).str.contains(f"estimate of {name} may be biased").any()


def test_a_group_that_is_labelled_in_full_is_not():
    data = with_weights(np.select([ROW < 60, ROW % 10 == 0], [1.0, 10.0]))
    assert not mw.fit(mw.mean("y", by="g"), data, {"y": "p"}, "weight").warnings


def test_a_group_that_one_drawn_label_stands_for_is_named():
    data = with_weights(
        np.select([ROW < 20, ROW == 20, (ROW >= 60) & (ROW % 10 == 0)], [1, 40, 10])
    )
    with warnings.catch_warnings(record=True, action="always"):
        fit = mw.fit(mw.mean("y", by="g"), data, weights="weight")
    assert any("interval of rare is unreliable" in message for message in fit.warnings)


@pytest.mark.filterwarnings("ignore::mwptd_jax.MwptdWarning")
@pytest.mark.parametrize(("target", "stops"), [("rare", False), ("common", True)])
def test_a_study_stops_only_on_a_target_that_its_fit_does_not_doubt(target, stops):
    data = scores()
    design = mw.Design(
        wave_budgets=[40, 40], target=target, stop_at_width=50, rule=mw.Uniform(), exact=True
    )
    model, cheap, known = mw.mean("y", by="g"), data[["p", "g"]], data[["y"]][:30]
    studies = (mw.Study(model, cheap, {"y": "p"}, design=design, known=known, seed=k) for k in ROW)
    study = next(each for each in studies if (each.next_wave().g == "common").all())
    study.record(data.loc[study.next_wave().index, ["y"]])
    assert any("of rare may be biased" in message for message in study.fit().warnings)
    assert study.done == stops


def test_a_proxy_whose_fit_lies_in_another_valley_is_warned_of():
    def loss(theta, row):
        return (row["y"] - theta["a"] * jnp.tanh(theta["b"] * row["x"])) ** 2

    x, noise = np.random.default_rng(0).normal(size=(2, 2000))
    y = np.tanh(2 * x) + noise / 10
    data = {"x": x, "y": np.where(ROW < 200, y, np.nan), "p": y + 3 * np.roll(noise, 1)}
    model = mw.Model(loss, {"a": 1.0, "b": 2.0})
    assert not mw.fit(model, data, {"y": "p"}).warnings
    with warnings.catch_warnings(action="ignore"):
        fit = mw.fit(model, data, {"y": "p"}, tuning="identity")
    assert any("too far apart for a linear correction" in message for message in fit.warnings)


def test_a_simulation_says_which_intervals_a_fit_would_warn_of():
    data = scores().assign(g=np.where(ROW < 200, "rare", "common"))
    design = mw.Design(100, waves=1, rule=mw.Uniform())
    with warnings.catch_warnings(action="ignore"):
        found = mw.simulate(mw.mean("y", by="g"), data, {"y": "p"}, design=design, replications=300)
    warned = found.replications.groupby("parameter").warned.mean()
    assert 2 * warned["common"] < warned["rare"] < 0.5


def test_hand_picked_cases_do_not_hide_that_few_were_drawn():
    weights = np.select([ROW < 10, ROW % 20 == 0], [1.0, 20.0])
    data = with_weights(weights).assign(case=lambda t: np.where(t.y.isna(), np.nan, ROW < 50))
    with pytest.warns(mw.MwptdWarning, match="one value of the outcome has 4 labels"):
        mw.fit(mw.logit("case ~ p"), data, weights="weight", expensive=["case"])


def small_group_fits(draw):
    """Groups of 15 and 85 labels, which have the same distribution."""
    groups = np.where(np.arange(100) < 15, "small", "large")
    with warnings.catch_warnings(action="ignore"):
        for seed in range(400):
            fit = mw.fit(
                mw.mean("y", by="g"), {"y": draw(np.random.default_rng(seed)), "g": groups}
            )
            named = [message.partition(":")[0] for message in fit.warnings]
            yield *fit.conf_int().loc["small"], "The interval of small is unreliable" in named


def test_a_small_group_of_a_skewed_outcome_is_named():
    """Its own labels look symmetric when they miss the tail, so the other group's have to tell."""
    lower, upper, named = np.array([*small_group_fits(lambda rng: rng.lognormal(size=100))]).T
    missed = (np.exp(0.5) < lower) | (upper < np.exp(0.5))
    assert missed.mean() > 0.07
    assert named[missed].mean() > 0.8


def test_a_small_group_of_a_normal_outcome_is_not():
    named = np.array([*small_group_fits(lambda rng: rng.normal(size=100))])[:, 2]
    assert named.mean() < 0.05


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (mw.Model(lambda t, row: (row["y"] - t) ** 2, 0.0, bounds=(-0.01, 9)), "reaches a bound"),
        (mw.quantile("y", 0.98), "so far in the tail"),
    ],
)
def test_a_simulated_study_does_not_stop_where_a_real_one_would_not(model, words):
    data, options = scores()[["y"]], {"expensive": ["y"]}
    with pytest.warns(mw.MwptdWarning) as caught:
        mw.fit(model, data.where(data.index.to_series() < 50, axis=0), **options)
    assert any(words in str(warning.message) for warning in caught)
    design = mw.Design(wave_budgets=[50, 50], stop_at_width=1e3, rule=mw.Uniform(), exact=True)
    with warnings.catch_warnings(action="ignore"):
        found = mw.simulate(model, data, design=design, replications=20, **options)
    assert (found.replications.labels == 100).mean() > 0.8
