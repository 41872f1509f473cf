"""A per-row loss of a flat parameter vector, and its weighted sums and derivatives."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..kernels.products import outer_sum, times
from .linalg import Basis, ratio
from .rows import Columns, Rows, block_sum

FULL_PRECISION = 1e-15
MOST_NUMBERS = 2**23  # in one intermediate of a batch of derivatives
Result = TypeVar("Result")
Sums = tuple[tuple[int, ...], ...]  # disjoint groups of parameters, by position


class Optimiser(Protocol):
    """One of optax's."""

    @property
    def init(self) -> Callable[..., Any]: ...
    @property
    def update(self) -> Callable[..., Any]: ...


class Evaluation(NamedTuple):
    value: Array
    scale: Array  # the weighted sum of |loss|, which makes tolerances relative
    gradient: Array


class PseudoRows(NamedTuple):
    """What made-up observations add to a fit, to keep it finite and reduce its bias."""

    gradient: Array
    moment: Array  # Σ weight² × the gradient's outer product


@dataclass(frozen=True)
class Objective:
    """What to minimise and how. Hashable, so it can be a static argument of `jit`.

    Weights in this layer are already divided by N, so weighted sums are means. Rows of
    weight zero must still hold values at which the loss is finite, as 0 × NaN is NaN.
    """

    loss: Callable[..., Array]  # of the parameters and one row
    size: int
    smooth: bool = True
    bounds: tuple[tuple[float, ...], tuple[float, ...]] | None = None
    solver: str | Optimiser = "newton"  # or "lbfgs" or "bfgs"
    minimiser: Callable[[Columns, Array], Array] | None = None  # an exact solution
    curvature: Callable[[Array, Columns, Array], Array] | None = None  # replaces the Hessian
    tolerance: float = FULL_PRECISION  # on the Newton decrement, relative to the loss
    quadratic: bool = False  # Newton's first step is then taken as exact, and not checked
    whiten: bool = False  # solve in coordinates that set nearly collinear terms apart
    basis: Basis | None = None  # those coordinates, within such a solve
    pseudo_rows: Callable[[Array, Columns, Array, int], PseudoRows] | None = None
    ranges: tuple[tuple[float, ...], tuple[float, ...]] | None = None  # for intervals alone
    tail_share: float | None = None  # of the rows that lie beyond a quantile, on its nearer side
    sums: Sums = ()  # that every fit has alike, as shares add up to one
    weight_entry: str | None = None  # that `weighted_by` named
    rounding: float = 0.0  # relative, of a loss that computes in less than float64
    partly_smooth: bool = False  # between its kinks, autodiff may find curvature

    has_value: ClassVar[bool] = True  # else there are only equations
    has_row_hessians: ClassVar[bool] = True  # symmetric ones, whose weighted sum is the whole
    has_row_curvatures: ClassVar[bool] = True
    rows_interact: ClassVar[bool] = False

    @property
    def by_autodiff(self) -> bool:
        """Whether the curvature is the derivative of the gradient as JAX finds it."""
        return self.smooth and self.curvature is None

    @property
    def block(self) -> int:
        """Rows at a time: a Hessian's intermediates can take size² numbers a row."""
        return max(256, min(2**15, MOST_NUMBERS // self.size**2))

    def parameters(self, point: Array) -> Array:
        """The model's own parameters at a point, or their change along a step."""
        return point if self.basis is None else self.basis.axes @ point

    def clip(self, theta: Array) -> Array:
        if self.bounds is None:
            return theta
        return jnp.clip(theta, jnp.array(self.bounds[0]), jnp.array(self.bounds[1]))

    def at_bound(self, theta: Array) -> Array:
        if self.bounds is None:
            return jnp.zeros(self.size, bool)
        return (theta <= jnp.array(self.bounds[0])) | (theta >= jnp.array(self.bounds[1]))

    def around(self, rows: Rows, weights: Array) -> Self:
        """With the weighted units that any row's gradient depends on, if rows interact."""
        return self

    def alone(self) -> Self:
        """Without those units."""
        return self

    def tilted(self, entry: str) -> Self:
        """With a row's `entry` added to its gradient."""
        return replace(self, loss=_Tilted(self.loss, entry), minimiser=None)

    def weighted_by(self, entry: str) -> Self:
        """With a row's `entry` as a further weight."""
        return replace(
            self,
            weight_entry=entry,
            loss=_Scaled(self.loss, entry),
            minimiser=self.minimiser and Reweighted(self.minimiser, entry, 0),
            curvature=self.curvature and Reweighted(self.curvature, entry, 1),
            pseudo_rows=self.pseudo_rows and Reweighted(self.pseudo_rows, entry, 1),
        )

    def row_loss(self, theta: Array, row: Columns) -> Array:
        return self.loss(theta, row)

    def row_values(self, theta: Array, columns: Columns) -> Array:
        """Each row's loss."""
        return jax.vmap(self.row_loss, (None, 0))(theta, columns)

    def total(self, theta: Array, columns: Columns, weights: Array) -> Array:
        return self.row_values(theta, columns) @ weights

    def _evaluate(self, theta: Array, columns: Columns, weights: Array) -> Evaluation:
        def total(theta: Array) -> tuple[Array, Array]:
            losses = self.row_values(theta, columns)
            return losses @ weights, jnp.abs(losses) @ weights

        (value, scale), gradient = jax.value_and_grad(total, has_aux=True)(theta)
        return Evaluation(value, scale, gradient)

    def evaluate(self, theta: Array, columns: Columns, weights: Array) -> Evaluation:
        """The weighted loss and its gradient."""
        return block_sum(lambda c, w: self._evaluate(theta, c, w), columns, weights, self.block)

    def expand(self, theta: Array, columns: Columns, weights: Array) -> tuple[Evaluation, Array]:
        """The weighted loss, its gradient and its autodiff Hessian."""

        def summand(columns: Columns, weights: Array) -> tuple[Evaluation, Array]:
            def gradient(theta: Array) -> tuple[Array, Evaluation]:
                evaluation = self._evaluate(theta, columns, weights)
                return evaluation.gradient, evaluation

            hessian, evaluation = jax.jacfwd(gradient, has_aux=True)(theta)
            return evaluation, hessian

        return block_sum(summand, columns, weights, self.block)

    def row_gradients(self, theta: Array, columns: Columns) -> Array:
        """Each row's gradient, as (size, rows): rows last suits vector instructions."""
        if self.size > 8:
            return jax.vmap(jax.grad(self.row_loss), (None, 0), 1)(theta, columns)

        def along(direction: Array) -> Array:
            return jax.jvp(lambda t: self.row_values(t, columns), (theta,), (direction,))[1]

        return jax.vmap(along)(jnp.eye(self.size))

    def row_slopes(self, theta: Array, columns: Columns, direction: Array) -> Array:
        """Each row's gradient times a direction."""
        try:
            return jax.jvp(lambda t: self.row_values(t, columns), (theta,), (direction,))[1]
        except TypeError:  # a user's rule is for reverse mode alone
            return direction @ self.row_gradients(theta, columns)

    def row_curvatures(
        self, theta: Array, columns: Columns, bread: Array, paths: Array
    ) -> tuple[Array, Array]:
        """How fast each row's influence on a parameter changes along that parameter's path.

        Gives the first and the second derivatives, as (size, rows).
        """

        def of_parameter(pair: tuple[Array, Array]) -> tuple[Array, Array]:
            direction, path = pair

            def first(theta: Array) -> Array:
                slopes = partial(self.row_slopes, columns=columns, direction=direction)
                return jax.jvp(slopes, (theta,), (path,))[1]

            return jax.jvp(first, (theta,), (path,))

        pairs = bread, ratio(paths, jnp.diag(paths)[:, None])
        batch = max(MOST_NUMBERS // (Rows(columns).length * self.size), 1)
        if batch >= self.size:
            return jax.vmap(of_parameter)(pairs)
        return lax.map(of_parameter, pairs, batch_size=batch)

    def gradients(self, theta: Array, rows: Rows, matrix: Array | None = None) -> Array:
        """Each unit's gradient, as (size, units); or `matrix` times that."""
        gradients = self.row_gradients(theta, rows.columns)
        return rows.collect(gradients if matrix is None else times(matrix, gradients))

    def gradient_moment(self, theta: Array, rows: Rows, weights: Array) -> Array:
        """The weighted sum over units of the gradient's outer product."""
        if rows.grouping is not None:
            return outer_sum(self.gradients(theta, rows), weights)
        return block_sum(
            lambda columns, w: outer_sum(self.row_gradients(theta, columns), w),
            rows.columns,
            rows.spread(weights),
            self.block,
        )


# Equal wrappers of equal functions are equal, and so share compiled code.
@dataclass(frozen=True)
class _Tilted:
    loss: Callable[[Array, Columns], Array]
    entry: str

    def __call__(self, theta: Array, row: Columns) -> Array:
        return self.loss(theta, row) + theta @ row[self.entry]


@dataclass(frozen=True)
class _Scaled:
    loss: Callable[[Array, Columns], Array]
    entry: str

    def __call__(self, theta: Array, row: Columns) -> Array:
        return row[self.entry] * self.loss(theta, row)


@dataclass(frozen=True)
class Reweighted(Generic[Result]):
    """A function of columns and weights, with one of the columns as a further weight."""

    function: Callable[..., Result]
    entry: str
    place: int  # of the columns among the arguments; the weights follow them

    def __call__(self, *arguments: Any) -> Result:
        columns, weights, *rest = arguments[self.place :]
        reweighted = weights * columns[self.entry]
        return self.function(*arguments[: self.place], columns, reweighted, *rest)
