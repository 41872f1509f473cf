"""The efficient method and the learned control variate."""

import numpy as np
import pandas as pd
import pytest
from internals import fold_order, wave_after
from made_up import PROXIES, assert_covers, labelled, population
from numpy.testing import assert_allclose

import mwptd_jax as mw
from mwptd_jax.datasets import synthetic_population

pytestmark = pytest.mark.slow

FULL = population()
DATA = labelled(FULL, labels=250)


def test_it_covers_and_beats_what_the_papers_designs_reach():
    design = mw.Design(600, waves=3, target="z", method="efficient")
    options = {"design": design, "n": 6000, "replications": 400, "alpha": 0.1}
    summary = mw.simulate(mw.ols("y ~ x + z"), synthetic_population(), PROXIES, **options).summary()
    assert_covers(summary.loc[["x", "z"]], 0.9, 400)
    assert summary.coverage["Intercept"] > 0.9  # it allows for errors that cannot happen here
    assert summary.rmse["z"] + 4 * summary.rmse_se["z"] < summary.baseline_rmse["z"] / np.sqrt(1.9)


def test_a_folds_own_labels_do_not_shape_its_probabilities(x64):
    design = mw.Design(500, waves=2, pilot=0.5, method="efficient", auxiliary="x")
    fold = fold_order(0, len(DATA)) % 4 == 0

    def total_inclusion(table):
        record = np.full((len(DATA), 1), 0.125), 1 * table.z.notna().to_numpy()
        wave = wave_after(mw.mean("z"), table, PROXIES, design, *record)
        return 1 - 0.875 * (1 - wave.probabilities)

    positive = (DATA.z > 0).where(DATA.z.notna()).astype(float)
    before, after = (
        total_inclusion(DATA.assign(z=positive)),
        total_inclusion(DATA.assign(z=positive * ~(fold & (DATA.x > 0)))),
    )
    # The budget ties the folds together by one factor; within the fold nothing else may move.
    for rows, unmoved in ((fold, True), (~fold, False)):
        topped = rows & (np.minimum(before, after) > 0.14) & (np.maximum(before, after) < 0.9)
        assert (np.corrcoef(before[topped], after[topped])[0, 1] > 1 - 1e-9) == unmoved


def test_two_judges_and_an_auxiliary_column_reach_the_regression_bound():
    rng = np.random.default_rng(1)
    parts = rng.normal(size=(4, 2000))
    table = pd.DataFrame({"z": parts.sum(0), "a": parts[0], "b": parts[1], "c": parts[2]})
    data = labelled(table.assign(copy=table.a), labels=250)
    result = mw.fit(mw.mean("z"), data, {"z": ["a", "b"]}, auxiliary=["c"])
    assert_allclose(result.bse["z"], np.sqrt(3 / 2000 + 1 / 250), rtol=4 / np.sqrt(2 * 250))
    doubled = mw.fit(mw.mean("z"), data, {"z": ["a", "b", "copy"]}, auxiliary=["c", "a"])
    pd.testing.assert_frame_equal(doubled.tidy(), result.tidy())


@pytest.mark.parametrize(
    ("model", "proxies"),
    [
        (mw.mnlogit("g ~ z"), {"g": "guess", "z": "z_pred"}),
        (mw.Model(lambda t, row: abs(row["z"] - t), 0.0), PROXIES),
    ],
    ids=["categories and numbers", "kinked"],
)
def test_the_learned_control_serves_any_model(model, proxies):
    wrong = np.random.default_rng(2).random(len(FULL)) < 0.1
    table = FULL.assign(guess=FULL.g.mask(wrong, "a"))
    result = mw.fit(model, labelled(table, proxies, 250), proxies, control="learned")
    everything = mw.fit(model, table).params
    assert (result.bse < 0.9 * result.labels_only.bse).all()
    assert ((result.params - everything).abs() < 4 * result.bse).all()


def test_with_every_row_labelled_it_is_the_ordinary_fit():
    learned = mw.fit(mw.ols("y ~ x + z"), FULL, PROXIES, control="learned")
    pd.testing.assert_frame_equal(learned.tidy(), mw.fit(mw.ols("y ~ x + z"), FULL).tidy())
