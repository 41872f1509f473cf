import jax
import jax.numpy as jnp
import numpy as np
import pytest
from internals import derive_key

import mwptd_jax as mw
from mwptd_jax.sampling import select

DRAWS = 40_000


def draws(probabilities, unlabelled):
    def one(number):
        return select(derive_key(jnp.uint64(7), number), probabilities, unlabelled, exact=True)

    return np.asarray(jax.jit(jax.vmap(one))(jnp.arange(DRAWS)))


def test_exact_draws_have_a_fixed_size_and_the_given_probabilities(x64):
    chances = np.array([0.999, 0.001, 0.5, 0.9, 1 / 3, 1 / 3, 1 / 3, 0.2, 0.3, 1.0, 0.0, 0.0])
    unlabelled = np.arange(12) != 3
    drawn, expected = draws(chances, unlabelled), chances * unlabelled
    assert (drawn.sum(axis=1) == 4).all()
    errors = np.sqrt(expected * (1 - expected) / DRAWS)
    assert (np.abs(drawn.mean(axis=0) - expected) <= 4 * errors).all()


def test_equal_probabilities_give_a_simple_random_sample(x64):
    drawn = 1.0 * draws(np.full(12, 1 / 3), np.ones(12, bool))
    pairs, chance = (drawn.T @ drawn / DRAWS)[np.triu_indices(12, 1)], 4 * 3 / (12 * 11)
    assert np.abs(pairs - chance).max() < 4.5 * np.sqrt(chance * (1 - chance) / DRAWS)


@pytest.mark.parametrize("start", [0.0, 1 - 2**-52])
@pytest.mark.parametrize("slip", [-1e-9, 1e-9])
def test_rounding_never_changes_the_count(start, slip, x64, monkeypatch):
    monkeypatch.setattr("mwptd_jax.core.draws.uniform_numbers", lambda _, n: jnp.full(n, start))
    assert select(None, np.full(12, 1 / 3 + slip), np.ones(12, bool), exact=True).sum() == 4


@pytest.mark.parametrize(
    ("options", "budgets"),
    [
        ({"budget": 200, "waves": 3}, (50, 75, 75)),
        ({"budget": 100}, (25, 25, 25, 25)),
        ({"budget": 103, "pilot": 0.1}, (10, 31, 31, 31)),
        ({"wave_budgets": [10.4, 10.3, 10.3]}, (11, 10, 10)),
    ],
)
def test_exact_budgets_are_whole_numbers_with_the_same_sum(options, budgets):
    assert mw.Design(**options, exact=True).budgets == budgets


@pytest.mark.parametrize(
    "options", [{"budget": 99.5}, {"budget": 3}, {"exact": "yes"}, {"stop_at_width": 0}]
)
def test_impossible_options_are_refused(options):
    with pytest.raises(mw.InputError, match=r"exact|stop_at_width"):
        mw.Design(**{"budget": 100, "exact": True} | options)


def test_options_that_are_not_set_are_absent_from_the_spec():
    assert not {"exact", "stop_at_width"} & mw.Design(100).spec().keys()
    design = mw.Design(100, exact=True, stop_at_width=0.1)
    assert mw.Design.from_spec(design.spec()) == design
