"""`estimate` is `fit`, inside a user's jit, vmap and grad."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from internals import hasty_jit
from made_up import INIT, PROXIES, labelled, population, squared_error
from numpy.testing import assert_allclose

import mwptd_jax as mw
from mwptd_jax.core import Status

FULL = population(400)
DATA = labelled(FULL, labels=100).drop(columns="g")
COLUMNS = {name: DATA[name].to_numpy() for name in DATA}
WEIGHTS = np.where(DATA.z.notna(), np.random.default_rng(0).uniform(2, 6, 400), 0)
OLS, MEAN = mw.Model(squared_error, INIT), mw.Model(lambda m, row: (row["z"] - m) ** 2, 0.0)


def assert_is_the_fit(out, fit, rtol=1e-7, alpha=0.05):
    assert out.status == Status.OK
    assert_allclose(out.estimate, fit.params, rtol)
    assert_allclose(out.se, fit.bse, rtol)
    assert_allclose(np.c_[out.lower, out.upper], fit.conf_int(alpha), max(rtol, 1e-6))
    assert_allclose(out.covariance, fit.cov_params(), rtol, 1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"proxies": PROXIES, "weights": WEIGHTS},
        {"proxies": PROXIES, "tuning": np.diag([0.5, 1, 0.2]), "interval": "wald"},
        {"expensive": ["z"]},
    ],
)
def test_it_is_the_fit(options):
    out, fit = mw.estimate(OLS, DATA, alpha=0.1, **options), mw.fit(OLS, DATA, **options)
    assert_is_the_fit(out, fit, alpha=0.1)
    assert_allclose(out.omega, fit.omega, atol=1e-9)
    assert fit.tree == pytest.approx(fit.params.to_dict())


def test_a_fits_tree_has_the_shape_of_init():
    def loss(theta, row):
        return (row["y"] - theta["a"] - theta["b"] @ jnp.array([row["x"], row["z"]])) ** 2

    fit = mw.fit(mw.Model(loss, {"b": np.zeros(2), "a": 0.0}), DATA, PROXIES)
    assert fit.tree["a"] == fit.params["a"] and fit.tree["b"].tolist() == fit.params[:2].tolist()


def test_an_equal_call_does_not_compile_again(compilations):
    mw.estimate(mw.Model(lambda t, row: squared_error(t, row), INIT), COLUMNS, PROXIES, WEIGHTS)
    compilations.clear()
    again = mw.Model(lambda t, row: squared_error(t, row), INIT)
    mw.estimate(again, COLUMNS | {"y": COLUMNS["y"] + 1}, PROXIES, WEIGHTS, alpha=0.2)
    assert compilations == []


def test_it_is_right_inside_a_users_float32_transformations():
    def ours(shift):
        return mw.estimate(MEAN, COLUMNS | {"z": COLUMNS["z"] + shift}, PROXIES, WEIGHTS)

    found = hasty_jit(jax.vmap(jax.jit(ours)))(jnp.array([0.0, 2.0]))
    assert found.estimate.dtype == jnp.float32 and not jax.config.jax_enable_x64
    fit = mw.fit(MEAN, DATA.assign(z=DATA.z + 2), PROXIES, WEIGHTS)
    assert_is_the_fit(jax.tree.map(lambda a: a[1], found), fit, rtol=1e-5)
    assert_allclose(jax.grad(lambda shift: ours(shift).upper[0])(2.0), 1, 1e-4)


def test_a_constant_of_the_loss_has_the_closed_forms_derivative():
    def ridge(penalty):
        model = mw.Model(lambda m, row: (row["z"] - m) ** 2 + penalty * m**2, 0.0)
        return mw.estimate(model, COLUMNS, PROXIES, WEIGHTS, "identity", interval="wald").estimate[
            0
        ]

    gold, proxy = (np.average(FULL[name], weights=WEIGHTS) for name in ("z", "z_pred"))
    plain, penalties = gold + FULL.z_pred.mean() - proxy, np.array([0.0, 1.0, 3.0])
    values, slopes = hasty_jit(jax.vmap(jax.value_and_grad(jax.jit(ridge))))(penalties)
    assert_allclose(values, plain / (1 + penalties), 1e-5)
    assert_allclose(slopes, -plain / (1 + penalties) ** 2, 1e-5)
    assert_allclose(jax.grad(ridge)(1.0), slopes[1], 1e-5)


@pytest.mark.slow
def test_every_number_has_the_derivative_that_differences_give(x64):
    def numbers(point):
        bend, shift, tilt = point

        def huber(theta, row):
            size = jnp.abs(row["y"] - theta[0] - theta[1] * row["z"])
            return jnp.where(size < bend, size**2 / 2, bend * (size - bend / 2))

        columns = COLUMNS | {"z": COLUMNS["z"] + shift * COLUMNS["x"]}
        weights = WEIGHTS * jnp.exp(tilt * COLUMNS["x"])
        out = mw.estimate(mw.Model(huber, np.zeros(2)), columns, PROXIES, weights)
        return jnp.concatenate([out.estimate, out.se, out.lower, out.upper, jnp.diag(out.omega)])

    point, at = np.array([2.0, 0.1, 0.05]), hasty_jit(numbers)
    differences = [(at(point + step) - at(point - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert np.isfinite(differences).all()
    assert_allclose(hasty_jit(jax.jacrev(numbers))(point).T, differences, 1e-4, 1e-6)


def pinball(theta, row):
    return jnp.abs(row["z"] - theta) + 0.1 * (row["z"] - theta) ** 2


def test_a_kink_that_was_not_declared_is_a_failure():
    out = mw.estimate(mw.Model(pinball, 0.0), COLUMNS, PROXIES, interval="wald")
    assert out.status == Status.KINKED and np.isnan(out.se).all()


@pytest.mark.slow
def test_a_declared_kink_is_fitted():
    model = mw.Model(pinball, 0.0, smooth=False)
    assert_is_the_fit(mw.estimate(model, COLUMNS, PROXIES), mw.fit(model, DATA, PROXIES), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        mw.Model(lambda t, row: (row["z"] - t[(row["x"] > 0) + (row["x"] > 2) * 1]) ** 2, [0, 0]),
        mw.Model(lambda t, row: (row["z"] - t - jax.lax.stop_gradient(t)) ** 2, 0.0),
        mw.Model.from_objective(lambda t, rows, weights: jnp.mean((rows["z"] - t) ** 2), 0.0),
    ],
    ids=["index", "stop_gradient", "unweighted"],
)
def test_a_loss_that_fit_refuses_is_a_failure(model):
    with pytest.raises(mw.InputError):
        mw.fit(model, DATA, PROXIES)
    assert mw.estimate(model, COLUMNS, PROXIES, interval="wald").status == Status.FAULTY_LOSS


def test_bad_values_are_a_status_and_no_numbers():
    def status(weights=WEIGHTS, **changed):
        out = mw.estimate(OLS, COLUMNS | changed, PROXIES, weights, alpha=0.1)
        assert np.isnan([out.estimate, out.se, out.lower, out.upper]).all()
        return Status(int(out.status))

    assert status(0 * WEIGHTS) == Status.TOO_FEW_LABELS
    assert status(WEIGHTS / 100) == status(np.r_[-1, WEIGHTS[1:]]) == Status.BAD_WEIGHTS
    assert status(np.r_[WEIGHTS[:-1], 4]) == Status.NOT_FINITE
    assert status(x=np.r_[COLUMNS["x"][:-1], np.nan]) == Status.NOT_FINITE
    assert status(x=np.ones(400)) == Status.SINGULAR


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((mw.mean("z"), COLUMNS, PROXIES), "takes a mw.Model"),
        ((OLS, COLUMNS | {"x": np.ones(3)}, PROXIES), "one length"),
        ((OLS, COLUMNS, {"z": "guess"}), "proxy column 'guess'"),
        ((OLS, COLUMNS, PROXIES, np.ones(3)), "weights must hold one number a row"),
        ((OLS, COLUMNS, PROXIES, None, np.eye(2)), "3 × 3"),
        ((OLS, COLUMNS | {"x": FULL.g}, PROXIES), "'x' must hold numbers"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, cause):
    with pytest.raises(mw.InputError, match=cause):
        mw.estimate(*arguments)


def test_functions_that_run_in_python_point_to_the_pure_ones():
    def draw(key, n, noise=1.0):
        z, error = jax.random.normal(key, (2, n))
        return {"z": z, "z_pred": z + noise * error}

    def simulate(draw, **options):
        return mw.simulate(MEAN, draw, PROXIES, design=mw.Design(50), n=500, **options)

    calls = {
        "mw.estimate": lambda c: mw.fit(MEAN, COLUMNS | {"z": c * COLUMNS["z"]}, PROXIES),
        "mw.estimate and": lambda c: mw.fit(
            mw.Model(lambda m, r: (r["z"] - c * m) ** 2, 0.0), DATA
        ),
        "mw.replication": lambda c: simulate(draw, scenarios={"noise": [c]}),
        "mw.replication can": lambda c: simulate(lambda key, n: draw(key, n, c)),
        "mw.core.multiwave_weights": lambda c: mw.multiwave_weights([[c]], [1], [1]),
    }
    for instead, call in calls.items():
        with pytest.raises(mw.InputError, match=instead):
            jax.jit(call)(0.5)
    inside = jax.jit(lambda c: c * mw.fit(OLS, DATA, PROXIES, WEIGHTS).params["z"])(1.0)
    assert_allclose(inside, mw.fit(OLS, DATA, PROXIES, WEIGHTS).params["z"], 1e-6)
