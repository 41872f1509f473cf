"""Coordinates in which nearly collinear terms, such as a year and its square, stand apart.

A Hessian squares the condition number of the terms. Formed in coordinates where the rows'
gradients are orthonormal, it loses only the digits that the terms themselves lack.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from .linalg import COLLINEAR_BELOW, Basis
from .objective import Objective
from .rows import Columns, Rows


def whitened(
    objective: Objective, theta: Array, columns: Columns, weights: Array
) -> tuple[Objective, Basis]:
    """The objective as a function of coordinates that are white at `theta`, and their basis."""
    gradients = objective.around(Rows(columns), weights).row_gradients(theta, columns)
    gradients *= jnp.sqrt(jnp.abs(weights))[None]
    usable = jnp.isfinite(gradients)
    if objective.bounds is not None:  # a bounded parameter keeps its own coordinate
        usable &= jnp.isinf(jnp.array(objective.bounds)).all(axis=0)[:, None]
    basis = _orthonormalising(jnp.where(usable, gradients, 0.0).T)

    def loss(point: Array, *data: Columns | Array) -> Array:
        return objective.loss(basis.axes @ point, *data)

    return replace(objective, loss=loss, whiten=False, basis=basis), basis


def _orthonormalising(matrix: Array) -> Basis:
    """The basis that makes a matrix's columns orthonormal.

    A column that is zero, or that the others span, is left as it is. Magnified, its rounding
    errors would pass for a term, and the solver could no longer tell that it is collinear.
    """
    lengths, identity = jnp.linalg.norm(matrix, axis=0), jnp.eye(matrix.shape[1])
    whole = jnp.linalg.qr(matrix / jnp.where(lengths > 0, lengths, 1.0)[None], mode="r")

    def triangle(kept: Array) -> Array:
        filled = jnp.concatenate([whole * kept[None], identity * ~kept[None]])
        return jnp.where(jnp.outer(kept, kept), jnp.linalg.qr(filled, mode="r"), identity)

    def set_one_aside(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        kept, collinear, _ = carry
        _, values, vectors = jnp.linalg.svd(triangle(kept))
        null = jnp.where(values[-1] < COLLINEAR_BELOW, jnp.abs(vectors[-1]), 0.0)
        return kept.at[jnp.argmax(null)].min(~null.any()), jnp.maximum(collinear, null), values[-1]

    first = lengths > 0, jnp.zeros_like(lengths), jnp.float64(0)
    kept, collinear, least = lax.while_loop(lambda c: c[2] < COLLINEAR_BELOW, set_one_aside, first)
    inverse = triangle(kept) * jnp.where(kept, lengths, 1.0)[None]
    axes = lax.linalg.triangular_solve(inverse, identity, left_side=True)
    return Basis(axes, inverse, 1e-14 / least, collinear)
