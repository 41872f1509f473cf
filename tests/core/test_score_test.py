"""Properties of the test behind calibrated intervals, on terms that no model made."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

from mwptd_jax.core.score_test import Tilting
from mwptd_jax.core.terms import Errors, Terms
from mwptd_jax.results.uncertainty import Calibrated, level_of

UNITS = 40
DRAWS = {
    "normal": lambda rng: rng.normal(size=UNITS),
    "skewed": lambda rng: rng.lognormal(0, 1.5, UNITS),
    "rare": lambda rng: 1.0 * (np.arange(UNITS) < rng.integers(0, 4)),
    "tied": lambda rng: 1.0 * rng.integers(0, 3, UNITS),
}


def weighted_mean(y, weights, rest=0.0, bend=0.0, yes_or_no=True):
    shares = weights / weights.sum()
    errors = Errors((shares * (y - shares @ y))[None], np.array([[rest]]))
    ends = np.array([max(y.max(), 1), y.min()])
    return Terms(
        errors=errors,
        labels_only=errors,
        curvature=shares[None],
        changes=(shares * (ends[:, None] - y))[:, None],
        curvature_changes=None,
        tried=None,
        counts=np.ones(UNITS),
        shares=shares,
        masses=shares,
        undrawn=np.ones(UNITS),
        leverage=shares,
        paths=np.eye(1),
        curvature_slope=np.array([bend]),
        limits=np.array([[-np.inf], [np.inf]]),
        design_freedom=np.array([np.inf]),
        design_shown=np.ones(1),
        yes_or_no=np.bool_(yes_or_no),
        kinked=np.False_,
    )


@st.composite
def terms(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10_000)))
    return weighted_mean(
        DRAWS[draw(st.sampled_from(sorted(DRAWS)))](rng),
        rng.lognormal(0, draw(st.sampled_from([0.0, 0.5, 1.5])), UNITS),
        rest=draw(st.sampled_from([1e-20, 1e-4, 0.1])),
        bend=draw(st.sampled_from([0.0, -1.0, 3.0])),
        yes_or_no=draw(st.booleans()),
    )


def around_zero(terms):
    return Calibrated.of(np.zeros(1), terms)


tails = st.floats(0.001, 0.4)


@given(terms(), tails)
def test_a_change_of_sign_swaps_the_ends(terms, tail):
    mirrored = around_zero(terms.combined(-np.eye(1))).quantiles(tail)
    assert_allclose(mirrored, -around_zero(terms).quantiles(tail)[::-1], rtol=1e-6)


@given(terms(), tails, st.integers(-30, 30))
def test_a_change_of_units_scales_the_ends(terms, tail, power):
    scaled = around_zero(terms.combined(10.0**power * np.eye(1))).quantiles(tail)
    assert_allclose(scaled / 10.0**power, around_zero(terms).quantiles(tail), rtol=1e-6)


@given(terms())
def test_intervals_are_nested_across_levels(terms):
    lower, upper = np.hstack([around_zero(terms).quantiles(t) for t in 0.45 * 0.6 ** np.arange(16)])
    assert (np.diff(lower, prepend=0) < 0).all() and (np.diff(upper, prepend=0) > 0).all()


@given(terms(), tails)
def test_an_end_has_the_p_value_of_its_level(terms, tail):
    calibrated = around_zero(terms)
    deviates = [calibrated.above(end)[0] for end in calibrated.quantiles(tail)]
    assert_allclose(deviates, level_of(tail).normal * np.array([1, -1]), rtol=1e-5)


@jax.jit
def compiled_ends(level, terms):
    return level.ends(terms, jax.numpy.zeros(1))


@given(terms(), tails)
def test_a_compiled_program_finds_the_same_ends(terms, tail):
    with jax.enable_x64(True):
        found = compiled_ends(level_of(tail), terms)
    assert_allclose(found, around_zero(terms).quantiles(tail), rtol=1e-5)


@given(st.integers(0, 10_000), st.floats(0.01, 0.15))
def test_the_statistic_is_pearsons_under_the_empirical_likelihood(seed, distance):
    y = np.random.default_rng(seed).uniform(-1, 1, 200)
    e = y - y.mean() + distance
    tilt = optimize.brentq(lambda tilt: np.sum(e / (1 + tilt * e)), 0, -0.999 / e.min())
    expected = 1 / (1 + tilt * e)
    test = Tilting(
        (y - y.mean())[None] / 200, np.full((1, 200), 1 / 200), np.ones(200), np.zeros(1)
    )
    found = test.statistic(np.array([distance]))
    assert_allclose(found, np.sum((1 - expected) ** 2 / expected), rtol=1e-7)
