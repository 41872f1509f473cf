"""A checkpoint tells slightly different code from its own, and outlasts a change of library."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from internals import simulation_api as api
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.tree import DecisionTreeRegressor

import mwptd_jax as mw

Z = np.random.default_rng(0).normal(size=(2, 600))
TABLE = {"z": Z[0], "guess": Z[0] + Z[1]}


class Accepted(Exception):
    """The checkpoint was opened, and replications were about to run."""


@pytest.fixture
def begin(tmp_path, monkeypatch):
    def stop(*_):
        raise Accepted

    def begin(model=None, population=TABLE, target=None, rule=None):
        design = mw.Design(100, waves=2, rule=rule or mw.Uniform(), target=target)
        options = {"design": design, "n": 500, "truth": [0.0], "checkpoint": tmp_path / "c.sqlite"}
        with pytest.raises(Accepted):
            mw.simulate(model or mw.mean("z"), population, {"z": "guess"}, **options)

    monkeypatch.setattr(api, "run_locally", stop)
    return begin


def population(error, scale=1.0):
    def draw(key, n):
        z, flip = jax.random.uniform(key, (2, n))
        return {"z": scale * z, "guess": jnp.where(flip < error, 1 - z, z)}

    return {"population": draw}


def test_a_population_function_with_gaps_is_refused():
    def draw(key, n):
        z = jax.random.normal(key, (n,))
        return {"z": z, "guess": jnp.where(z > 2, jnp.nan, z + z**2)}

    design = mw.Design(100, waves=2, rule=mw.Knn())
    with pytest.raises(mw.InputError, match="column 'guess' holds NaN"):
        mw.simulate(mw.mean("z"), draw, {"z": "guess"}, design=design, n=500, truth=[0.0])


def loss(cap):
    """The cap touches one proxy row, and no gold row."""

    def capped(theta, row):
        return (jnp.minimum(row["z"], cap * TABLE["guess"].max()) - theta[0]) ** 2

    return {"model": mw.Model(capped, [0.0], smooth=True)}


class Tails:
    def __init__(self, start):
        self.start = start

    def expected_error(self, features, labelled, errors, weights):
        return 1.0 + (features[:, 0] > self.start)


class Power:
    def __init__(self, power):
        self.power = power

    def fit(self, features, errors):
        pass

    def predict(self, features):
        return np.abs(features[:, 0]) ** self.power


class ManyLabels:
    def __init__(self, factor):
        self.factor = factor

    def expected_error(self, features, labelled, errors, weights):
        return features[:, 0] ** 2 + (self.factor if 128 < len(errors) < 200 else 1)


def behind(power, last):
    return {"rule": mw.Regressor(make_pipeline(FunctionTransformer(lambda x: x**power), last))}


@pytest.mark.parametrize(
    ("code", "make", "first", "second"),
    [
        ("population function", population, 1e-8, 2e-8),
        ("loss", loss, 1.0, 0.999),
        ("rule", lambda start: {"rule": Tails(start)}, 3.0, 3.0001),
        ("regressor or learner", lambda power: {"rule": mw.Regressor(Power(power))}, 1.0, 1.01),
        ("rule", lambda factor: {"rule": ManyLabels(factor)}, 2.0, 3.0),
        ("regressor or learner", lambda last: behind(2, last), Ridge(), DecisionTreeRegressor()),
        ("regressor or learner", lambda power: behind(power, DecisionTreeRegressor()), 2, 3),
        ("target", lambda c: {"target": lambda theta: jnp.exp(c * theta["z"])}, 1.0, 1 + 1e-7),
    ],
)
def test_slightly_different_code_is_refused_by_name(begin, code, make, first, second):
    begin(**make(first))
    with pytest.raises(mw.InputError, match=f"another {code}\\."):
        begin(**make(second))
    begin(**make(first))


def test_another_jax_version_may_round_differently_but_not_draw_differently(begin, monkeypatch):
    begin(**population(0.01))
    monkeypatch.setattr(jax, "__version__", "0.99.0")
    begin(**population(0.01, scale=1 + 1e-14))
    with pytest.raises(mw.InputError, match="another population function"):
        begin(**population(0.0101))
