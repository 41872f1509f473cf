"""Forecasts of width and power."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from made_up import PROXIES, labelled
from numpy.testing import assert_allclose
from scipy import stats

import mwptd_jax as mw

pytestmark = pytest.mark.slow
N, PILOT = 40_000, 4000
SD = np.array([0.3, 1.5])
# The relative error of a standard deviation from the pilot's noisy half, times four.
TOLERANCE = 4 / np.sqrt(PILOT)


@cache
def planned(method="paper", interval="wald"):
    rng = np.random.default_rng(0)
    proxy, error, half = *rng.normal(size=(2, N)), rng.integers(0, 2, N)
    table = pd.DataFrame({"z": proxy + error * SD[half], "z_pred": proxy, "half": half})
    choice = {"rule": mw.Stratified("half")} if method == "paper" else {"auxiliary": "half"}
    design = mw.Design(1, waves=2, pilot=0.2, method=method, **choice)
    pilot = labelled(table, labels=PILOT)
    return mw.plan(mw.mean("z"), pilot, PROXIES, design=design, interval=interval)


def width(squared_weight):
    return 2 * 1.959964 * np.sqrt((1 + np.mean(squared_weight * SD**2)) / N)


def test_widths_match_closed_forms():
    plan, rate = planned(), 2000 / N
    assert_allclose(plan.floor, width(1), rtol=TOLERANCE)
    assert_allclose(plan.width(2000, "uniform"), width(1 / rate), rtol=TOLERANCE)
    paper = 0.2 / rate + 0.8 / (rate * SD / SD.mean())
    assert_allclose(plan.width(2000), width(paper), rtol=TOLERANCE)
    efficient = 1 / (rate * (0.3 + 0.7 * SD / SD.mean()))
    assert_allclose(planned("efficient").width(2000), width(efficient), rtol=TOLERANCE)
    # The ratio shares its noise between numerator and denominator, so it is far steadier.
    gain = plan.width(2000) / plan.width(2000, "uniform")
    assert_allclose(gain, width(paper) / width(1 / rate), rtol=TOLERANCE / 3)


def test_budgets_invert_width_and_power():
    plan = planned()
    budget = plan.budget_for(0.1)
    assert plan.width(budget) <= 0.1 < plan.width(budget - 1)
    assert budget < plan.budget_for(0.1, labelling="uniform")
    budget = plan.budget_for(power=0.8, effect=0.07)
    assert_allclose(0.07 / plan.se(budget), stats.norm.ppf([0.975, 0.8]).sum(), rtol=1e-3)
    assert_allclose(plan.curve([budget], 0.07).adaptive_power, 0.8, rtol=1e-3)


def test_calibrated_widths_exceed_the_papers_only_while_labels_are_few():
    calibrated, wald = planned(interval="calibrated"), planned()
    assert calibrated.se(100) == wald.se(100)
    student = stats.t.ppf(0.975, 49) / stats.norm.ppf(0.975)
    assert student < calibrated.width(50, "uniform") / wald.width(50, "uniform") < 1.25
    assert_allclose(calibrated.width(5000), wald.width(5000), rtol=0.005)
    budget = calibrated.budget_for(power=0.8, effect=0.4)
    assert calibrated.power(budget - 1, 0.4) < 0.8 <= calibrated.power(budget, 0.4)


def test_a_width_below_the_floor_is_refused():
    with pytest.raises(ValueError, match="floor is"):
        planned().budget_for(0.9 * planned().floor)
