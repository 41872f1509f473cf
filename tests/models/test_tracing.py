"""What a traced function shares compiled code with, and when it is plainly smooth."""

from functools import wraps

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import mwptd_jax as mw
from mwptd_jax.models.tracing import doubles, trace
from mwptd_jax.preparation.samplers import _kernel

pytestmark = pytest.mark.usefixtures("x64")


def forward_rule(k):
    square = jax.custom_jvp(jnp.square)
    square.defjvps(lambda tangent, _, x: k * x * tangent)
    return square


def reverse_rule(k):
    square = jax.custom_vjp(lambda x: x * x)
    square.defvjp(lambda x: (x * x, x), lambda x, cotangent: (k * x * cotangent,))
    return square


def second_order_rule(k):
    slope = jax.custom_jvp(lambda x: 2 * x)
    slope.defjvps(lambda tangent, _, x: k * tangent)
    square = jax.custom_jvp(lambda x: x * x)
    square.defjvps(lambda tangent, _, x: slope(x) * tangent)
    return square


def named_like_a_library_function(k):
    def softplus(x):
        return forward_rule(k)(x)

    return jax.jit(softplus)


PLACES = {
    "plain": lambda f: lambda t: f(t[0]),
    "cond": lambda f: lambda t: lax.cond(t[0] > 0, f, jnp.sin, t[1]),
    "scan": lambda f: lambda t: lax.scan(lambda s, x: (s + f(x), None), 0.0, t)[0],
    "checkpoint": lambda f: jax.checkpoint(lambda t: f(t[0])),
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    "rule", [forward_rule, reverse_rule, second_order_rule, named_like_a_library_function]
)
def test_derivative_rules_are_told_apart_wherever_they_are(rule, place):
    first, again, other = (trace(PLACES[place](rule(k)), doubles(2)) for k in (2.0, 2.0, 3.0))
    assert first == again
    if first == other:  # JAX itself ignores a second-order rule inside a scan
        assert np.array_equal(*(jax.jit(jax.hessian(f))(np.ones(2)) for f in (first, other)))


def test_rules_in_a_while_loop_are_told_apart():
    def make(k):
        return lambda t: lax.while_loop(lambda x: x < 9, forward_rule(k), t[0])

    assert trace(make(2.0), doubles(2)) != trace(make(3.0), doubles(2))


def test_a_loss_with_another_callback_is_not_served_from_the_cache():
    class Scale:
        def __init__(self, factor):
            self.factor = factor

        def __call__(self, y):
            return np.float32(self.factor) * np.asarray(y)

        def __repr__(self):
            return "Scale"

    def fitted(factor):
        def loss(theta, row):
            y = jnp.float32(row["y"])
            return (jax.pure_callback(Scale(factor), y, y, vmap_method="expand_dims") - theta) ** 2

        return mw.fit(mw.Model(loss, 0.0, smooth=True), {"y": np.arange(101.0)}).params["theta"]

    assert [fitted(1), fitted(2)] == pytest.approx([50, 100])


@pytest.mark.parametrize(
    "function",
    [
        lambda t: jnp.linalg.solve(jnp.diag(t), t) @ jnp.sort(t) + jnp.argmax(t),
        lambda t: jax.scipy.stats.norm.logcdf(t[0]) + jax.nn.gelu(t[1]) + jnp.cumprod(t)[1],
        lambda t: t @ jax.random.gamma(jax.random.key(0), 2.0, (2,)) + t.at[0].mul(2.0).max(),
    ],
)
def test_library_functions_keep_sharing_compiled_code(function):
    assert trace(function, doubles(2)) == trace(function, doubles(2))


def test_a_rules_setting_that_shows_only_with_many_labels_is_seen():
    class Largest:
        def __init__(self, k):
            self.k = k

        def expected_error(self, features, labelled, errors, weights):
            return jnp.full(len(features), jnp.sort(errors)[-self.k :].mean())

    first, again, other = (_kernel(Largest(k), 1) for k in (40, 40, 50))
    shapes = doubles(900, 1), doubles(90, 1), doubles(90), doubles(90)
    jax.eval_shape(lambda *args: first.predict(*args), *shapes)
    assert first == again and first != other


