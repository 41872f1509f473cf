"""Diagonalise a small matrix by elimination, which costs less than the call to LAPACK alone."""

import jax.numpy as jnp
from jax import Array, lax

from ...compiling.marking import can_mark, one_kernel, traced_for
from .. import dense
from .loops import read

MOST_ELIMINATED = 8  # rows
SAFE_ABOVE = 1e-6  # the least eigenvalue; below it, the eigenvalues themselves are wanted


def diagonalised(matrix: Array) -> tuple[Array, Array]:
    # In haste, compiling this would take longer than it saves.
    if len(matrix) > MOST_ELIMINATED or traced_for.value == "haste" or not can_mark():
        return dense.diagonalised(matrix)
    is_safe, found = _eliminated(matrix)
    return lax.cond(is_safe, lambda: found, lambda: dense.diagonalised(matrix))


@one_kernel
def _eliminated(matrix: Array) -> tuple[Array, tuple[Array, Array]]:
    size = len(matrix)

    def clear_row(row: Array, both: Array) -> Array:
        """What is done to the matrix's columns is done to those of the identity below it."""
        column = read(both, row, axis=1)
        multiples = jnp.where(jnp.arange(size) > row, column[:size] / read(column, row), 0.0)
        return both - column[:, None] * multiples[None]

    both = lax.fori_loop(0, size, clear_row, jnp.concatenate([matrix, jnp.eye(size)]))
    values, vectors = jnp.sum(both[:size] * jnp.eye(size), axis=0), both[size:]
    inverse_trace = jnp.sum(vectors**2 / values[None])
    return jnp.all(values > 0) & (inverse_trace < 1 / SAFE_ABOVE), (values, vectors)
