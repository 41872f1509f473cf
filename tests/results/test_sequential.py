import numpy as np
import pytest
from scipy import stats

from mwptd_jax.results.simultaneous import Looks

PLAN, MORE = (50, 100, 25, 125), (40, 200)


def boundaries(plans, waves, alpha=0.05, sides=2, kept=None):
    tails = [Looks.after(plans, k + 1, kept).tail(alpha, sides) for k in range(waves)]
    return stats.norm.isf(tails)


def chance_of_a_miss(budgets, ends, sides):
    totals = np.cumsum(budgets)
    correlation = np.sqrt(np.minimum.outer(totals, totals) / np.maximum.outer(totals, totals))
    normal = stats.multivariate_normal(cov=correlation, seed=0)
    return 1 - normal.cdf(ends, lower_limit=-ends if sides == 2 else np.full(len(ends), -np.inf))


@pytest.mark.parametrize("sides", [1, 2])
def test_the_looks_spend_their_share_of_alpha(sides):
    ends = boundaries([PLAN, MORE], 6, sides=sides)
    assert chance_of_a_miss(PLAN, ends[:4], sides) == pytest.approx(0.04, abs=1e-4)
    assert chance_of_a_miss(PLAN + MORE, ends, sides) == pytest.approx(0.045, abs=1e-4)
    halfway = 0.04 * np.log(1 + (np.e - 1) / 2)
    assert chance_of_a_miss(PLAN[:2], ends[:2], sides) == pytest.approx(halfway, abs=1e-4)


def test_an_extension_changes_no_earlier_look_and_inherits_what_a_stop_left():
    ends = boundaries([PLAN, MORE], 4, kept=[2, 2])
    assert np.array_equal(ends[:2], boundaries([PLAN], 2))
    assert chance_of_a_miss(PLAN[:2] + MORE, ends, 2) == pytest.approx(0.045, abs=1e-4)


def test_a_wave_of_no_size_keeps_the_boundary():
    first, second = boundaries([(100, 1e-9)], 2)
    assert second == pytest.approx(first, abs=0.02)
