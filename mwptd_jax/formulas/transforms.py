"""NumPy's and pandas' statistics and formulaic's stateful transforms, on a `Tape`."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import TypedDict

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS
from numpy.typing import ArrayLike

from .statistics import Tape


class Range(TypedDict):
    """A spline's range, as formulaic takes it."""

    lower_bound: float
    upper_bound: float
    extrapolation: str


def _mean(tape: Tape, x: np.ndarray) -> float:
    return tape.mean(x)


def _sum(tape: Tape, x: np.ndarray) -> float:
    return tape.population * tape.mean(np.where(np.isnan(x), 0.0, x))


def _var(tape: Tape, x: np.ndarray, *, ddof: float) -> float:
    return tape.variance(x, ddof)


def _std(tape: Tape, x: np.ndarray, *, ddof: float) -> float:
    return np.sqrt(tape.variance(x, ddof))


def _quantile(tape: Tape, x: np.ndarray, q: ArrayLike = 0.5) -> ArrayLike:
    levels = np.asarray(q, float)
    if not ((levels > 0) & (levels < 1)).all():
        return np.quantile(x, levels)  # an extreme, which is then refused like any other
    return np.reshape([tape.quantile(x, level) for level in levels.flat], levels.shape)[()]


def _percentile(tape: Tape, x: np.ndarray, q: ArrayLike) -> ArrayLike:
    return _quantile(tape, x, np.asarray(q, float) / 100)


STATISTICS: dict[str, Callable[..., object]] = {
    "mean": _mean,
    "average": _mean,
    "sum": _sum,
    "var": _var,
    "std": _std,
    "median": lambda tape, x: tape.quantile(x, 0.5),
    "quantile": _quantile,
    "percentile": _percentile,
}


def _scale(
    tape: Tape,
    x: np.ndarray,
    center: bool | float = True,
    scale: bool | float = True,
    ddof: float = 1,
) -> np.ndarray:
    x = x - (tape.mean(x) if center is True else center)
    if scale is True:
        return x / np.sqrt(tape.mean_square(x) * tape.correction(x, ddof))
    return x if scale is False else x / scale


def _standardize(
    tape: Tape,
    x: np.ndarray,
    center: bool | float = True,
    rescale: bool | float = True,
    ddof: float = 0,
) -> np.ndarray:
    return _scale(tape, x, center, rescale, ddof)


def _poly(tape: Tape, x: np.ndarray, degree: int = 1, raw: bool = False) -> FactorValues:
    """Polynomials that are orthonormal over the whole table, by the three-term recurrence."""
    if raw:
        return TRANSFORMS["poly"](x, degree, raw=True)
    x = x - tape.mean(x)
    before, last, norm, columns = np.ones(len(x)), x, 1.0, []
    for power in range(1, degree + 1):
        norm, earlier = tape.mean_square(last), norm
        columns.append(last / np.sqrt(tape.population * norm))
        if power < degree:
            middle = tape.mean(x * last**2 / norm)
            before, last = last, (x - middle) * last - norm / earlier * before
    names = tuple(str(power) for power in range(1, degree + 1))
    return FactorValues(np.column_stack(columns), column_names=names)


def _range(
    tape: Tape, x: np.ndarray, low: float | None, high: float | None, extrapolation: str
) -> Range:
    # Only the labels themselves must lie inside. For a proxy any value will do.
    is_lenient = extrapolation == "raise" and (tape.weights is None or bool(tape.shifts))
    return {
        "lower_bound": tape.extreme(x, np.min) if low is None else low,
        "upper_bound": tape.extreme(x, np.max) if high is None else high,
        "extrapolation": "clip" if is_lenient else extrapolation,
    }


def _knots(tape: Tape, x: np.ndarray, count: int, distinct: bool) -> list[float]:
    levels = np.linspace(0, 1, count + 2)[1:-1]
    return sorted(tape.quantile(x, level, distinct=distinct) for level in levels)


def _within(x: np.ndarray, bounds: Range) -> np.ndarray:
    return np.where((x >= bounds["lower_bound"]) & (x <= bounds["upper_bound"]), x, np.nan)


def _bs(
    tape: Tape,
    x: np.ndarray,
    df: int | None = None,
    knots: ArrayLike | None = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "raise",
) -> FactorValues:
    bounds = _range(tape, x, lower_bound, upper_bound, extrapolation)
    if df and knots is None and (count := df - degree - include_intercept) >= 0:
        is_cut = extrapolation not in ("raise", "extend")
        df, knots = None, _knots(tape, _within(x, bounds) if is_cut else x, count, False)
    return TRANSFORMS["bs"](x, df, knots, degree, include_intercept, **bounds)


def _cubic(
    cyclic: bool,
    tape: Tape,
    x: np.ndarray,
    df: int | None = None,
    knots: ArrayLike | None = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: str | ArrayLike | None = None,
    *,
    extrapolation: str = "extend",
) -> FactorValues:
    bounds = _range(tape, x, lower_bound, upper_bound, extrapolation)
    spline = partial(TRANSFORMS["cc" if cyclic else "cr"], x, **bounds)
    lost = 0 if constraints is None else len(np.atleast_2d(constraints))
    if df and knots is None and (count := df - 2 + lost + cyclic) >= 0:
        df, knots = None, _knots(tape, _within(x, bounds), count, True)
    if isinstance(constraints, str) and constraints == "center":
        constraints = np.array([[tape.mean(basis) for basis in spline(df, knots).values()]])
    return spline(df, knots, constraints=constraints)


STATEFUL: dict[str, Callable[..., object]] = {
    "center": lambda tape, x: _scale(tape, x, scale=False),
    "scale": _scale,
    "standardize": _standardize,
    "poly": _poly,
    "bs": _bs,
    "cr": partial(_cubic, False),
    "cs": partial(_cubic, False),
    "cc": partial(_cubic, True),
}


def taped_scope(tape: Tape) -> dict[str, object]:
    """The functions that take a formula's statistics from `tape`.

    A call that they do not cover runs as it was written, and so depends on the rows at hand.
    """

    def attempt(
        ours: Callable[..., object],
        otherwise: Callable[[], object],
        values: object,
        /,
        *args: object,
        **options: object,
    ) -> object:
        x = tape.column(values)
        try:
            inspect.signature(ours).bind(tape, x, *args, **options)
        except TypeError:
            x = None
        return otherwise() if x is None else ours(tape, x, *args, **options)

    def transform(name: str, values: object, /, *args: object, **options: object) -> object:
        original = partial(TRANSFORMS[name], values, *args, **options)
        return attempt(STATEFUL[name], original, values, *args, **options)

    def statistic(owner: object, name: str, /, *args: object, **options: object) -> object:
        original = partial(getattr(owner, name), *args, **options)
        values, *rest = args if owner is np else (owner, *args)
        name = name.removeprefix("nan")
        options.pop("axis", None)  # a column has only one
        if name in ("var", "std"):
            options.setdefault("ddof", int(isinstance(owner, pd.Series)))
        return attempt(STATISTICS[name], original, values, *rest, **options)

    return {name: partial(transform, name) for name in STATEFUL} | {"_statistic": statistic}
