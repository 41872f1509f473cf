"""Plans from an assumed accuracy of the proxy, against closed forms."""

import numpy as np
import pandas as pd
import pytest

import mwptd_jax as mw

pytestmark = pytest.mark.slow
N, BUDGET = 20_000, 500
RNG = np.random.default_rng(0)
CHEAP = pd.DataFrame({"judge": np.where(np.arange(N) < 0.34 * N, "yes", "no")})
CHEAP["cm"], CHEAP["score"] = 170 + 8 * RNG.normal(size=N), RNG.beta(1, 2, N)
OPTIONS = {"design": mw.Design(1, rule=mw.Uniform()), "interval": "wald"}


def planned(proxy, **assumed):
    return mw.plan(mw.mean("y"), CHEAP, {"y": proxy}, **OPTIONS, **assumed)


def assert_width(plan, variance, correlation):
    width = 2 * 1.96 * np.sqrt(variance * ((1 - correlation**2) / BUDGET + correlation**2 / N))
    assert plan.width(BUDGET, "uniform") == pytest.approx(width, rel=4 * plan.uncertainty)
    assert plan.uncertainty < 0.025


def test_a_sensitivity_and_a_specificity():
    plan = planned("judge", sensitivity=0.9, specificity=0.9)  # so the true share is 0.3
    assert_width(plan, 0.21, 0.8 * np.sqrt(0.21 / (0.34 * 0.66)))
    least, most = plan.width_range(BUDGET)
    assert least < plan.width(BUDGET) < most
    least, most = plan.budget_range(0.06)
    assert least < plan.budget_for(0.06) < most
    text = " ".join(plan.summary().split())
    for phrase in ("true share 30.0%", "percentage points", "One wave would do about as well as 4"):
        assert phrase in text


def test_the_range_keeps_the_true_share_of_a_poor_proxy():
    plan = planned("judge", sensitivity=0.6, specificity=0.725)  # so the true share is 0.2
    assert_width(plan, 0.16, 0.2 * (0.6 - 0.34) / np.sqrt(0.16 * 0.34 * 0.66))
    assert np.divide(*plan.width_range(BUDGET)) > 0.9


def test_a_correlation_with_a_measurement_or_with_yes_and_no():
    plan = planned("cm", correlation=0.8)
    assert_width(plan, 64, 0.8)
    assert "in the units of y" in plan.summary()
    assert_width(planned("score", correlation=0.6), 1 / 3 * 2 / 3, 0.6)


@pytest.mark.parametrize(
    ("proxy", "assumed", "message"),
    [
        ("judge", {"sensitivity": 0.9}, "or else a correlation"),
        ("judge", {"sensitivity": 0.4, "specificity": 0.5}, "more than 1"),
        ("judge", {"sensitivity": 0.9, "specificity": 0.6}, "says yes in 34.0% of rows"),
        ("cm", {"sensitivity": 0.9, "specificity": 0.9}, "Assume a correlation"),
        ("score", {"correlation": 0.99}, "at most"),
    ],
)
def test_an_assumption_that_the_table_rules_out_is_refused(proxy, assumed, message):
    with pytest.raises(mw.InputError, match=message):
        planned(proxy, **assumed)
