"""Statistics and stateful transforms of gold columns, estimated from weighted labels."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypedDict

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS
from numpy.typing import ArrayLike

# --------------------------------------------------------------------------------------------------
# Statistics of gold columns: estimated from weighted labels, frozen, and replayed on other rows.
#
# Every statistic that a formula can take is built from means, mean squares and quantiles.

# A statistic is moved by so many standard errors to find its effect. A quantile is mostly a
# threshold, whose effect shows only in the rows that it passes.
MEAN_REACH, QUANTILE_REACH = 1.0, 2.0


class Estimated(NamedTuple):
    """The statistics behind one entry of the rows, by their number on the tape."""

    influences: dict[int, np.ndarray]  # on the labelled rows
    proxy_influences: dict[int, np.ndarray]  # on all rows, if a proxy stands in
    steps: dict[int, float]
    shifted: Callable[[Mapping[int, float]], np.ndarray]  # the entry, on the labelled rows


@dataclass
class Tape:
    """The statistics that one evaluation of a factor takes, in the order in which it asks.

    With `weights` they are estimated from `rows`; without, `values` are replayed. Each one's
    influence holds those before it fixed, so a statistic's effect on later ones shows only when
    it is shifted and they are estimated again.
    """

    rows: pd.Index
    population: int  # the rows of the whole table
    weights: np.ndarray | None = None
    values: list[float] = field(default_factory=list)
    shifts: Mapping[int, float] = field(default_factory=dict)
    influences: dict[int, np.ndarray] = field(default_factory=dict)
    steps: dict[int, float] = field(default_factory=dict)
    extremes: list[float] = field(default_factory=list)  # the labels' own, taken as bounds
    _asked: int = 0

    def replay(self, rows: pd.Index) -> "Tape":
        """A tape that gives these other rows the statistics that this one estimated."""
        return Tape(rows, self.population, values=self.values)

    def shifted(self, shifts: Mapping[int, float]) -> "Tape":
        """A tape that estimates the statistics again, with those in `shifts` moved."""
        return Tape(self.rows, self.population, self.weights, shifts=shifts)

    def column(self, values: object) -> np.ndarray | None:
        """One number a row, NaN for rows that a selection left out; None for anything else."""
        if isinstance(values, pd.Series) and values.dtype.kind in "biuf":
            values = values.astype(float).reindex(self.rows).to_numpy()
        if not isinstance(values, np.ndarray) or values.shape != (len(self.rows),):
            return None
        return values.astype(float) if values.dtype.kind in "biuf" else None

    def mean(self, x: np.ndarray) -> float:
        value = self._take(x, lambda x, w, shift: np.average(x, weights=w) + shift)
        self._record(x, x - value, MEAN_REACH)
        return value

    def mean_square(self, x: np.ndarray) -> float:
        """The mean of the squares. It is shifted on the log scale, where it stays positive."""
        value = self._take(x, lambda x, w, shift: np.average(x**2, weights=w) * np.exp(shift))
        self._record(x, x**2 / value - 1 if value else 0 * x, MEAN_REACH)
        return value

    def variance(self, x: np.ndarray, ddof: float) -> float:
        return self.mean_square(x - self.mean(x)) * self.correction(x, ddof)

    def correction(self, x: np.ndarray, ddof: float) -> float:
        """Bessel's correction of a variance, for the effective number of labels."""
        return self._take(x, lambda _, w, __: 1 / (1 - ddof * (w @ w) / w.sum() ** 2))

    def quantile(self, x: np.ndarray, level: float, *, distinct: bool = False) -> float:
        """A weighted quantile. It is shifted by its level, so that no density is needed."""

        def estimate(x: np.ndarray, w: np.ndarray, shift: float) -> float:
            if distinct:
                x, place = np.unique(x, return_inverse=True)
                w = np.bincount(place, w) / np.bincount(place)
            return _weighted_quantile(x, w, level + shift)

        value = self._take(x, estimate)
        # The shifted level has to stay between 0 and 1.
        self._record(x, level - (x <= value), QUANTILE_REACH, 0.9 * min(level, 1 - level))
        return value

    def extreme(self, x: np.ndarray, which: Callable[[np.ndarray], float]) -> float:
        """The smallest or largest label, which estimates nothing and counts as a constant."""
        self.extremes.append(self._take(x, lambda x, *_: which(x)))
        return self.extremes[-1]

    def _take(
        self, x: np.ndarray, estimate: Callable[[np.ndarray, np.ndarray, float], float]
    ) -> float:
        """The next statistic: estimated from the values, their weights and a shift, or replayed."""
        if self.weights is not None:
            present, shift = np.isfinite(x), self.shifts.get(self._asked, 0.0)
            value = estimate(x[present], self.weights[present], shift) if present.any() else np.nan
            self.values.append(np.float64(value))
        self._asked += 1
        return self.values[self._asked - 1]

    def _record(
        self, x: np.ndarray, effect: np.ndarray, reach: float, most: float = np.inf
    ) -> None:
        """Keep the last statistic's influence function, centred, and its step."""
        weights = np.ones(len(x)) if self.weights is None else self.weights
        present = np.isfinite(x) & np.isfinite(effect)
        influence = np.zeros(len(x))
        if present.any():
            influence[present] = effect[present] - np.average(
                effect[present], weights=weights[present]
            )
            influence *= weights.sum() / weights[present].sum()
        self.influences[self._asked - 1] = influence
        error = np.linalg.norm(weights * influence) / weights.sum()
        self.steps[self._asked - 1] = min(reach * float(error), most)


def _weighted_quantile(x: np.ndarray, weights: np.ndarray, level: float) -> float:
    """A quantile of weighted values. With equal weights it is NumPy's default one."""
    if np.ptp(weights) == 0:
        return float(np.quantile(x, level))
    order = np.lexsort((weights, x))
    middles = np.cumsum(weights[order]) - weights[order] / 2
    return float(np.interp(middles[0] + level * (middles[-1] - middles[0]), middles, x[order]))


# --------------------------------------------------------------------------------------------------
# NumPy's and pandas' statistics and formulaic's stateful transforms, on a `Tape`.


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
    """A spline's range: the bounds that were given, or else the most extreme labels."""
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
    """formulaic's B-spline basis, with its range and knots taken from the tape."""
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
    """formulaic's natural or cyclic cubic spline, with its statistics taken from the tape."""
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
