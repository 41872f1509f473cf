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
