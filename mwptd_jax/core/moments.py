"""More equations than parameters: Hansen's (1982) two-step generalised method of moments.

Both steps are one objective of all rows, so a row's influence includes its effect on the weighting
matrix. That effect vanishes in the limit where the equations hold (Hall and Inoue 2003), but they
seldom hold for the proxies, and with few labels it is far from nothing (Windmeijer 2005).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from .linalg import SINGULAR_BELOW
from .newton import invert
from .objective import VANISHING, Equations, JointObjective
from .rows import Columns

MOST_STEPS = 200
LEAST_STEP = 1e-11  # of the parameters' size


@dataclass(frozen=True, kw_only=True)
class Overidentified(JointObjective):
    """ḡᵀS⁻¹ḡ / 2, where ḡ is the mean of the equations that `loss` gives for one row.

    S is their mean square at the first step, which minimises ḡᵀḡ from `start`.
    """

    start: tuple[float, ...]

    takes_any_coordinates: ClassVar[bool] = False

    def as_written(self) -> Equations:
        return Equations(self.loss, self.size, bounds=self.bounds, rounding=self.rounding)

    def weighted_by(self, entry: str) -> Self:
        return replace(self, weight_entry=entry)

    def equations(self, theta: Array, columns: Columns) -> Array:
        """Each row's equations, as (equations, rows)."""
        return self.as_written().row_gradients(theta, columns)

    def weighted(self, columns: Columns, weights: Array) -> Array:
        """The rows' weights times any survey's."""
        return weights if self.weight_entry is None else weights * columns[self.weight_entry]

    def total(self, theta: Array, columns: Columns, weights: Array) -> Array:
        weights = self.weighted(columns, weights)
        shares = weights / weights.sum() + VANISHING
        at_first = self.equations(self.first_step(columns, shares), columns)
        means = self.equations(theta, columns) @ shares
        return weights.sum() * squared_length(means, (at_first * shares[None]) @ at_first.T) / 2

    def first_step(self, columns: Columns, shares: Array) -> Array:
        """The parameters that minimise ḡᵀḡ. They are differentiable in the rows and the weights."""

        def means(theta: Array) -> Array:
            return self.equations(theta, columns) @ shares

        def gradient(theta: Array) -> Array:
            return means(theta) @ jax.jacfwd(means)(theta)

        def solve_linear(slope: Callable[[Array], Array], change: Array) -> Array:
            return _pseudo_inverse(jax.jacfwd(slope)(jnp.zeros(self.size))) @ change

        start = jnp.array(self.start)
        return lax.custom_root(
            gradient, start, lambda _, start: _least_squares(means, self.clip, start), solve_linear
        )


def squared_length(values: Array, moment: Array) -> Array:
    """valuesᵀ moment⁻¹ values; NaN if some of the values are combinations of the others."""
    scale = jnp.sqrt(jnp.diag(moment))
    root = jnp.linalg.cholesky(moment / jnp.outer(scale, scale))
    white = jax.scipy.linalg.solve_triangular(root, values / scale, lower=True)
    return white @ white * jnp.where(jnp.diag(root).min() ** 2 > SINGULAR_BELOW, 1.0, jnp.nan)


@jax.custom_jvp
def _pseudo_inverse(matrix: Array) -> Array:
    """An inverse that stays finite, so that the second step can say which parameter is at fault."""
    return invert(matrix).inverse


_pseudo_inverse.defjvps(lambda change, inverse, _: -inverse @ change @ inverse)


class _Search(NamedTuple):
    theta: Array
    value: Array
    step: Array  # to try next
    tries: Array


def _least_squares(
    residuals: Callable[[Array], Array], clip: Callable[[Array], Array], start: Array
) -> Array:
    """Gauss-Newton steps, each halved until the sum of squares falls."""

    def improve(last: _Search) -> _Search:
        trial = clip(last.theta - last.step)
        jacobian, values = jax.jacfwd(lambda t: (residuals(t),) * 2, has_aux=True)(trial)
        lengths = jnp.linalg.norm(jacobian, axis=0)
        lengths = jnp.where(lengths > 0, lengths, 1.0)
        step = jnp.linalg.lstsq(jnp.nan_to_num(jacobian / lengths[None]), values)[0] / lengths
        taken = _Search(trial, values @ values, step, last.tries + 1)
        halved = last._replace(step=last.step / 2, tries=taken.tries)
        is_better = (taken.value < last.value) & jnp.isfinite(step).all()
        return jax.tree.map(lambda a, b: jnp.where(is_better, a, b), taken, halved)

    def unfinished(search: _Search) -> Array:
        moves = jnp.abs(search.step).max() > LEAST_STEP * jnp.abs(search.theta).max()
        return (search.tries == 0) | (moves & (search.tries < MOST_STEPS))

    first = _Search(start, jnp.float64(jnp.inf), jnp.zeros_like(start), jnp.int32(0))
    return lax.while_loop(unfinished, improve, first).theta
