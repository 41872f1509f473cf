"""`estimate`: the fit to labels in hand, as a pure function."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike

from ..arguments import between, is_off_scale
from ..core import Rows, Status
from ..core.analysis import Analysed, Analysis, ControlVariate, ProxyControl, fit_labels
from ..core.phases import Population, Sample
from ..core.rows import Columns
from ..core.score_test import Level
from ..core.solution import first_failure
from ..core.weaknesses import has_interval, unrepresented
from ..errors import InputError, unknown_name
from ..kernels.compiling import effort_for, for_any_device, program
from ..models import Model
from ..models.tracing import allowing_tracers, has_tracers
from ..preparation.options import Options
from ..results.uncertainty import level_of
from ..tables import Table
from .checks import LossChecks, checked_model
from .doubles import in_doubles

Result = TypeVar("Result")


class Estimated(NamedTuple):
    """A fit as JAX arrays, in the order of the model's `names`. If it failed, they hold NaN.

    Attributes:
        estimate: the parameters.
        se: their standard errors.
        lower: the lower end of each one's interval.
        upper: the upper end.
        covariance: of the estimates.
        omega: the tuning matrix.
        status: 0 if the fit holds, and otherwise the code of an `mw.core.Status`.
        warned: for each parameter, whether `fit` would warn that its interval may not hold.
    """

    estimate: Array
    se: Array
    lower: Array
    upper: Array
    covariance: Array
    omega: Array
    status: Array
    warned: Array


def reported(fit: Analysed, level: Level, is_calibrated: bool, *checks: Array) -> Estimated:
    """A fit's numbers. The first of the `checks` that failed, if any, gives its status."""
    result, terms, warned = fit
    status, covariance = result.status, (result.covariance + result.covariance.T) / 2
    errors = jnp.sqrt(jnp.maximum(jnp.diag(covariance), 0))
    if is_calibrated:
        status = jnp.where(has_interval(result, terms), jnp.int32(Status.OK), status)
        lower, upper = level.ends(terms, result.params)
    else:
        reach = level.student(result.freedom) * errors
        lower, upper = result.params - reach, result.params + reach
    status = first_failure(*((each != Status.OK, each) for each in (*checks, status)))
    # A factor, so that the derivatives of a failed fit are NaN too.
    factor = jnp.where(status == Status.OK, 1.0, jnp.nan)
    numbers = result.params, errors, lower, upper, covariance, result.omega
    return Estimated(*(factor * each for each in numbers), status, warned)  # type: ignore[call-arg]


def run(step: Callable[..., Result], is_open: bool, *arguments: object) -> Result:
    """A step's value: from our cache of programs, or else as a part of the user's."""
    if is_open or has_tracers(arguments):
        with allowing_tracers(), for_any_device():
            return in_doubles(lambda: step(*arguments))
    with jax.enable_x64(True), jax.core.eval_context():
        arrays: dict[str, object] = {"arguments": arguments}
        return program(_called, (("step", step),), effort_for(arrays), arrays)(**arrays)


def _called(step: Callable[..., Result], arguments: tuple[object, ...]) -> Result:
    return step(*arguments)


