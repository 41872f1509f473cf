"""log(1 + eˣ), the costly part of a logistic loss, in a form that vector instructions can take."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..compiling.scopes import traces_of

SERIES_TERMS = 17  # each is under a ninth of the last, so these reach double precision


def softplus(x: ArrayLike) -> Array:
    """log(1 + eˣ), as `jax.nn.softplus` gives it, but faster on a CPU.

    A logistic loss is `softplus(eta) - y * eta`.

    Examples:
        >>> print(f"{softplus(0):.4f}")
        0.6931
    """
    with traces_of(None):  # it reads nothing of the user's, so one trace serves every loss
        return fast_softplus(x)


@jax.jit
def fast_softplus(x: ArrayLike) -> Array:
    return _softplus(jnp.asarray(x, jnp.result_type(x, 0.0)))


@jax.custom_jvp
def _softplus(x: Array) -> Array:
    """XLA's `log1p` is a library call for each number, so this sums the series of 2 atanh."""
    small = jnp.exp(-jnp.abs(x))
    base = small / (2 + small)
    series = jnp.zeros_like(base)
    for term in reversed(range(SERIES_TERMS)):
        series = series * base**2 + 2 / (2 * term + 1)
    return jnp.maximum(x, 0) + base * series


_softplus.defjvps(lambda tangent, _, x: tangent * jax.nn.sigmoid(x))
