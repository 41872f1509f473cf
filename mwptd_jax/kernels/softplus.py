"""log(1 + eˣ), the costly part of a logistic loss, in a form that vector instructions can take."""

from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

SERIES_TERMS = 17  # each is under a ninth of the last, so these reach double precision


def _log1p_exp(x: Array) -> Array:
    """For x ≤ 0. XLA's `log1p` is a library call for each number, so this sums 2 atanh's series."""
    small = jnp.exp(x)
    base = small / (2 + small)
    series = jnp.zeros_like(base)
    for term in reversed(range(SERIES_TERMS)):
        series = series * base**2 + 2 / (2 * term + 1)
    return base * series


@jax.custom_jvp
def softplus(x: Array) -> Array:
    return jnp.maximum(x, 0) + _log1p_exp(-jnp.abs(x))


softplus.defjvps(lambda tangent, _, x: tangent * jax.nn.sigmoid(x))


@jax.custom_jvp
def logaddexp(a: Array, b: Array) -> Array:
    gap = a - b  # NaN if both are infinite alike
    return jnp.where(jnp.isnan(gap), a + b, jnp.maximum(a, b) + _log1p_exp(-jnp.abs(gap)))


@partial(logaddexp.defjvp, symbolic_zeros=True)
def _logaddexp_change(
    primals: tuple[Array, Array], changes: tuple[Array, Array]
) -> tuple[Array, Array]:
    (a, b), value = primals, logaddexp(*primals)
    parts = [
        change * jax.nn.sigmoid(gap)
        for change, gap in zip(changes, (a - b, b - a), strict=True)
        if not isinstance(change, SymbolicZero)
    ]
    return value, reduce(jnp.add, parts) if parts else jnp.zeros_like(value)
