"""Whatever `jax.grad` accepts is fitted as it is written, or refused for its true reason."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from made_up_evaluation import encoded
from numpy.testing import assert_allclose
from scipy import optimize, special

import mwptd_jax as mw
from mwptd_jax import core
from mwptd_jax.models.tracing import doubles, trace
from mwptd_jax.preparation.problem import has_unlike_proxy
from mwptd_jax.tables import Roles

COUNTING = {"y": np.arange(101.0)}
MEAN, ERROR = 50, COUNTING["y"].std() / 101**0.5
SINGLE = jnp.ones(1, jnp.float32)  # as an array made outside the loss is


def squared(theta, row):
    return (row["y"] - theta) ** 2


def on_host(function, values, **options):
    shape = jax.ShapeDtypeStruct(values.shape, values.dtype)
    return jax.pure_callback(lambda v: function(np.asarray(v)), shape, values, **options)


def reverse_only(function, slope):
    """Its forward pass calls itself, as in JAX's manual, so no order has a forward derivative."""
    ruled = jax.custom_vjp(function)
    ruled.defvjp(lambda x: (ruled(x), x), lambda x, cotangent: (slope(x) * cotangent,))
    return ruled


def loss_of(function, init=0.0, data=COUNTING):
    return encoded(mw.Model(function, init), data)[1].objective.loss


WRITTEN = {
    "jit": jax.jit(squared),
    "checkpoint": jax.checkpoint(squared),
    "a row through cond": lambda t, row: lax.cond(row["y"] > 0, squared, squared, t, row),
    "a name that is never read": lambda t, row: squared(t, row) * ("other" in row),
    "every value of the row": lambda t, row: (sum(row.values()) - t) ** 2,
}


@pytest.mark.parametrize("name", WRITTEN)
def test_the_loss_gets_the_row_that_it_was_inspected_with(name, x64):
    loss = loss_of(WRITTEN[name], data=COUNTING | {"other": np.zeros(101)})
    row = {"y": 5.0, "other": 0.0, "~weight": 7.0}
    assert jax.jit(lambda row: loss(jnp.array([2.0]), row))(row) == 9


def test_logaddexp_under_vmap_keeps_its_axes(x64):
    grid, floors = np.array([[0.0, 1, 2], [-1, 0, 3], [0.5, -2, 0]]), np.array([0.0, 0.5, -2.0])
    mapped = trace(lambda t: jax.vmap(jnp.logaddexp, (1, None))(t + grid, floors), doubles())
    assert_allclose(jax.jit(lambda t: mapped(t))(0.3), np.logaddexp(0.3 + grid.T, floors[None]))


def test_softplus_takes_any_numbers(x64):
    for x in (2, 2.0, np.float32(2), np.array([2, 2]), np.array([-np.inf, 2, np.inf])):
        assert_allclose(mw.softplus(x), np.logaddexp(0, x), rtol=1e-6)


def test_a_reverse_rule_gives_every_order_of_derivative(x64):
    sine = reverse_only(jnp.sin, jnp.cos)
    function = trace(lambda t: sine(t) ** 2, doubles())
    for expected in (np.sin(0.6), 2 * np.cos(0.6), -4 * np.sin(0.6)):
        function = jax.jacfwd(function)
        assert jax.jit(function)(0.3) == pytest.approx(expected)


FITTED = {
    "custom_vjp": lambda t, row: reverse_only(jnp.square, lambda e: 2 * e)(row["y"] - t),
    "a state in float32": lambda t, row: squared(
        lax.scan(lambda c, _: (c + t / 2, None), SINGLE, length=2)[0][0] - 1, row
    ),
}


@pytest.mark.parametrize("name", FITTED)
def test_it_is_fitted_with_the_plain_losss_error(name):
    fit = mw.fit(mw.Model(FITTED[name], 0.0, smooth=True), COUNTING)
    assert_allclose([fit.params.item(), fit.bse.item()], [MEAN, ERROR], rtol=1e-5)
    assert any("float32" in note for note in fit.notes) == ("float32" in name)


def test_float32_is_refused_for_a_column_that_it_would_blur():
    with pytest.raises(mw.InputError, match="float32, which lacks the digits for column 'y'"):
        mw.fit(mw.Model(FITTED["a state in float32"], 0.0), {"y": 1.7e9 + COUNTING["y"]})


def test_a_fit_runs_while_jit_is_off_for_debugging():
    with jax.disable_jit():
        assert mw.fit(mw.mean("y"), COUNTING).params.item() == pytest.approx(MEAN)


def test_a_callback_works_in_double_precision_and_leaves_the_setting_as_it_was():
    def loss(theta, row):
        return (on_host(lambda time: time % 60, row["y"], vmap_method="expand_dims") - theta) ** 2

    times = 1_700_000_000.0 + 60 * np.arange(101) + np.arange(101) % 5
    fit = mw.fit(mw.Model(loss, 0.0, smooth=True), {"y": times})
    assert fit.params.item() == pytest.approx(np.mean(times % 60))
    assert not jax.config.jax_enable_x64


def test_a_loss_with_only_a_gradient_takes_its_curvature_from_that():
    square = reverse_only(
        jnp.square, lambda e: on_host(np.positive, 2 * e, vmap_method="expand_dims")
    )
    found = encoded(mw.Model(lambda t, row: square(row["y"] - t), 0.0), COUNTING)[1]
    assert not found.objective.smooth and "gradients alone" in found.notes[0]


