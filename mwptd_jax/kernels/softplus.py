"""log(1 + eˣ), the costly part of a logistic loss, in a form that vector instructions can take."""

import jax
import jax.numpy as jnp
from jax import Array

SERIES_TERMS = 17  # each is under a ninth of the last, so these reach double precision


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """XLA's `log1p` is a library call for each number, so this sums the series of 2 atanh."""
    small = jnp.exp(-jnp.abs(x))
    base = small / (2 + small)
    series = jnp.zeros_like(base)
    for term in reversed(range(SERIES_TERMS)):
        series = series * base**2 + 2 / (2 * term + 1)
    return jnp.maximum(x, 0) + base * series


softplus.defjvps(lambda tangent, _, x: tangent * jax.nn.sigmoid(x))