def as_array(values: Any, what: str) -> ArrayLike:
    """Numbers as they are if they are JAX's, and otherwise in NumPy's float64."""
    if has_tracers(values):
        return jnp.asarray(values)
    try:
        # A copy: JAX remembers an array that it has rounded to float32 for the user's own code.
        return np.array(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must hold numbers.") from None


def pure_options(tuning: Any, size: int, **others: Any) -> tuple[Options, ArrayLike | None]:
    """The options, checked; and the tuning if it is a matrix, which may be traced."""
    if isinstance(tuning, str):
        return Options(tuning=tuning, **others), None
    omega = as_array(tuning, "tuning")
    if np.size(omega) != size**2 or (np.ndim(omega) != 2 and size > 1):
        raise InputError(f"tuning must be a name, or a {size} × {size} matrix.")
    return Options(tuning=np.zeros((size, size)), **others), omega


def level_for(alpha: float) -> Level:
    if has_tracers(alpha):
        raise InputError("alpha must be a plain number. Under jax.jit, make it static.")
    return level_of(between(alpha, "alpha") / 2)


def estimate(
    model: Model,
    columns: Mapping[str, ArrayLike] | pd.DataFrame,
    proxies: Mapping[str, str] | None = None,
    weights: ArrayLike | str | None = None,
    tuning: str | ArrayLike = "diagonal",
    *,
    interval: str = "calibrated",
    alpha: float = 0.05,
    expensive: Sequence[str] | None = None,
    small_sample: bool = False,
) -> Estimated:
    """The estimate and intervals of `fit`, as a pure function for `jax.jit`, `vmap` and `grad`.

    The columns, the weights, a tuning matrix and whatever the loss closes over may all be traced.
    The rows are independent, and the control variate is the paper's. Failure is returned as
    `status`, and only a fault that shows without the data's values raises an error.

    Args:
        model: a `Model`.
        columns: arrays of numbers by name. Gold values are never read where the weight is 0.
        proxies: a dict from each gold column to its proxy's.
        weights: as in `fit`. By default, the rows with gold values are a simple random sample.
        tuning: as in `fit`.
        interval: "calibrated" or "wald".
        alpha: intervals are at level 1 - alpha. It cannot be traced.
        expensive: the gold columns, when there are no proxies. By default any column may be one,
            which can make calibrated intervals wider than those of `fit`.
        small_sample: as in `fit`.

    Status:
        Beside a solver's failures, there are `BAD_WEIGHTS` for weights that are negative, not
        finite or far from averaging 1; `KINKED` for a loss that needs `smooth=False`; and
        `FAULTY_LOSS` for one that indexes past an array's end, hides a slope with `stop_gradient`,
        or ignores an objective's weights. `fit` on the same data explains each. Unlike `fit`, this
        takes no special care of nearly collinear terms, and does not check that the labels look
        like a random sample.

    Derivatives:
        A smooth loss's results can be differentiated in forward and reverse mode. A row of weight
        0 stays unlabelled, so the derivative in its weight is 0.

    Precision:
        The work is done in float64 in any case. Under a transformation, the results are float32
        unless `jax_enable_x64` is on. Outside `jit`, a transformation traces again in each call.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> y = jnp.sin(jnp.arange(400.0))
        >>> columns, weights = {"y": y + 1, "guess": y}, jnp.tile(jnp.array([4.0, 0, 0, 0]), 100)
        >>> def shrunk(penalty):
        ...     model = Model(lambda m, row: (row["y"] - m) ** 2 + penalty * m**2, 0.0)
        ...     return estimate(model, columns, {"y": "guess"}, weights).estimate[0]
        >>> print(f"{jax.grad(shrunk)(1.0):.2f}")
        -0.25
    """
    model = checked_model(model, "mw.estimate", "mw.fit")
    shared = {"proxies": proxies, "expensive": expensive, "small_sample": small_sample}
    options, omega = pure_options(tuning, len(model.names), interval=interval, **shared)
    roles, level = options.roles, level_for(alpha)
    if roles.further:
        raise InputError("mw.estimate takes one proxy for each gold column. For more, use mw.fit.")
    if not isinstance(columns, Mapping | pd.DataFrame):
        raise InputError("columns must be a dict of arrays, or a DataFrame.")
    blank = Table({name: _blank(columns[name]) for name in columns})
    with jax.enable_x64(True), jax.core.eval_context(), allowing_tracers():
        roles.check_columns(blank)
        used = model.columns(blank)
        gold = [name for name in used if name in roles.expensive] if roles.expensive else used
        if not gold:
            raise InputError("The loss reads none of the expensive columns.")
        checks = LossChecks.of(model.unchecked(blank, {name: blank[name] for name in used}, {}))
    if isinstance(weights, str) and weights not in columns:
        raise unknown_name("column of weights", weights, columns)
    own = {name: _column(columns[name], f"Column {name!r}") for name in used}
    guessed = {
        n: _column(columns[p], f"Column {p!r}") for n, p in roles.proxies.items() if n in own
    }
    if weights is not None:
        weights = _column(columns[weights] if isinstance(weights, str) else weights, "weights")
    _check_shapes(own, guessed, weights)
    control = ProxyControl() if guessed else ControlVariate()
    name = options.tuning_for(list(model.names))[0]
    analysis = Analysis(control, name, options.small_sample, tuple(gold))
    step = _Estimator(checks, analysis, options.is_calibrated)
    return run(step, checks.is_open, own, guessed, weights, omega, level)


def _column(values: Any, what: str) -> Any:
    array: Any = as_array(values, what)
    return array[:, 0] if array.shape[1:] == (1,) else array


def _blank(values: Any) -> np.ndarray:
    """A few rows of zeros in a column's shape, on which the loss is inspected."""
    return np.zeros(
        (2, *(jnp.asarray(values).shape if has_tracers(values) else np.shape(values))[1:])
    )


def _check_shapes(own: Columns, guessed: Columns, weights: Any) -> None:
    shapes = {f"column {name!r}": values.shape for name, values in own.items()}
    lengths = {shape[:1] for shape in shapes.values()}
    if len(lengths) > 1 or () in lengths:
        raise InputError(
            f"The columns must be arrays of one length, but their shapes are {shapes}."
        )
    for name, values in guessed.items():
        if values.shape != own[name].shape:
            raise InputError(f"{name!r} has the shape {own[name].shape}, its proxy {values.shape}.")
    if weights is not None and weights.shape not in lengths:
        raise InputError(f"weights must hold one number a row, and has the shape {weights.shape}.")


@dataclass(frozen=True)
class _Estimator:
    """The static side of `estimate`."""

    checks: LossChecks
    analysis: Analysis
    is_calibrated: bool

    def __call__(
        self, own: Columns, guessed: Columns, given: Array | None, omega: Array | None, level: Level
    ) -> Estimated:
        own, guessed, given, omega = jax.tree.map(
            lambda values: jnp.asarray(values, float), (own, guessed, given, omega)
        )
        objective, count = self.checks.objective, Rows(own).length
        if given is None:
            is_known = jnp.ones(count, bool)
            for name in self.analysis.varied:
                is_known &= ~jnp.isnan(own[name]).reshape(count, -1).any(axis=1)
            given = is_known * count / jnp.maximum(is_known.sum(), 1)
        weights = jnp.where(given > 0, given, 0.0)
        # An unlabelled row's slot repeats a labelled one, so that the loss is finite there.
        slots = jnp.where(weights > 0, jnp.arange(count), jnp.argmax(weights > 0))
        gold = {name: own[name][slots] for name in self.analysis.varied}
        cheap = Rows(own | (guessed or gold))
        population = Population(Sample(cheap, jnp.zeros((count, 0))), gold)
        start, has_proxy = jnp.array(self.checks.start), bool(guessed)
        omega = None if omega is None else omega.reshape(len(start), len(start))
        result, terms, weaknesses, _ = fit_labels(
            objective, has_proxy, self.analysis, population, slots, weights, start, omega
        )
        alone = unrepresented(objective, cheap, weights, result.params, terms.paths)
        alone &= jnp.any(weights == 1)
        fit = Analysed(result, terms, weaknesses._replace(unrepresented=alone).any())
        is_bad = ~jnp.all(jnp.isfinite(given) & (given >= 0)) | is_off_scale(weights)
        gaps = [~jnp.isfinite(values).all() for values in cheap.columns.values()]
        status = first_failure(
            (~jnp.any(weights > 0), Status.TOO_FEW_LABELS),
            (is_bad, Status.BAD_WEIGHTS),
            (jnp.any(jnp.array(gaps)), Status.NOT_FINITE),
        )
        rows = population.gold_rows(slots).columns
        found = self.checks(rows, cheap.columns if has_proxy else None, weights)
        return reported(fit, level, self.is_calibrated, status, found)
