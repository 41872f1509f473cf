"""`check_model` and `check_rule` pass what is right, and name the claim that a fault breaks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from made_up import INIT, PROXIES, population, squared_error
from sklearn.linear_model import LinearRegression

import mwptd_jax as mw
from mwptd_jax import testing

pytestmark = pytest.mark.slow

DATA, QUICK = population(), {"design": mw.Design(300, 1, rule=mw.Uniform()), "replications": 400}


def pinball(theta, row):
    return jnp.abs(row["z"] - theta) + 0.1 * (row["z"] - theta) ** 2


@pytest.mark.parametrize("model", [mw.Model(squared_error, INIT), mw.Model(pinball, 0.0)])
def test_a_sound_loss_passes(model):
    testing.check_model(model, DATA, PROXIES, **QUICK)


@jax.custom_jvp
def misderived(x):
    return x**2


misderived.defjvps(lambda tangent, _, x: 3 * x * tangent)

FAULTY = {
    "either sign": (mw.Model(lambda t, r: (r["z"] + 3 - t**2) ** 2, 1.0), "unique minimum"),
    "only a sum": (mw.Model(lambda t, r: (r["z"] - t.sum()) ** 2, [0, 0]), "unique minimum"),
    "a wrong rule": (mw.Model(lambda t, r: misderived(r["z"] - t), 0.0), "gradient"),
    "a hidden kink": (mw.Model(pinball, 0.0, smooth=True), "Hessian|unique minimum"),
    "a wrong curvature": (
        mw.Model(lambda t, r: (r["z"] - t) ** 2, 0.0, curvature=lambda t, c, w: jnp.ones((1, 1))),
        "Hessian",
    ),
    "a truth beyond a bound": (
        mw.Model(lambda t, r: (r["z"] - t) ** 2, 1.0, bounds=(0.5, None)),
        "linear expansion",
    ),
}


@pytest.mark.parametrize("fault", FAULTY)
def test_a_faulty_loss_fails_by_name(fault):
    model, claim = FAULTY[fault]
    with pytest.raises(AssertionError, match=f"claim '({claim})' fails.*theta") as caught:
        testing.check_model(model, DATA, PROXIES, **QUICK)
    print(caught.value)


def test_a_tail_that_the_labels_miss_fails_coverage():
    data = DATA.assign(z=DATA.z + 60.0 * (np.arange(len(DATA)) % 500 == 0))
    with pytest.raises(testing.ClaimError, match=r"'coverage' fails.*Study \d+ gave"):
        testing.check_model(mw.mean("z"), data, PROXIES, **QUICK)


class Kernel:
    def expected_error(self, features, labelled, errors, weights):
        distances = ((features[:, None] - labelled[None]) ** 2).sum(axis=2)
        nearness = jnp.exp(-distances) * self.counted(weights)[None]
        return (nearness @ errors + 1) / (nearness.sum(axis=1) + 1)

    def counted(self, weights):
        return weights > 0


class CountsSpareRows(Kernel):
    def counted(self, weights):
        return jnp.ones_like(weights)


RULES = {
    "uniform": mw.Uniform(),
    "knn": mw.Knn(5),
    "stratified": mw.Stratified({"x": 2, "site": None}),
    "regressor": LinearRegression(),
    "a regression in JAX": Kernel(),
    "a function": lambda wave: wave.columns["sd"] * wave.number + wave.params["x"] ** 2,
    "automatic": mw.Automatic(),
}


@pytest.mark.parametrize("name", RULES)
def test_every_kind_of_rule_is_symmetric_and_keeps_budget_overlap_and_unbiased_weights(name):
    testing.check_rule(RULES[name])


@pytest.mark.parametrize(
    ("rule", "claim"),
    [
        (
            lambda wave: 1.0 + jnp.arange(len(wave.labelled)),
            "symmetry.*swapping the places of rows",
        ),
        (CountsSpareRows(), "symmetry.*In wave [23]"),
        (lambda wave: wave.columns["x"], "valid scores.*negative"),
        (lambda wave: jnp.sqrt(1.5 - wave.number), "valid scores.*Wave 2"),
    ],
)
def test_a_faulty_rule_fails_by_name(rule, claim):
    with pytest.raises(AssertionError, match=claim) as caught:
        testing.check_rule(rule)
    print(caught.value)
