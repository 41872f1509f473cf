"""What a fit solves: a loss of each row, estimating equations, or a loss of all rows at once."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..kernels.arithmetic import outer_sum, times
from .linalg import Basis, ratio
from .rows import Columns, Rows, block_sum

# --------------------------------------------------------------------------------------------------
# A per-row loss of a flat parameter vector, and its weighted sums and derivatives.

FULL_PRECISION = 1e-15
MOST_NUMBERS = 2**23  # in one intermediate of a batch of derivatives
Result = TypeVar("Result")
Sums = tuple[tuple[int, ...], ...]  # disjoint groups of parameters, by position


class Optimiser(Protocol):
    """An optax optimiser, described without importing optax."""

    @property
    def init(self) -> Callable[..., Any]: ...
    @property
    def update(self) -> Callable[..., Any]: ...


class Evaluation(NamedTuple):
    """The weighted loss and its gradient at a point."""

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
    sums: Sums = ()  # that every fit has alike, as shares add up to one
    _: KW_ONLY
    tail_share: float | None = None  # of the rows that lie beyond a quantile, on its nearer side
    weight_entry: str | None = None  # that `weighted_by` named
    rounding: float = 0.0  # relative, of a loss that computes in less than float64
    partly_smooth: bool = False  # between its kinks, autodiff may find curvature
    separable: bool = False  # each row informs one parameter, as with the quantiles of groups

    has_value: ClassVar[bool] = True  # else there are only equations
    has_row_hessians: ClassVar[bool] = True  # symmetric ones, whose weighted sum is the whole
    has_row_curvatures: ClassVar[bool] = True
    rows_interact: ClassVar[bool] = False
    takes_any_coordinates: ClassVar[bool] = True  # so that a solver may whiten them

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
        """The nearest point within the bounds."""
        if self.bounds is None:
            return theta
        return jnp.clip(theta, jnp.array(self.bounds[0]), jnp.array(self.bounds[1]))

    def at_bound(self, theta: Array) -> Array:
        if self.bounds is None:
            return jnp.zeros(self.size, bool)
        return (theta <= jnp.array(self.bounds[0])) | (theta >= jnp.array(self.bounds[1]))

    def around(self, rows: Rows, weights: Array) -> Self:
        """The objective that takes rows' gradients among these weighted rows, if rows interact."""
        return self

    def alone(self) -> Self:
        """The objective without the rows that `around` gave it."""
        return self

    def as_written(self) -> "Objective":
        """The objective whose rows' values are those of the user's function, for checks of it."""
        return self

    def tilted(self, entry: str) -> Self:
        """The objective with each row's `entry` added to its gradient."""
        return replace(self, loss=_Tilted(self.loss, entry), minimiser=None)

    def weighted_by(self, entry: str) -> Self:
        """The objective with each row's `entry` as a further weight, as in a survey."""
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
    """A row's loss plus θ · `entry`, which adds that entry to its gradient."""

    loss: Callable[[Array, Columns], Array]
    entry: str

    def __call__(self, theta: Array, row: Columns) -> Array:
        return self.loss(theta, row) + theta @ row[self.entry]


@dataclass(frozen=True)
class _Scaled:
    """A row's loss times its `entry`."""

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


# --------------------------------------------------------------------------------------------------
# Estimating equations: the parameters make the mean of a per-row vector zero.


@dataclass(frozen=True)
class Equations(Objective):
    """Estimating equations: `loss` returns a vector, which takes a gradient's place.

    Its Jacobian takes that of the Hessian.
    """

    has_value: ClassVar[bool] = False
    has_row_hessians: ClassVar[bool] = False

    def row_values(self, theta: Array, columns: Columns) -> Array:
        """A fixed combination of each row's equations."""
        equations = self.row_gradients(theta, columns)
        return jnp.sqrt(1.0 + jnp.arange(len(equations))) @ equations

    def row_gradients(self, theta: Array, columns: Columns) -> Array:
        return jax.vmap(self.loss, (None, 0), 1)(theta, columns)

    def row_slopes(self, theta: Array, columns: Columns, direction: Array) -> Array:
        return direction @ self.row_gradients(theta, columns)

    def _evaluate(self, theta: Array, columns: Columns, weights: Array) -> Evaluation:
        values = self.row_gradients(theta, columns)
        return Evaluation(jnp.zeros(()), jnp.abs(values) @ weights, values @ weights)

    def tilted(self, entry: str) -> Self:
        return replace(self, loss=_Shifted(self.loss, entry))


