"""Symmetric matrices whose rows have very different units."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..kernels.arithmetic import product
from ..kernels.dense import diagonalised
from .rows import Values

Decomposition = Callable[[Array], tuple[Array, Array]]
SINGULAR_BELOW = 1e-12  # smallest eigenvalue at unit diagonal; an inverse keeps four digits there
COLLINEAR_BELOW = 1e-10  # smallest singular value of unit columns, where the solver whitens them


class Basis(NamedTuple):
    """Other coordinates for the parameters, which are `axes @ point`."""

    axes: Array
    inverse: Array
    blur: Array  # the relative rounding error of derivatives in these coordinates
    collinear: Array  # how much each parameter takes part in what could not be whitened

    def scale(self, scale: Array) -> Array:
        """The roots of a matrix's diagonal in the parameters' terms, if it is diagonal here."""
        return jnp.linalg.norm(scale[:, None] * self.inverse, axis=0)


class Spectrum(NamedTuple):
    """The eigen-decomposition of a matrix scaled to unit diagonal."""

    scale: Array
    values: Array
    vectors: Array
    idle: Array  # rows that are all zero; they are left out of the rest

    @property
    def singular(self) -> Array:
        return ~(self.values[0] > SINGULAR_BELOW)

    def within(self, basis: Basis | None) -> "Spectrum":
        """This spectrum, with zeros for eigenvalues that rounding in `basis` could account for."""
        if basis is None:
            return self
        return self._replace(values=jnp.where(jnp.abs(self.values) < basis.blur, 0.0, self.values))

    def inverse(self) -> Array:
        """The inverse, with eigenvalues made positive so that it gives a descent direction."""
        root = self.vectors / self.scale[:, None]
        return product(root / jnp.maximum(jnp.abs(self.values), SINGULAR_BELOW)[None], root.T)

    def solve(self, vector: Array) -> Array:
        """`inverse() @ vector`, in fewer operations."""
        along = jnp.sum(self.vectors * (vector / self.scale)[:, None], axis=0)
        along /= jnp.maximum(jnp.abs(self.values), SINGULAR_BELOW)
        return jnp.sum(self.vectors * along[None], axis=1) / self.scale

    def strict_inverse(self) -> Array:
        """The inverse in which idle rows stay zero."""
        return jnp.where(jnp.outer(~self.idle, ~self.idle), self.inverse(), 0.0)

    def root(self, power: float) -> Array:
        """R with R Rᵀ equal to the matrix (power 1) or its inverse (power -1)."""
        values = jnp.maximum(jnp.abs(self.values), SINGULAR_BELOW) ** (power / 2)
        return self.scale[:, None] ** power * ((self.vectors * values[None]) @ self.vectors.T)

    def null_share(self) -> Array:
        """How much each coordinate takes part in the null and negative directions."""
        null = jnp.where(self.values > SINGULAR_BELOW, 0.0, 1.0)
        return jnp.where(self.idle, 1.0, jnp.sqrt(self.vectors**2 @ null))


def spectrum(matrix: Array, decompose: Decomposition = diagonalised) -> Spectrum:
    """A symmetric matrix's spectrum. From `kernels.factorised`, it has no `root` or `within`."""
    diagonal = jnp.abs(jnp.diagonal(matrix))
    idle = diagonal == 0
    scale = jnp.sqrt(jnp.where(idle, 1.0, diagonal))
    scaled = matrix / jnp.outer(scale, scale) + jnp.diag(jnp.where(idle, 1.0, 0.0))
    scaled = jnp.where(jnp.isfinite(scaled), scaled, 0.0)
    if len(matrix) == 1:
        return Spectrum(scale, scaled[0], jnp.ones((1, 1)), idle)
    return Spectrum(scale, *decompose(scaled), idle)


def inverse(matrix: Array) -> Array:
    """A differentiable inverse in which all-zero rows stay zero. Check the rank first."""
    idle = jnp.diagonal(matrix) == 0
    scale = jnp.sqrt(jnp.where(idle, 1.0, jnp.abs(jnp.diagonal(matrix))))
    outer, filler = jnp.outer(scale, scale), jnp.diag(jnp.where(idle, 1.0, 0.0))
    return (jnp.linalg.inv(matrix / outer + filler) - filler) / outer


def positive_definite(matrix: Array) -> Array:
    """Whether a symmetric matrix is positive definite, leaving out its all-zero rows."""
    filled = lax.stop_gradient(matrix + jnp.diag(jnp.where(jnp.diagonal(matrix) == 0, 1.0, 0.0)))
    return jnp.isfinite(lax.linalg.cholesky(filled, symmetrize_input=False)[-1, -1])


def ratio(top: Values, bottom: Values, otherwise: float = 0.0) -> Values:
    """top / bottom where bottom is positive, with finite gradients. It serves NumPy too."""
    xp = jnp if isinstance(top, Array) or isinstance(bottom, Array) else np
    return xp.where(bottom > 0, top / xp.where(bottom > 0, bottom, 1.0), otherwise)
