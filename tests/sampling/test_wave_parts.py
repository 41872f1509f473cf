"""The parts of the wave step, against plain NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import spatial, stats

from mwptd_jax.core import Rows
from mwptd_jax.core import draws as random
from mwptd_jax.sampling import Sample, add_wave, empty_record
from mwptd_jax.sampling.error_models import Evidence, StratumMeans
from mwptd_jax.sampling.neighbours import NeighbourMeans
from mwptd_jax.sampling.weightings import ByInclusion

pytestmark = pytest.mark.usefixtures("x64")


def evidence(units, errors, labels, differs=True):
    used = np.arange(len(units)) < labels
    pooled = errors[used].mean()
    return Evidence(units, np.int32(labels), errors * used, 1.0 * used, used & differs, pooled)


def test_random_numbers_are_splitmix64():
    published = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]  # from state 0
    assert random.uniform_numbers(jnp.uint64(0), 3).tolist() == [
        (x >> 12) / 2**52 for x in published
    ]


def test_streams_are_uniform_and_unrelated():
    draws = np.array(
        [random.uniform_numbers(random.derive_key(s, r), 20_000) for s in (0, 1) for r in (0, 1, 2)]
    )
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 1e-4
    assert np.abs(np.corrcoef(draws) - np.eye(6)).max() < 4.5 / np.sqrt(20_000)


@pytest.mark.parametrize("count", [5, 64, 1001])
def test_every_drawn_unit_gets_a_slot(count):
    wave = np.random.default_rng(0).integers(0, 3, count)
    record = empty_record(count, count)
    for k in (1, 2):
        record = jax.jit(add_wave)(record, wave == k, jnp.full(count, 0.5), 0.5)
    expected = np.concatenate([np.flatnonzero(wave == k) for k in (1, 2)])
    assert record.slots[: record.labels].tolist() == expected.tolist()


def test_running_neighbour_lists_equal_a_fresh_search():
    rng = np.random.default_rng(1)
    features, errors, units = rng.normal(size=(700, 3)), rng.random(200), rng.permutation(700)[:200]
    sample, rule = Sample(Rows({"x": features}), features), NeighbourMeans(20)
    memory, points, step = rule.start(sample, 200), stats.zscore(features), jax.jit(rule)
    for labels in (7, 30, 31, 130, 200):
        rho, memory = step(memory, sample, evidence(units, errors, labels))
        nearest = spatial.KDTree(points[units[:labels]]).query(points, min(20, labels))[1]
        assert_allclose(rho, errors[nearest].mean(axis=1))


def test_tied_neighbours_all_count():
    features, errors = np.arange(300)[:, None] % 2 * 1.0, np.random.default_rng(2).random(100)
    sample, rule = Sample(Rows({"x": features}), features), NeighbourMeans(20)
    rho = jax.jit(rule)(rule.start(sample, 100), sample, evidence(np.arange(100), errors, 100))[0]
    assert_allclose(rho[:2], [errors[::2].mean(), errors[1::2].mean()])


def test_strata_with_no_label_or_no_error_get_a_pooled_estimate():
    sample = Sample(Rows({"x": np.zeros(9)}), np.zeros((9, 0)), jnp.arange(9) // 3)
    seen = evidence(np.array([0, 1, 3, 4]), np.array([3.0, 9, 0, 0]), 4, np.array([1, 1, 0, 0]) > 0)
    rule = StratumMeans(3)
    assert_allclose(rule(rule.start(sample, 4), sample, seen)[0][::3], [12 / 3, 3 / (2 + 1), 3])


def test_topping_up_makes_total_inclusion_proportional_to_the_aim():
    aim, survival = jnp.array([0.01, 1, 2, 3]), jnp.full(4, 0.95)
    chances = ByInclusion().wanted(aim, survival, jnp.ones(4, bool), 0.6)
    total = 1 - survival * (1 - chances)
    assert chances[0] == 0
    assert_allclose([chances.sum(), *(total[1:] / total[1])], [0.6, 1, 2, 3], rtol=1e-3)
