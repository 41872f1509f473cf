"""Both forms of each kernel, against plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from mwptd_jax import kernels
from mwptd_jax.kernels import cpu, dense
from mwptd_jax.kernels.keys import NO_NEIGHBOUR, TILE, place_of
from mwptd_jax.kernels.softplus import softplus

pytestmark = pytest.mark.usefixtures("x64")
each_form = pytest.mark.parametrize("form", [cpu, dense], ids=["cpu", "dense"])


@each_form
def test_drawn_units_follow_the_used_slots_and_overflow_is_counted(form):
    drawn, append = np.random.default_rng(0).random(1001) < 0.3, jax.jit(form.append_drawn)
    for used in (0, 7, 390):
        slots, count = append(np.full(400, -1, np.int32), np.int32(used), drawn)
        expected = np.r_[[-1] * used, np.flatnonzero(drawn), [-1] * 400][:400]
        assert_array_equal(slots, expected)
        assert count == used + drawn.sum()


@each_form
def test_quantiles_with_ties_and_zero_weights(form):
    rng, quantile = np.random.default_rng(1), jax.jit(form.weighted_quantile)
    values, weights = rng.integers(0, 30, 200) * 0.1, rng.integers(0, 4, 200)
    for level in (1e-9, 0.25, 0.5, 0.9, 1):
        expected = np.quantile(np.repeat(values, weights), level, method="inverted_cdf")
        assert quantile(values, weights / 7, level) == expected


FEATURES = {
    "continuous": lambda rng, n: rng.normal(size=(3, n)),
    "few distinct rows": lambda rng, n: rng.integers(0, 2, (3, n)) * 1.7 - 0.3,
    "a lattice, with equal distances": lambda rng, n: rng.integers(0, 6, (3, n)) * 0.3 - 0.7,
    "tight clusters": lambda rng, n: rng.choice([-1, 1], (1, n)) + 1e-7 * rng.normal(size=(1, n)),
    "many columns": lambda rng, n: rng.normal(size=(40, n)),
}


@each_form
@pytest.mark.parametrize("kind", FEATURES)
def test_neighbours_are_the_nearest_with_ties_by_place(form, kind):
    features, k = FEATURES[kind](np.random.default_rng(2), 2 * TILE), 20
    tiles, points = features.reshape(-1, 2, TILE).swapaxes(0, 1), features[:, 30:180]
    nearest, seen, update = np.full((2, k, TILE), NO_NEIGHBOUR), 0, jax.jit(form.nearest_labels)
    for labels in (7, 60, 61, 150):
        nearest, seen = update(tiles, nearest, points, np.int32(seen), np.int32(labels)), labels
        squared = np.sum((points[:, :labels, None] - features[:, None]) ** 2, axis=0)
        expected = np.argsort(np.log(squared + 1e-300).round(9), axis=0, kind="stable")[:k]
        lists = np.concatenate(nearest, axis=1)
        assert_array_equal(place_of(lists)[:labels], expected)
        assert (lists[labels:] == NO_NEIGHBOUR).all()


def test_a_batch_takes_the_dense_form():
    def median(values):
        return kernels.weighted_quantile(values, jnp.ones(5), 0.5)

    values = np.random.default_rng(3).normal(size=(4, 5))
    assert "while" in str(jax.make_jaxpr(median)(values[0]))
    assert "while" not in str(jax.make_jaxpr(jax.vmap(median))(values))
    assert_array_equal(jax.vmap(median)(values), np.median(values, axis=1))


def test_softplus_and_its_derivatives_keep_every_digit():
    x = np.r_[-700, -40, np.linspace(-20, 20, 401), 0, 1e-9, 40, 1e6]
    assert_allclose(jax.jit(softplus)(x), np.logaddexp(0, x), rtol=1e-15)
    assert_allclose(jax.jit(jax.vmap(jax.grad(softplus)))(x), special.expit(x), rtol=1e-14)
    assert jax.jit(jax.hessian(softplus))(0.0) == 0.25
