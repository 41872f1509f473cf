"""A model from any per-row JAX loss."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..core import Equations, JointObjective, Objective
from ..core.moments import Overidentified
from ..core.rows import Columns
from ..errors import InputError, unknown_name
from ..tables import Table, Views
from .base import BaseModel, Encoded, default_solver
from .inspection import (
    Form,
    check_indices,
    check_proxies,
    check_single_precision,
    check_weighting,
    inspect_loss,
    repeated_equation,
    shortfall,
    stopped_gradient,
)
from .parameters import Layout, OnParameters
from .tracing import doubles, trace_any_length

if TYPE_CHECKING:
    from optax import GradientTransformation

Solver: TypeAlias = "str | GradientTransformation"
Limits: TypeAlias = tuple[float | None, float | None]
Bounds: TypeAlias = Mapping[str, Limits] | tuple[object, object]  # or two pytrees like `init`

_OBJECTIVES = {"loss": Objective, "equations": Equations, "objective": JointObjective}
SINGLE_PRECISION = (
    "The loss ran in float32, since it has a loop or a branch whose types fit only then. For "
    "float64, make its constants with NumPy."
)
BY_GRADIENTS = "JAX lacks a higher derivative of the loss, so the fit used its gradients alone."


@dataclass(frozen=True, eq=False)
class Model(BaseModel):
    """The parameters that minimise the mean of `loss(theta, row)`.

    Args:
        loss: a JAX function of the parameters and one row that returns one number. `row` maps
            a column's name to its value, a scalar or a vector.
        init: starting values, as any pytree. Its keys name the parameters. A leaf that is no
            number, such as a function, reaches the loss as it is.
        bounds: `{name: (lower, upper)}` with None for no bound, or a pair of pytrees.
        smooth: whether the autodiff Hessian is right. By default the data decide.
        curvature: `curvature(theta, columns, weights)`, the (d, d) Hessian of the mean loss,
            to use in place of an estimate. The weights are already divided by N.
        solver: "newton", "lbfgs" or an optax optimiser, for a smooth loss. By default Newton
            for small problems, and L-BFGS for large or bounded ones.
        form: what `loss` is. Leave it out: `from_equations` and `from_objective` set it.

    Parameters and columns:
        `{"a": 0.0, "b": jnp.zeros(2)}` gives the names `a`, `b[0]` and `b[1]`. A column is a vector
        if it is a 2-D array or holds lists. Text that the loss reads in a `fit` must spell numbers,
        or yes and no.

    Solvers:
        Newton's method takes damped steps, and stops when the fall in the loss that it predicts is
        negligible, whatever the columns' units. With bounds or over 100 parameters, L-BFGS runs
        first, and `solver` chooses that first stage. An optax optimiser gets the parameters as
        `init` holds them, with None for leaves that are no numbers. Newton's method always finishes
        the fit, and tries again from `init` if it fails after a first stage. If a symmetry of
        `init` stops it, as equal components of a mixture do, it starts beside that point.

        Nearly collinear terms, such as a calendar year and its square, are fitted in coordinates
        that set them apart. Terms count as collinear when they agree to ten digits, or to six with
        bounds or `curvature`. A contrast in which such terms cancel can lose its standard error to
        rounding. It then brings a warning, and centring the column mends it.

    Kinks:
        Only a loss with an operation that can kink is tested for one. JAX's `logsumexp` (without
        `b` or `where`), `logaddexp`, `softmax`, `softplus` and their relatives count as smooth. A
        kinked loss is minimised by BFGS under the weak Wolfe conditions, and nearby points are
        checked to be no better. Its curvature is the slope of the mean gradient, but a smooth part,
        such as a scale, is taken at the minimum if that differs by over a tenth. Its variance gets
        the efficient method's allowance for noise, as a few heavy rows can carry it.

        If many labels sit exactly on the kink, the fit warns and gives the labels-only estimate. A
        proxy that is tied in this way is left out. A kink that all rows share, as the lasso's
        penalty has at zero, can bring the same warning, and the slope is then taken beside it.

    Features of JAX:
        `jit`, `checkpoint`, `cond`, `scan`, `custom_jvp`, `custom_vjp` and `jax.debug.print` work
        in a loss. `jax.disable_jit()` has no effect on the package's compiled code.

        - A loss with a gradient but no second or third derivative is fitted as a kinked one is. One
          with no gradient, as when a `while_loop` carries a parameter, is refused.
        - Hiding a parameter's effect with `stop_gradient` is refused, as the standard errors would
          be wrong. Write the stages with `from_equations`.
        - A `pure_callback` needs a `vmap_method`. XLA calls back on its own threads, so
          `jax_enable_x64` is on in the whole process while that program runs.
        - A loop or a branch whose types fit only in float32 makes the loss run in float32, with a
          note. A column that float32 would blur is then refused.
        - A loss that closes over a tracer of `grad` or `jit` is for `estimate` and `replication`.
        - If the loss is finite on the labels but not on their proxies, or only a proxy gives an
          index out of range, the proxy serves only to predict the labels.

    Indices:
        JAX raises no error for an index past the end of an array, so `theta["level"][group]` could
        merge two groups in silence. Indices are therefore checked on every row, at `init` and
        beside it, and also in targets and transforms. One that is out of range is an `InputError`,
        unless the value is discarded or the code asks for `mode="clip"`, `mode="drop"` or a
        `fill_value`. A study keeps such a label, and draws uniform waves until it is corrected.

        A negative index counts from the end, so a missing-value code of -1 means the last entry.
        `one_hot`, `lax.switch` and slices keep their documented meaning.

    Compiling:
        Compiled code is reused for data of the same shape and any function that computes the same
        thing. The loss is traced in each call, so a changed global, closure or derivative rule is
        noticed, even within a helper under `jax.jit`. A loss with a callback into Python compiles
        in every call. An objective, a curvature or a rule is compared at every length with which it
        was compiled, and the command keeps no program of it on disk.

        The loss runs as it is written. On a CPU, `mw.softplus(x)` is faster than `jnp.logaddexp(0,
        x)`.

    Examples:
        >>> def loss(theta, row):
        ...     return (row["y"] - theta["a"] - theta["b"] * row["z"]) ** 2
        >>> Model(loss, init={"a": 0.0, "b": 0.0}).names
        ('a', 'b')
    """

    loss: Callable[..., object]
    init: object
    _: KW_ONLY
    bounds: Bounds | None = None
    smooth: bool | None = None
    curvature: Callable[[Any, Columns, Array], ArrayLike] | None = None
    solver: "Solver | None" = None
    form: Form = "loss"

    @classmethod
    def from_equations(
        cls,
        psi: Callable[[Any, Mapping[str, Array]], object],
        init: object,
        *,
        bounds: Bounds | None = None,
    ) -> "Model":
        """The parameters at which the mean of `psi(theta, row)` is zero.

        Damped Newton's method finds the root that `init` leads to. The equations' order and scale
        do not matter. Equations that jump, as `sign` does, are refused, because automatic
        differentiation misses the jumps. Nearly collinear terms get no special care, so centre a
        calendar year before squaring it.

        With more equations than parameters, the fit is Hansen's (1982) two-step GMM, and its
        `overidentification` tests the extra ones. The first step weighs all equations alike, so
        keep them on similar scales. The second weighs them by the inverse of their mean square over
        single rows, which is efficient for independent rows that are all labelled. The standard
        errors allow for the error of those weights, and hold even if the equations do not.

        Args:
            psi: a JAX function of the parameters and one row. It returns at least one smooth
                equation for each parameter, as a vector, a list or a dict. Its Jacobian need not
                be symmetric.
            init: starting values, as any pytree. Its keys name the parameters.
            bounds: limits for the solver's steps, as in `Model`.

        Examples:
            Here `w` is an instrument for `x`.

            >>> def psi(theta, row):
            ...     residual = row["y"] - theta["a"] - theta["b"] * row["x"]
            ...     return [residual, residual * row["w"]]
            >>> Model.from_equations(psi, {"a": 0.0, "b": 0.0})
            Model.from_equations(psi)
        """
        return cls(psi, init, bounds=bounds, form="equations")

    @classmethod
    def from_objective(
        cls,
        f: Callable[[Any, Mapping[str, Array], Array], ArrayLike],
        init: object,
        *,
        bounds: Bounds | None = None,
        solver: "Solver | None" = None,
    ) -> "Model":
        """The parameters that minimise a smooth `f(theta, columns, weights)`, where rows interact.

        The weights add up to one, and every sum over rows must use them. Some rows do not count:
        their weights are about 1e-30. A row's influence is a derivative in its weight.

        Rows that do not count pad the arrays to a fixed shape. Their weights are not zero, so that
        a log of their sum stays finite. The order of the rows must not matter, and a sort must
        treat ties alike. That and the use of the weights are checked on 48 labelled rows.

        Args:
            f: a JAX function of the parameters, whole columns by name, and one weight a row. It
                returns one number.
            init: starting values, as any pytree. Its keys name the parameters.
            bounds: as in `Model`.
            solver: as in `Model`.

        Examples:
            This is Gini's mean difference.

            >>> def gini(theta, columns, weights):
            ...     gaps = jnp.abs(columns["y"][:, None] - columns["y"][None])
            ...     return (theta - weights @ gaps @ weights) ** 2
            >>> Model.from_objective(gini, 0.0)
            Model.from_objective(gini)
        """
        return cls(f, init, bounds=bounds, solver=solver, form="objective")

    def __post_init__(self) -> None:
        if not callable(self.loss):
            raise InputError("loss must be a function loss(theta, row); for a formula use mw.ols.")
        if self.form not in _OBJECTIVES:
            raise unknown_name("form", self.form, _OBJECTIVES)
        if self.form != "loss" and (self.smooth is False or self.curvature is not None):
            raise InputError("Only a per-row loss can have kinks, or a curvature of its own.")
        if self.solver not in (None, "newton", "lbfgs") and not hasattr(self.solver, "update"):
            raise InputError(
                f'solver must be "newton", "lbfgs" or an optax optimiser, not {self.solver!r}.'
            )
        if not np.isfinite(self.start).all():
            raise InputError("init must hold finite numbers.")
        self._limits()

    @cached_property
    def layout(self) -> Layout:
        """How the named parameters lie in one flat vector."""
        return Layout.of(self._init_tree)

    @property
    def _init_tree(self) -> object:
        return _with_vectors(self.init)

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names, in the order of `init`."""
        return self.layout.names

    @property
    def start(self) -> np.ndarray:
        """The starting values as one vector, in the order of `names`."""
        return self.layout.flatten(self._init_tree, "init")

    def __repr__(self) -> str:
        maker = "Model" if self.form == "loss" else f"Model.from_{self.form}"
        return f"{maker}({getattr(self.loss, '__name__', 'loss')})"

    def spec(self) -> dict[str, object]:
        """A description in plain JSON values, which leaves out the function itself."""
        limits = self._limits()
        return {
            "family": "custom",
            "names": list(self.names),
            "bounds": limits and [[str(value) for value in side] for side in limits],
            "smooth": self.smooth,
            "curvature": self.curvature is not None,
        } | ({} if self.form == "loss" else {"form": self.form})

    def _limits(self) -> tuple[tuple[float, ...], tuple[float, ...]] | None:
        """The lower and the upper bounds of the flat parameters, checked; or None."""
        if self.bounds is None:
            return None
        layout = self.layout
        limits = np.tile([[-np.inf], [np.inf]], len(layout.names))
        pairs = self.bounds.values() if isinstance(self.bounds, Mapping) else [self.bounds]
        if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
            raise InputError("bounds must be {name: (lower, upper)} or a pair (lower, upper).")
        for side in (0, 1):
            if isinstance(self.bounds, Mapping):
                for name, pair in self.bounds.items():
                    if pair[side] is not None:
                        limits[side, layout.positions(name)] = pair[side]
            elif (given := self.bounds[side]) is not None:
                limits[side] = given if np.isscalar(given) else layout.flatten(given, "A bound")
        if not (limits[0] < limits[1]).all():
            raise InputError("Each lower bound must be below its upper bound.")
        return tuple(limits[0].tolist()), tuple(limits[1].tolist())

    def columns(self, table: Table) -> list[str]:
        """The columns of `table` that the function reads."""
        return list(inspect_loss(self.loss, self.layout, table, self.form).columns)

    def encode(self, views: Views) -> Encoded:
        """The model on a table's rows, with its indices and its use of weights checked."""
        cheap, gold = (
            {name: views.table.numbers(v, f"Column {name!r}") for name, v in columns.items()}
            for columns in (views.cheap, views.gold)
        )
        encoded = self.unchecked(views.table, cheap, gold)
        _, loss, is_single = inspect_loss(self.loss, self.layout, views.table, self.form)
        written = replace(encoded, objective=encoded.objective.as_written())
        check_indices(loss, written, views)
        check_proxies(loss, written, views)
        if is_single:
            check_single_precision(encoded, views)
        if written.objective.rows_interact:
            check_weighting(encoded, views.labelled)
        refusal = encoded.refusal or stopped_gradient(loss, self.form, written, views.labelled)
        if isinstance(encoded.objective, Overidentified):
            refusal = refusal or repeated_equation(written, views.labelled)
        return replace(encoded, refusal=refusal)

    def unchecked(self, table: Table, cheap: Columns, gold: Columns) -> Encoded:
        """The model on these entries of a table, of which it reads only the shapes."""
        layout, limits, curvature = self.layout, self._limits(), None
        size = len(layout.names)
        _, loss, is_single = inspect_loss(self.loss, layout, table, self.form)
        if self.curvature is not None:
            columns = {name: doubles(8, *values.shape[1:]) for name, values in cheap.items()}
            flat = partial(_flat_curvature, self.curvature, layout)
            curvature = trace_any_length(flat, doubles(size), columns, doubles(8))
        lacking = shortfall(loss, self.form, size, cheap)
        refusal = lacking.gradient or (None if self.form == "loss" else lacking.curvature)
        if refusal and self.form == "objective":  # whose rows' values are derivatives already
            raise InputError(refusal)
        solver = self.solver or default_solver(size, limits is not None)
        start = self.start if limits is None else np.clip(self.start, *limits)
        kind: Callable[..., Objective] = _OBJECTIVES[self.form]
        if self.form == "equations" and _count_of_equations(loss, size, cheap) > size:
            kind = partial(Overidentified, start=tuple(start.tolist()))
        objective = kind(
            loss,
            size,
            smooth=self.smooth is not False and not lacking.curvature,
            bounds=limits,
            solver=solver if isinstance(solver, str) else OnParameters(solver, layout),
            curvature=curvature,
            rounding=loss.rounding,
            partly_smooth=not lacking.curvature,
        )
        undecided = self.smooth is None and objective.smooth and not loss.plainly_smooth
        notes = [SINGLE_PRECISION] * is_single + [BY_GRADIENTS] * bool(lacking.curvature)
        pick = partial(_pick, list(cheap))
        encoded = Encoded(objective, layout, start, cheap, gold, pick, undecided, notes=notes)
        return replace(encoded, refusal=refusal)


def _count_of_equations(psi: Callable[..., Array], size: int, columns: Columns) -> int:
    row = {name: doubles(*values.shape[1:]) for name, values in columns.items()}
    return len(jax.eval_shape(lambda *arguments: psi(*arguments), doubles(size), row))


def _with_vectors(tree: object) -> object:
    """A pytree with its lists of numbers as arrays. `jax.tree.map` would reorder a dict's keys."""
    if type(tree) is dict:
        return {key: _with_vectors(value) for key, value in tree.items()}
    return np.array(tree) if isinstance(tree, list) and all(map(np.isscalar, tree)) else tree


def _pick(names: list[str], columns: Columns) -> Columns:
    return {name: columns[name] for name in names}


def _flat_curvature(
    curvature: Callable[..., ArrayLike], layout: Layout, theta: Array, *data: object
) -> Array:
    """A user's `curvature` at the flat parameters, checked to be a (d, d) matrix."""
    matrix = jnp.asarray(curvature(layout.unflatten(theta), *data), float)
    if matrix.size != len(theta) ** 2:
        raise InputError(
            f"curvature must return a {len(theta)} × {len(theta)} matrix, not {matrix.shape}."
        )
    return matrix.reshape(len(theta), len(theta))
