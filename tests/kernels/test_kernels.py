"""Both forms of each kernel, against plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from internals import compiled
from numpy.testing import assert_allclose, assert_array_equal
from scipy import spatial, special

from mwptd_jax import kernels
from mwptd_jax.kernels import cpu, dense
from mwptd_jax.kernels.arithmetic import least, softplus
from mwptd_jax.kernels.dense import NO_NEIGHBOUR, TILE, place_of

pytestmark = pytest.mark.usefixtures("x64")
FORMS = {
    "cpu": (cpu, compiled()),
    "cpu under a user's jit": (cpu, jax.jit),
    "dense": (dense, jax.jit),
}
each_form = pytest.mark.parametrize(("form", "jit"), FORMS.values(), ids=FORMS)


@each_form
def test_drawn_units_follow_the_used_slots_and_overflow_is_counted(form, jit):
    drawn, append = np.random.default_rng(0).random(1001) < 0.3, jit(form.append_drawn)
    for used in (0, 7, 390):
        slots, count = append(np.full(400, -1, np.int32), np.int32(used), drawn)
        expected = np.r_[[-1] * used, np.flatnonzero(drawn), [-1] * 400][:400]
        assert_array_equal(slots, expected)
        assert count == used + drawn.sum()


@each_form
def test_quantiles_with_ties_and_zero_weights(form, jit):
    rng, quantile = np.random.default_rng(1), jit(form.weighted_quantile)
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
def test_neighbours_are_the_nearest_with_ties_by_place(form, jit, kind):
    features, k = FEATURES[kind](np.random.default_rng(2), 2 * TILE), 20
    tiles, points = features.reshape(-1, 2, TILE).swapaxes(0, 1), features[:, 30:180]
    nearest, seen, update = np.full((2, k, TILE), NO_NEIGHBOUR), 0, jit(form.nearest_labels)
    for labels in (7, 60, 61, 150):
        nearest, seen = update(tiles, nearest, points, np.int32(seen), np.int32(labels)), labels
        squared = np.sum((points[:, :labels, None] - features[:, None]) ** 2, axis=0)
        expected = np.argsort(np.log(squared + 1e-300).round(9), axis=0, kind="stable")[:k]
        lists = np.concatenate(nearest, axis=1)
        assert_array_equal(place_of(lists)[:labels], expected)
        assert (lists[labels:] == NO_NEIGHBOUR).all()


SPREAD = {
    "one column": lambda rng, n: rng.normal(size=(1, n)),
    "heavy tails": lambda rng, n: rng.standard_cauchy((2, n)),
    "a tiny cloud": lambda rng, n: 1e-6 * rng.normal(size=(2, n)),
    "more columns than shape a box": lambda rng, n: rng.normal(size=(8, n)) * 0.5 ** np.c_[:8],
}


@pytest.mark.parametrize("k", [1, 20])
@pytest.mark.parametrize("kind", SPREAD)
def test_no_neighbour_is_lost_with_the_labels_that_a_compact_tile_skips(kind, k):
    features = SPREAD[kind](np.random.default_rng(4), 30 * TILE)
    points, ordered = features[:, :700], features[:, jax.jit(cpu.tiling_order)(features)]
    tiles = ordered.reshape(-1, 30, TILE).swapaxes(0, 1)
    nearest, seen = np.full((30, k, TILE), NO_NEIGHBOUR), 0
    for labels in (400, 400, 700):
        nearest = compiled()(cpu.nearest_labels)(
            tiles, nearest, points, np.int32(seen), np.int32(labels)
        )
        expected = spatial.KDTree(points[:, :labels].T).query(ordered.T, [*range(1, k + 1)])[1]
        assert_array_equal(place_of(np.concatenate(nearest, axis=1)).T, expected)
        seen = labels


def test_the_tiling_order_holds_each_unit_once_and_keeps_near_ones_together():
    features = np.random.default_rng(5).normal(size=(2, 100 * TILE))
    order = jax.jit(cpu.tiling_order)(features)
    assert_array_equal(np.sort(order), np.arange(100 * TILE))
    # A hundred equal squares would each span a tenth of the ranks; unordered tiles span all.
    ranks = special.ndtr(features[:, order]).reshape(2, 100, TILE)
    assert np.median(np.ptp(ranks, axis=2)) < 0.2


def test_least_orders_every_kind_of_double():
    kinds = [-np.inf, -1e300, -2.0, -1.5, -1e-300, 0.0, 1e-300, 1.5, 2.0, 1e300, np.inf]
    pairs = np.stack(np.meshgrid(kinds, kinds), axis=-1)
    assert_array_equal(jax.jit(least)(pairs), pairs.min(axis=-1))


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


def test_a_batch_is_factorised_by_cholesky_unless_one_matrix_is_unsafe():
    roots = np.random.default_rng(5).normal(size=(3, 4, 6))
    matrices, factorise = roots @ roots.mT, jax.jit(jax.vmap(kernels.factorised))
    for shift in (0, 5):  # which makes the first matrix indefinite
        matrices[0] -= shift * np.eye(4)
        values, vectors = factorise(matrices)
        assert_allclose(vectors / values[:, None] @ vectors.mT, np.linalg.inv(matrices), 1e-9)
        assert_allclose(values, np.linalg.eigvalsh(matrices) if shift else 1)
