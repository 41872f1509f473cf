"""A grid's results can be tabulated under any names, and pickled with any design."""

import pickle

import pytest
from made_up import PROXIES, population

import mwptd_jax as mw


def test_a_grid_keyed_by_factors_with_a_lambda_for_its_target(tmp_path):
    design = mw.Design(100, waves=1, rule=mw.Uniform(), target=lambda p: p["z"] ** 2)
    options = {"replications": 2, "interval": "wald", "checkpoint": tmp_path / "c.sqlite"}
    designs = {(100, "a"): design, (100, "b"): design}
    grid = mw.simulate(mw.mean("z"), population(400), PROXIES, design=designs, **options)
    assert grid.summary().index.tolist() == [((100, "a"), "z"), ((100, "b"), "z")]
    assert set(grid.replications.design) == set(designs)

    again = pickle.loads(pickle.dumps(grid))
    assert again.summary().equals(grid.summary()) and grid[100, "a"].design is design
    with pytest.raises(mw.InputError, match="could not be pickled"):
        mw.simulate(mw.mean("z"), population(400), PROXIES, design=again[100, "a"].design)
