"""Sums, products and functions of long arrays, in forms that vector instructions suit."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, tree
from jax.typing import ArrayLike

from .compiling import is_for_one_core, traces_of

# --------------------------------------------------------------------------------------------------
# Products with arrays of (parameters, rows).
#
# With few parameters, a library's matrix product costs several times a loop that XLA fuses.

Tree = TypeVar("Tree")
MOST_FUSED = 6  # parameters


def stored(arrays: Tree) -> Tree:
    """The arrays, computed once on a CPU, where XLA would repeat the work in each loop."""
    if not any(isinstance(leaf, Array) for leaf in tree.leaves(arrays)):
        return arrays
    if is_for_one_core():  # the choice below would take a fifth longer to trace
        return lax.optimization_barrier(arrays)
    return lax.platform_dependent(arrays, cpu=lax.optimization_barrier, default=_as_they_are)


def _as_they_are(arrays: Tree) -> Tree:
    return arrays


def stored_stack(parts: Sequence[Array]) -> Array:
    """`jnp.stack`. Fused with the work around it, it would stop that from being vectorised."""
    return stored(jnp.stack(stored(parts)))


def times(matrix: Array, rows: Array) -> Array:
    """`matrix @ rows`, as a loop that XLA fuses if the matrix is small."""
    if max(matrix.shape) > MOST_FUSED:
        return matrix @ rows
    return jnp.sum(stored(matrix)[:, :, None] * stored(rows)[None], axis=1)


def product(*matrices: Array) -> Array:
    """The product of matrices. XLA would compile a kernel of 800 lines for each small pair."""

    def of_two(left: Array, right: Array) -> Array:
        if max(*left.shape, *right.shape) > MOST_FUSED:
            return left @ right
        return jnp.sum(left[:, :, None] * right[None], axis=1)

    return reduce(of_two, matrices)


def outer_sum(left: Array, weights: Array, right: Array | None = None) -> Array:
    """Σ w_i l_i r_iᵀ over the last axis."""
    left = stored(left)
    weighted, right = stored((left * weights[None], left if right is None else right))
    if len(left) > MOST_FUSED:
        return weighted @ right.T
    return jnp.sum(weighted[:, None] * right[None], axis=2)


# --------------------------------------------------------------------------------------------------
# The least of many doubles, in a form that vector instructions can take.
#
# XLA compares floats one at a time, to pass any NaN on. This compares whole numbers of the same
# order, so it is for values that hold no NaN.


def _flip_negatives(bits: Array) -> Array:
    """Map doubles' bits to whole numbers of the same order, or back."""
    return bits ^ ((bits >> 63) & np.int64(2**63 - 1))


@jax.custom_jvp
def least(values: Array) -> Array:
    """The minimum along the last axis, of values that hold no NaN."""
    ordered = _flip_negatives(lax.bitcast_convert_type(values.astype(jnp.float64), jnp.int64))
    return lax.bitcast_convert_type(_flip_negatives(stored(ordered.min(axis=-1))), jnp.float64)


@least.defjvp
def _least_change(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (values,), (change,) = primals, tangents
    found = least(values)
    is_least = values == found[..., None]
    return found, jnp.where(is_least, change, 0.0).sum(axis=-1) / is_least.sum(axis=-1)


# --------------------------------------------------------------------------------------------------
# log(1 + eˣ), the costly part of a logistic loss, in a form that vector instructions can take.

SERIES_TERMS = 17  # each is under a ninth of the last, so these reach double precision


def softplus(x: ArrayLike) -> Array:
    """log(1 + eˣ), as `jax.nn.softplus` gives it, but faster on a CPU.

    A logistic loss is `softplus(eta) - y * eta`.

    Examples:
        >>> print(f"{softplus(0):.4f}")
        0.6931
    """
    with traces_of(None):  # it reads nothing of the user's, so one trace serves every loss
        return fast_softplus(x, is_for_one_core())


@partial(jax.jit, static_argnums=1)
def fast_softplus(x: ArrayLike, is_for_a_cpu: bool) -> Array:
    x = jnp.asarray(x, jnp.result_type(x, 0.0))
    if is_for_a_cpu:  # XLA optimises across the choice below less well
        return _softplus(x)
    return _portable_softplus(x)


@jax.custom_jvp
def _portable_softplus(x: Array) -> Array:
    return lax.platform_dependent(x, cpu=_softplus, default=jax.nn.softplus)


@jax.custom_jvp
def _softplus(x: Array) -> Array:
    """log(1 + eˣ) by the series of 2 atanh, as XLA's `log1p` is a library call for each number."""
    small = jnp.exp(-jnp.abs(x))
    base = small / (2 + small)
    series = jnp.zeros_like(base)
    for term in reversed(range(SERIES_TERMS)):
        series = series * base**2 + 2 / (2 * term + 1)
    return jnp.maximum(x, 0) + base * series


for _form in (_softplus, _portable_softplus):
    _form.defjvps(lambda tangent, _, x: tangent * jax.nn.sigmoid(x))