def test_leaves_that_are_no_numbers_pass_through_and_optax_gets_the_tree():
    def loss(theta, row):
        return (row["y"] - theta["a"]) ** 2 + (theta["link"](row["y"]) - theta["b"]) ** 2

    init = {"b": 0.0, "link": lambda y: y / 10, "a": 0.0, "name": "tenth"}
    solver = optax.adamw(0.1, mask={"a": True, "b": False, "link": None, "name": None})
    fit = mw.fit(mw.Model(loss, init, solver=solver, smooth=True), COUNTING, interval="wald")
    assert fit.params.to_dict() == pytest.approx({"b": 5, "a": 50})
    doubled = fit.transform(lambda t: reverse_only(lambda a: 2 * a, lambda a: 2)(t["a"]))
    assert doubled.bse.item() == pytest.approx(2 * ERROR)


REFUSED = {
    "vmap_method": lambda t, row: (on_host(np.positive, row["y"]) - t) ** 2,
    "cannot differentiate .*while_loop": lambda t, row: lax.while_loop(
        lambda s: s < 9, lambda s: s + 1 + squared(t, row), 0.0
    ),
    "stop_gradient, which hides how it moves with theta": lambda t, row: squared(
        t + lax.stop_gradient(t), row
    ),
    r"astype\(int\)": lambda t, row: optax.losses.softmax_cross_entropy_with_integer_labels(
        t * jnp.ones(3), row["y"]
    ),
    "indexes a list": lambda t, row: t * [1.0, 2.0][row["y"].astype(int)],
}


@pytest.mark.parametrize("reason", REFUSED)
def test_it_is_refused_for_its_true_reason(reason):
    with pytest.raises(mw.InputError, match=reason):
        mw.fit(mw.Model(REFUSED[reason], 0.0), COUNTING)


def test_stop_gradient_on_a_shift_that_cancels_is_accepted():
    def loss(t, row):
        top = lax.stop_gradient(t + row["y"])
        return top + jnp.log(jnp.exp(t - top) + jnp.exp(row["y"] - top))

    assert encoded(mw.Model(loss, 1.0), COUNTING)[1].refusal is None


def test_fit_says_that_it_cannot_be_transformed():
    def estimate(penalty):
        return mw.fit(mw.Model(lambda t, row: squared(t, row) + penalty * t**2, 0.0), COUNTING)

    with pytest.raises(mw.InputError, match="cannot be transformed"):
        jax.grad(estimate)(0.5)


def test_core_has_a_derivative_in_what_the_loss_closes_over(x64):
    def estimate(penalty):
        objective = core.Objective(lambda t, row: squared(t[0], row) + penalty * t[0] ** 2, 1)
        rows = core.Rows({"y": jnp.asarray(COUNTING["y"])})
        solution = core.minimise(objective, rows, jnp.full(101, 1 / 101), jnp.zeros(1))
        return jnp.array([solution.params[0], solution.hessian[0, 0]])

    assert_allclose(jax.jit(jax.jacrev(estimate))(0.5), [-MEAN / 1.5**2, 2])


def test_a_proxy_outside_the_losss_domain_serves_to_predict():
    model = mw.Model(lambda t, row: -jax.scipy.stats.poisson.logpmf(row["y"], jnp.exp(t)), 0.0)
    y = COUNTING["y"]
    data = {"y": np.where(y < 40, y, np.nan), "count": y + 1, "mean": y + 0.5}
    found = [has_unlike_proxy(model, data, Roles.of({"y": p}, None)) for p in ("count", "mean")]
    assert found == [False, True]


def test_equations_that_only_jump_are_not_called_collinear():
    with pytest.raises(mw.InputError, match="jump"):
        mw.fit(mw.Model.from_equations(lambda t, row: (row["y"] > t) - 0.1, 4.5), COUNTING)


@pytest.mark.slow
def test_a_mixture_leaves_a_start_with_equal_components():
    rng = np.random.default_rng(0)
    y = np.where(rng.random(2000) < 0.5, 2, -1) + rng.normal(size=2000)
    model = mw.Model(lambda t, row: -jax.nn.logsumexp(-((row["y"] - t) ** 2) / 2), np.zeros(2))

    def total(means):
        return -special.logsumexp(-((y[:, None] - means) ** 2) / 2, axis=1).mean()

    fit = mw.fit(model, {"y": y}, interval="wald")
    assert_allclose(np.sort(fit.params), optimize.minimize(total, [-1, 2]).x, atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # on SciPy's way
def test_newton_starts_again_if_the_first_solver_leads_astray():
    def curve(x, e0, emax, ed50, h):
        return e0 + emax * x**h / (ed50**h + x**h)

    rng = np.random.default_rng(0)
    x = rng.choice([0, 5, 10, 25, 50, 100, 200.0], 5000)
    y = curve(x, 2, 10, 30, 1.3) + rng.normal(0, 2, 5000)
    init = {"e0": 0.0, "emax": 1.0, "ed50": 10.0, "h": 1.0}
    model = mw.Model(lambda t, row: (row["y"] - curve(row["x"], **t)) ** 2, init)
    expected = optimize.curve_fit(curve, x, y, model.start)[0]
    assert_allclose(mw.fit(model, {"x": x, "y": y}, interval="wald").params, expected, rtol=1e-4)