@dataclass(frozen=True)
class _Shifted:
    """A row's equations plus its `entry`."""

    equations: Callable[[Array, Columns], Array]
    entry: str

    def __call__(self, theta: Array, row: Columns) -> Array:
        return self.equations(theta, row) + row[self.entry]


# --------------------------------------------------------------------------------------------------
# Objectives in which rows interact, such as a partial likelihood or a mean over pairs.
#
# With F(θ, w) = Σw · f(θ, w / Σw), a row's loss is ∂F/∂w_i, and its gradient ∂∇F/∂w_i (Hampel
# 1974). Where f is a weighted sum, these are the row's own loss and gradient.

# Every weight gains this share, so that f can take the log of a sum over rows that do not count.
VANISHING = 1e-30
COUNTS_ABOVE = 1e-20


@dataclass(frozen=True)
class JointObjective(Objective):
    """A loss f(θ, columns, weights) of all rows at once.

    A row's gradient depends on the other rows, which `around` supplies.
    """

    context: tuple[Columns, Array] | None = None

    has_row_hessians: ClassVar[bool] = False
    has_row_curvatures: ClassVar[bool] = False  # a row's part of the curvature can have any sign
    rows_interact: ClassVar[bool] = True

    @property
    def block(self) -> int:
        return 2**62

    def around(self, rows: Rows, weights: Array) -> Self:
        return replace(self, context=(rows.columns, rows.spread(weights)))

    def alone(self) -> Self:
        return replace(self, context=None)

    def total(self, theta: Array, columns: Columns, weights: Array) -> Array:
        mass = weights.sum()
        return mass * self.loss(theta, columns, weights / mass + VANISHING)

    def _evaluate(self, theta: Array, columns: Columns, weights: Array) -> Evaluation:
        value, (gradient, losses) = jax.value_and_grad(self.total, (0, 2))(theta, columns, weights)
        return Evaluation(value, jnp.abs(losses) @ weights, gradient)

    def expand(self, theta: Array, columns: Columns, weights: Array) -> tuple[Evaluation, Array]:
        evaluation, slope = jax.linearize(lambda t: self._evaluate(t, columns, weights), theta)
        return evaluation, self._on_axes(lambda axis: slope(axis).gradient, len(weights))

    def joined(self, columns: Columns) -> tuple[Columns, Array, int]:
        """The context's rows and weights, and how many of them, at the end, are `columns`.

        Other rows than the context's own join it with no weight.
        """
        count = Rows(columns).length
        known, weights = self.context or (columns, jnp.full(count, 1 / count))
        if columns is not known:
            known = {name: jnp.concatenate([known[name], columns[name]]) for name in known}
            weights = jnp.pad(weights, (0, count))
        return known, weights, count

    def row_values(self, theta: Array, columns: Columns) -> Array:
        known, weights, count = self.joined(columns)
        return jax.grad(self.total, 2)(theta, known, weights)[-count:]

    def row_gradients(self, theta: Array, columns: Columns) -> Array:
        values, slope = jax.linearize(lambda theta: self.row_values(theta, columns), theta)
        return self._on_axes(slope, len(values))

    def _on_axes(self, slope: Callable[[Array], Array], rows: int) -> Array:
        """A linear map's value on each parameter's axis, in batches that bound the memory."""
        batch = min(max(MOST_NUMBERS // rows, 1), self.size)
        if batch == self.size:
            return jax.vmap(slope)(jnp.eye(self.size))
        return lax.map(slope, jnp.eye(self.size), batch_size=batch)

    def tilted(self, entry: str) -> Self:
        return replace(self, loss=_JointlyTilted(self.loss, entry))

    def weighted_by(self, entry: str) -> Self:
        loss = _JointlyReweighted(JointObjective(self.loss, self.size), entry)
        return replace(self, loss=loss, weight_entry=entry)


@dataclass(frozen=True)
class _JointlyTilted:
    """A joint loss with each row's `entry` added to that row's gradient."""

    function: Callable[[Array, Columns, Array], Array]
    entry: str

    def __call__(self, theta: Array, columns: Columns, weights: Array) -> Array:
        return self.function(theta, columns, weights) + weights @ columns[self.entry] @ theta


@dataclass(frozen=True)
class _JointlyReweighted:
    """A joint loss with the column `entry` as a further weight."""

    objective: JointObjective
    entry: str

    def __call__(self, theta: Array, columns: Columns, weights: Array) -> Array:
        return self.objective.total(theta, columns, weights * columns[self.entry])


# --------------------------------------------------------------------------------------------------
# Losses in which each row involves only a few of the parameters.

PLACES = "~places"  # (rows, k) the positions of each row's parameters; `size` is a constant zero


@dataclass(frozen=True)
class SparseObjective(Objective):
    """A loss that gets only the k parameters that its row names. Sums take k² numbers a row."""

    takes_any_coordinates: ClassVar[bool] = False

    def _own(self, theta: Array, columns: Columns) -> Array:
        """The parameters that each row names."""
        return jnp.append(theta, 0.0)[columns[PLACES]]

    def _own_gradients(self, theta: Array, columns: Columns) -> Array:
        return jax.vmap(jax.grad(self.loss))(self._own(theta, columns), columns)

    def _matrix(self, blocks: Array, columns: Columns, weights: Array) -> Array:
        """The weighted sum of each row's (k, k) block, put in its place."""
        places, whole = columns[PLACES], jnp.zeros((self.size + 1,) * 2)
        whole = whole.at[places[:, :, None], places[:, None]].add(weights[:, None, None] * blocks)
        return whole[:-1, :-1]

    def row_loss(self, theta: Array, row: Columns) -> Array:
        return self.loss(self._own(theta, row), row)

    def evaluate(self, theta: Array, columns: Columns, weights: Array) -> Evaluation:
        return self._evaluate(theta, columns, weights)

    def expand(self, theta: Array, columns: Columns, weights: Array) -> tuple[Evaluation, Array]:
        blocks = jax.vmap(jax.hessian(self.loss))(self._own(theta, columns), columns)
        return self._evaluate(theta, columns, weights), self._matrix(blocks, columns, weights)

    def row_gradients(self, theta: Array, columns: Columns) -> Array:
        own, places = self._own_gradients(theta, columns), columns[PLACES]
        every = jnp.arange(self.size)[:, None]
        parts = (
            jnp.where(every == p[None], g[None], 0.0) for p, g in zip(places.T, own.T, strict=True)
        )
        return sum(parts, jnp.zeros(()))

    def gradients(self, theta: Array, rows: Rows, matrix: Array | None = None) -> Array:
        if rows.grouping is None:
            return super().gradients(theta, rows, matrix)
        cells = rows.columns[PLACES], rows.grouping.unit[:, None]
        own = self._own_gradients(theta, rows.columns)
        gradients = jnp.zeros((self.size, rows.units)).at[cells].add(own, mode="drop")
        return gradients if matrix is None else matrix @ gradients

    def gradient_moment(self, theta: Array, rows: Rows, weights: Array) -> Array:
        if rows.grouping is not None:
            return super().gradient_moment(theta, rows, weights)
        own = self._own_gradients(theta, rows.columns)
        return self._matrix(own[:, :, None] * own[:, None], rows.columns, rows.spread(weights))


# --------------------------------------------------------------------------------------------------
# A smooth function of weighted means, such as an F1 score, as the minimum of an objective.

Statistic = Callable[[Columns, Array], Array]  # of the columns, and weights that sum to one


@dataclass(frozen=True)
class DistanceFrom:
    """The loss of a `JointObjective` whose parameters are the statistic's values.

    A row's gradient is then its influence by the delta method, however many means lie behind it.
    """

    statistic: Statistic

    def __call__(self, theta: Array, columns: Columns, weights: Array) -> Array:
        return jnp.sum((theta - self.statistic(columns, weights)) ** 2) / 2


@dataclass(frozen=True, kw_only=True)
class Ratios(JointObjective):
    """Statistics that are ratios. As in Fieller's test, a hypothesis scales the denominator."""

    log_denominators: Statistic

    has_row_curvatures: ClassVar[bool] = True

    def row_curvatures(
        self, theta: Array, columns: Columns, bread: Array, paths: Array
    ) -> tuple[Array, Array]:
        """Each row's share of each denominator."""
        known, weights, count = self.joined(columns)
        shares = jax.jacrev(self.log_denominators, 1)(known, weights / weights.sum() + VANISHING)
        return shares[:, -count:], 0 * shares[:, -count:]

    def weighted_by(self, entry: str) -> Self:
        weighted = Reweighted(self.log_denominators, entry, 0)
        return replace(super().weighted_by(entry), log_denominators=weighted)