@pytest.mark.parametrize(
    "function",
    [
        jax.nn.logsumexp,
        jax.jit(lambda t: jax.scipy.special.logsumexp(t, keepdims=True)),
        jax.nn.logmeanexp,
        jax.nn.softmax,
        jax.nn.log_softmax,
        jax.nn.softplus,
        mw.softplus,
        jax.nn.log_sigmoid,
        lambda t: jnp.logaddexp(t, 0.0) + jnp.logaddexp2(t, 0.0),
    ],
)
def test_smooth_functions_are_recognised_and_hide_no_kink_beside_them(function):
    assert trace(function, doubles(2)).plainly_smooth
    for kinked in (jnp.abs, jax.nn.relu, lambda t: jnp.where(np.array([True, False]), t, t.max())):
        assert not trace(lambda t, kinked=kinked: function(kinked(t)), doubles(2)).plainly_smooth


def test_a_users_rule_for_a_library_function_is_seen():
    def make(k):
        function = jax.custom_jvp(jnp.logaddexp)
        function.defjvps(lambda tangent, *_: k * tangent, None)
        return lambda t: function(t[0], t[1])

    assert trace(make(2.0), doubles(2)) != trace(make(3.0), doubles(2))


def test_a_users_function_is_not_smooth_by_its_name():
    def logsumexp(t):
        return jnp.max(t)

    assert not trace(logsumexp, doubles(2)).plainly_smooth
    assert not trace(jax.jit(logsumexp), doubles(2)).plainly_smooth


def test_a_users_function_is_not_smooth_by_the_one_that_it_wraps():
    kinked = jax.jit(wraps(jax.nn.softplus.__wrapped__)(lambda t: jnp.abs(t)))
    assert not trace(kinked, doubles(2)).plainly_smooth


def test_traced_functions_are_equal_only_if_they_compute_the_same():
    def squared_with_rule(slope):
        function = jax.custom_jvp(lambda t: t @ t)
        function.defjvps(lambda tangent, _, t: slope * t @ tangent)
        return function

    def with_constant(last):
        return lambda t: jnp.sum(jax.jit(lambda u: u[0] * np.r_[np.ones(5000), last])(t))

    makers = [
        squared_with_rule,
        with_constant,
        lambda power: lambda t: jax.nn.relu(t[0]) ** power,
        lambda k: lambda t: jnp.logaddexp(t[k - 2], 0) + jax.nn.logsumexp(t),
        lambda k: lambda t: t[0] + 1e-300 * k,
        lambda k: lambda t: jax.lax.fori_loop(0, 3, lambda _, s: s * k, t[0]),
    ]
    for make in makers:
        first, again, other = (trace(make(k), doubles(2)) for k in (2, 2, 3))
        assert first == again != other


@pytest.mark.parametrize("keeps_programs", [True, False])
def test_a_new_shape_does_not_compile_an_earlier_loss_that_has_changed(keeps_programs, request):
    if not keeps_programs:
        request.getfixturevalue("as_library")

    def model(factor):
        return mw.Model(lambda theta, row: (factor[0] * row["y"] - theta) ** 2, 0.0)

    earlier = [1.0]
    mw.fit(model(earlier), {"y": np.arange(101.0)})
    earlier[0] = 2.0
    rows = 51 + 2 * keeps_programs
    assert mw.fit(model([1.0]), {"y": np.arange(1.0 * rows)}).params.item() == pytest.approx(
        rows // 2
    )


def test_a_loss_may_have_a_default_for_an_absent_column():
    model = mw.Model(lambda theta, row: (row["y"] - row.get("offset", 1.0) - theta) ** 2, 0.0)
    y = np.random.default_rng(0).normal(size=200)
    assert mw.fit(model, {"y": y}).params.item() == pytest.approx(y.mean() - 1)
    assert mw.fit(model, {"y": y, "offset": y / 2}).params.item() == pytest.approx(y.mean() / 2)
