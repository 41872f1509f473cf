"""Code is still recognised by the values that stored files hold of it."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from internals import simulation_api as api

import mwptd_jax as mw

FOLDER = Path(__file__).parent


class Opened(Exception):
    """The checkpoint was accepted, and replications were about to run."""


class Quadratic:
    def expected_error(self, features, labelled, errors, weights):
        return features[:, 0] ** 2 + errors @ weights / weights.sum()


def draw(key, n):
    z, error = jax.random.normal(key, (2, n))
    return {"z": 1 + z, "guess": 1 + z + error}


def model(slope=1.0):
    return mw.Model(lambda theta, row: (slope * row["z"] - theta["mean"]) ** 2, {"mean": 0.0})


DESIGN = mw.Design(40, waves=2, rule=Quadratic(), target=lambda theta: jnp.exp(theta["mean"]))


def simulate(path):
    mw.simulate(model(), draw, {"z": "guess"}, design=DESIGN, n=200, truth=[1.0], checkpoint=path)


def test_a_checkpoint_knows_its_loss_rule_target_and_population(tmp_path, monkeypatch):
    def stop(*_):
        raise Opened

    monkeypatch.setattr(api, "run_locally", stop)
    with pytest.raises(Opened):
        simulate(shutil.copy(FOLDER / "custom_code_version2.sqlite", tmp_path))


def test_a_study_knows_its_loss_and_target(tmp_path):
    path = shutil.copy(FOLDER / "custom_code_study.sqlite", tmp_path)
    assert mw.Study.load(path, model(), DESIGN).design == DESIGN
    with pytest.raises(mw.InputError, match="its loss gives other values"):
        mw.Study.load(path, model(1.001), DESIGN)
