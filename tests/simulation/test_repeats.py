"""Working on each distinct row once, and counting equal labels, changes no result."""

import internals
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mwptd_jax as mw
from mwptd_jax.simulation import jobs, running

pytestmark = pytest.mark.slow


def discrete_table(rows=5000):
    rng = np.random.default_rng(0)
    x, w = rng.random((2, rows)) < [[0.4], [0.7]]
    y = rng.random(rows) < 0.2 + 0.3 * x + 0.2 * w
    columns = {"x": x, "w": w, "y": y, "guess": y ^ (rng.random(rows) < 0.15)}
    return pd.DataFrame(columns | {"site": rng.integers(0, 3, rows)}).astype(float)


def unequal_slopes(theta, row):
    """Equations whose Jacobian is not symmetric."""
    residual = row["y"] - theta["a"] - theta["x"] * row["x"]
    return jnp.stack([residual, residual * (row["x"] + row["w"])])


TABLE, BY_GUESS = discrete_table(), mw.Stratified({"guess": 2, "x": 2})
CASES = {
    "two targets": (mw.logit("y ~ x + w"), {"rule": BY_GUESS, "target": ["x", "w"]}, True),
    "equations": (
        mw.Model.from_equations(unequal_slopes, {"a": 0.0, "x": 0.0}),
        {"rule": mw.Uniform(), "exact": True},
        True,
    ),
    "strata that split a pattern": (mw.mean("y"), {"rule": mw.Stratified("site")}, False),
}


def job_for(model, choice):
    design = mw.Design(300, waves=4, **choice)
    return internals.job_for(model, TABLE, {"y": "guess"}, design, 1500)


@pytest.mark.parametrize("case", CASES)
def test_every_number_of_a_replication_is_as_with_all_rows_listed(case, monkeypatch):
    model, choice, is_counted = CASES[case]
    merged = job_for(model, choice)
    monkeypatch.setattr(jobs, "merge_repeats", lambda population, _: population)
    listed = job_for(model, choice)
    assert merged.inputs.population.sample.cheap.pattern is not None
    assert (merged.inputs.kinds is not None) == is_counted and listed.inputs.kinds is None
    ours, theirs = (running.Runner(job, replications=20)(np.arange(20)) for job in (merged, listed))
    assert (ours.status == 0).all()
    for found, expected in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        assert_allclose(found, expected, rtol=1e-7, atol=1e-12)
