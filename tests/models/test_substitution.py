"""Our `logaddexp` stands in for JAX's in a user's loss, and for nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mwptd_jax.compiling.options import IS_TESTED_JAX
from mwptd_jax.models.tracing import doubles, trace

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.skipif(not IS_TESTED_JAX, reason="this JAX keeps its own logaddexp"),
]
THETA, ROWS = np.array([0.3, -1.2]), np.random.default_rng(0).normal(size=(50, 2)) * 5
SHIFT = np.array([1.0, -2.0])
LOSSES = {
    "logaddexp": lambda theta, row: jnp.logaddexp(0, theta @ row) - theta[0] * row[1],
    "softplus": lambda theta, row: jax.nn.softplus(theta @ row),
    "log_sigmoid": lambda theta, row: -jax.nn.log_sigmoid(theta @ row),
    "vectors": lambda theta, row: jnp.logaddexp(theta * row, theta[0] + SHIFT).sum(),
    "a number with a vector": lambda theta, row: jnp.logaddexp(theta[1], theta * row).sum(),
}


def derivatives(loss):
    def total(theta):
        return jax.vmap(loss, (None, 0))(theta, ROWS).sum()

    return lambda theta: [f(theta) for f in (total, jax.grad(total), jax.hessian(total))]


@pytest.mark.parametrize("name", LOSSES)
def test_the_loss_and_its_derivatives_are_the_same_without_a_library_call(name):
    ours = derivatives(trace(LOSSES[name], doubles(2), doubles(2)))
    assert "log1p" not in str(jax.make_jaxpr(ours)(THETA))
    theirs = derivatives(LOSSES[name])
    for found, expected in zip(jax.jit(ours)(THETA), jax.jit(theirs)(THETA), strict=True):
        assert_allclose(found, expected, rtol=1e-12)


def test_a_users_own_derivative_rule_is_kept():
    doubled = jax.custom_jvp(jnp.logaddexp)
    doubled.defjvps(None, lambda tangent, *_: 2 * tangent)
    loss = trace(lambda theta, row: doubled(0.0, theta @ row), doubles(2), doubles(2))
    assert_allclose(jax.grad(loss)(THETA, ROWS[0]), 2 * ROWS[0])


def test_single_precision_is_left_alone():
    def loss(theta, row):
        return jnp.logaddexp(0, (theta @ row).astype(jnp.float32))

    assert not trace(loss, doubles(2), doubles(2)).has_logaddexp
