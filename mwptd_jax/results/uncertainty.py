"""How far the truth may lie from some estimates: the one source of their intervals and tests."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from ..core.rows import Values
from ..core.score_test import (
    INVERSE_FREEDOM,
    Level,
    ScoreTest,
    deviate_at,
    step_covariance,
    steps_to,
)
from ..core.terms import Terms
from ..errors import unknown_name

# --------------------------------------------------------------------------------------------------
# A quantity's values at distances along its first-order expansion.
#
# A user's function is kept as a table of its values, since it may change after the call, and a
# result has to outlive it.

FARTHEST = 1500  # standard errors


class DistanceMap(Protocol):
    """A non-decreasing function from distances to values."""

    def __call__(self, distances: np.ndarray) -> np.ndarray: ...

    def inverse(self, value: float) -> float:
        """The least distance that gives `value`; infinite if none does."""


@dataclass(frozen=True, eq=False)
class Curve:
    """A `DistanceMap` within two limits: the centre plus the distance, or else a table's values."""

    centre: float
    low: float = -np.inf
    high: float = np.inf
    table: np.ndarray | None = None  # distances and values; the limits hold beyond it

    @staticmethod
    def radii(error: float, count: int) -> np.ndarray:
        """Distances from zero, which are close together near it."""
        return error * np.sinh(np.linspace(0, 1, count + 1) * np.arcsinh(FARTHEST))

    @classmethod
    def through(cls, radii: np.ndarray, values: np.ndarray) -> "Curve":
        """The extremes that (rays, radii) `values` reach on their way out from one centre."""
        centre = values[0, 0]
        with np.errstate(invalid="ignore"):
            gains = np.where(np.abs(values) < 1e150, values - centre, np.nan)
            growing = np.abs(gains[:, 1:-1]) > np.maximum(np.abs(gains[:, :-2]), radii[None, 1:-1])
            # Beyond a pole lie values of both signs, so neither side has a bound.
            pole = _first(np.pad((gains[:, 2:] * gains[:, 1:-1] < 0) & growing, ((0, 0), (2, 0))))
        # Where the function stops being finite, the side toward which it was going has none.
        ends = _first(np.isnan(gains))
        heading = gains[np.arange(len(gains)), ends - 1]
        parts, limits = [], []
        for sign in (-1, 1):
            count = min(pole.min(), ends[sign * heading >= 0].min(initial=len(radii)))
            reached = np.fmax.accumulate(np.fmax.reduce(sign * gains[:, :count], axis=0))
            parts.append(np.stack([sign * radii[:count], centre + sign * reached]))
            still_moving = count < len(radii) or reached[-1] != reached[-2]
            limits.append(sign * np.inf if still_moving else parts[-1][1, -1])
        return cls(centre, limits[0], limits[1], np.hstack([parts[0][:, :0:-1], parts[1]]))

    def __call__(self, distances: np.ndarray) -> np.ndarray:
        if self.table is None:
            values = np.clip(self.centre, self.low, self.high) + distances
        else:
            first, last = self.table[0, [0, -1]]
            values = self._interpolate(np.clip(distances, first, last))
            values = np.select([distances < first, distances > last], [-np.inf, np.inf], values)
        return np.clip(values, self.low, self.high)

    def inverse(self, value: float) -> float:
        centre = np.clip(self.centre, self.low, self.high)
        if not self.low <= value <= self.high:
            return np.copysign(np.inf, value - centre)
        if self.table is None or value == centre:
            return value - centre
        from scipy.optimize import brentq

        distances, values = self.table
        if not values[0] <= value <= values[-1]:
            return distances[0 if value < centre else -1]
        after = int(np.searchsorted(values, value, "left" if value > centre else "right"))
        bracket = distances[after - 1 : after + 1]
        return brentq(
            lambda d: self._interpolate(d) - value, *bracket, xtol=1e-13 * np.ptp(bracket)
        )

    @cached_property
    def _interpolate(self) -> Callable[[np.ndarray], np.ndarray]:
        from scipy.interpolate import PchipInterpolator  # slow to import, and seldom needed

        assert self.table is not None
        with np.errstate(all="ignore"):
            return PchipInterpolator(*self.table)


def _first(holds: np.ndarray) -> np.ndarray:
    """Where each row first holds; its length if it never does."""
    return np.where(holds.any(axis=1), holds.argmax(axis=1), holds.shape[1])


class Profile(NamedTuple):
    """A kinked loss's parameter: z standard errors lead to the value that its test rejects at z."""

    line: Curve
    error: float
    deviates: np.ndarray  # (2, steps) below and above

    def __call__(self, distances: np.ndarray) -> np.ndarray:
        if not self.error:
            return self.line(0 * distances)
        below, above = (steps_to(t, np.abs(distances) / self.error) for t in self.deviates)
        return self.line(np.where(distances > 0, above, -below) * self.error)

    def inverse(self, value: float) -> float:
        gap = self.line.inverse(value)
        if not (np.isfinite(gap) and self.error):
            return np.copysign(np.inf, gap) if gap else 0.0
        deviate = deviate_at(self.deviates[int(gap > 0)], abs(gap) / self.error)
        return np.copysign(deviate * self.error, gap)


# --------------------------------------------------------------------------------------------------
# Wald and calibrated intervals, behind one protocol.

INTERVALS = ("calibrated", "wald")
Function = Callable[[np.ndarray], np.ndarray]  # from (points, d) values to (points, m)
POINTS, RAYS, FEWEST_RADII = 4000, 48, 250  # at which a function of the parameters is evaluated
LEAST_TURN = 0.01  # radians; it changes an end by its square


def checked_interval(interval: str) -> str:
    if interval not in INTERVALS:
        raise unknown_name("interval", interval, INTERVALS)
    return interval


class Uncertainty(Protocol):
    """What gives some estimates their intervals and tests: `Wald` or `Calibrated`."""

    def quantiles(self, tail: float) -> np.ndarray:
        """The lower and the upper bounds that each leave `tail` beyond them."""

    def above(self, null: np.ndarray) -> np.ndarray:
        """By how many normal deviates each estimate lies above its null value."""

    def joint(self, null: np.ndarray) -> tuple[float, float]:
        """The chi-squared statistic against all the null values at once, and its p-value."""


def critical_value(tail: Values, freedom: Values) -> np.ndarray:
    """The point with `tail` above it: Student's t, or normal for infinite degrees of freedom."""
    return np.where(np.isinf(freedom), -special.ndtri(tail), -special.stdtrit(freedom, tail))


def level_of(tail: Values) -> Level:
    """The critical values for compiled code to find intervals that leave `tail` at each end."""
    with np.errstate(divide="ignore"):
        return Level(critical_value(np.asarray(tail)[..., None], 1 / INVERSE_FREEDOM))


class Wald(NamedTuple):
    """The paper's interval: the estimate plus and minus a multiple of its standard error."""

    values: np.ndarray
    covariance: np.ndarray
    freedom: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.diag(self.covariance), 0))

    def quantiles(self, tail: float) -> np.ndarray:
        reach = critical_value(tail, self.freedom) * self.errors
        return np.stack([self.values - reach, self.values + reach])

    def above(self, null: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            t = np.where(self.values != null, (self.values - null) / self.errors, 0.0)
        student = -np.sign(t) * special.ndtri(special.stdtr(self.freedom, -np.abs(t)))
        return np.where(np.isinf(self.freedom), t, student)

    def joint(self, null: np.ndarray) -> tuple[float, float]:
        gap, count, freedom = self.values - null, len(null), self.freedom.min()
        statistic = float(gap @ _solve(self.covariance, gap))
        if np.isinf(freedom):
            return statistic, float(special.chdtrc(count, statistic))
        return statistic, float(special.fdtrc(count, freedom, statistic / count))


@dataclass(frozen=True, eq=False)
class Calibrated:
    """The intervals and tests that come from inverting a score test.

    Each quantity has a first-order expansion, and a curve from distances along it to values.
    """

    terms: Terms
    curves: tuple[DistanceMap, ...]

    @classmethod
    def of(cls, values: np.ndarray, terms: Terms) -> "Calibrated":
        limits = np.asarray(terms.limits).T
        lines = tuple(Curve(v, *ends) for v, ends in zip(values, limits, strict=True))
        if (tables := terms.errors.profile) is None:
            return cls(terms, lines)
        units = np.sqrt(np.diag(step_covariance(terms)))
        return cls(terms, tuple(map(Profile, lines, units, tables.transpose(1, 0, 2))))

    @cached_property
    def test(self) -> ScoreTest:
        return _test_of(self.terms)

    def quantiles(self, tail: float) -> np.ndarray:
        distances = _reach(self.test, tail).T * np.array([-1, 1])
        return np.array([curve(d) for curve, d in zip(self.curves, distances, strict=True)]).T

    def chosen(self, places: np.ndarray) -> "Calibrated":
        """The uncertainty of the quantities at these places, with their ranges and their curves."""
        terms = self.terms.combined(np.eye(len(self.curves))[places])
        # A combination has to guess what a parameter knows of its own curvature.
        terms = terms._replace(
            curvature=self.terms.curvature[places], limits=np.asarray(self.terms.limits)[:, places]
        )
        return Calibrated(terms, tuple(self.curves[place] for place in places))

    def _distances(self, null: np.ndarray) -> np.ndarray:
        return np.array([curve.inverse(v) for curve, v in zip(self.curves, null, strict=True)])

    def above(self, null: np.ndarray) -> np.ndarray:
        return _deviates(self.test, self._distances(null))

    def joint(self, null: np.ndarray) -> tuple[float, float]:
        """The calibrated test of the combination that is farthest from its null value."""
        distances, count = self._distances(null), len(null)
        statistic = np.inf if distances.any() else 0.0
        if distances.any() and np.isfinite(distances).all():
            row = _solve(self.terms.covariance(), distances) if count > 1 else np.ones(1)
            test = _test_of(self.terms.combined(row[None])) if count > 1 else self.test
            statistic = float(_deviates(test, row[None] @ distances)[0] ** 2)
        return statistic, float(special.chdtrc(count, statistic))

    def mapped(self, jacobian: np.ndarray, function: Function) -> "Calibrated":
        """The uncertainty of a function: its range over the parameters that its test keeps.

        So a monotone function of one quantity has the transformed ends of its interval, and a ratio
        has Fieller's.
        """
        terms, covariance = self.terms.combined(jacobian), self.terms.covariance()
        units = _reach(_test_of(terms), special.ndtr(-1.0)).max(axis=0)
        centres, curves = np.array([curve(np.zeros(1))[0] for curve in self.curves]), []
        for number, (row, unit) in enumerate(zip(jacobian, units, strict=True)):

            def one(points: np.ndarray, number: int = number) -> np.ndarray:
                return function(points)[:, number]

            rays = _rays(one, centres, row, covariance)
            radii = Curve.radii(unit or 1.0, max(POINTS // len(rays), FEWEST_RADII))
            points = np.tile(centres, (len(rays) * len(radii), 1))
            for k in np.flatnonzero(row):
                points[:, k] = self.curves[k](np.outer(rays[:, k], radii).ravel())
            curves.append(Curve.through(radii, one(points).reshape(len(rays), -1)))
        return Calibrated(terms, tuple(curves))


def _rays(
    function: Function, centre: np.ndarray, slope: np.ndarray, covariance: np.ndarray
) -> np.ndarray:
    """Equally likely changes of the parameters, of which the first adds 1 to `slope` times them.

    They go round the plane in which the function's gradient turns, if it does.
    """
    variance, moving = slope @ covariance @ slope, np.flatnonzero(slope)
    ahead = covariance @ slope / variance if variance > 0 else slope / (slope @ slope)
    errors = np.sqrt(np.maximum(np.diag(covariance), 0))[moving]
    if len(moving) == 1 or not (variance > 0 and errors.all()):
        return np.stack([ahead, -ahead])
    steps, further = np.eye(len(slope))[moving] * errors[:, None] / 100, ahead * variance**0.5 / 100
    corners = [centre + i * further + j * steps for i in (1, -1) for j in (1, -1)]
    second = np.array([1, -1, -1, 1]) @ function(np.vstack(corners)).reshape(4, -1)
    turn = np.zeros(len(slope))
    turn[moving] = second / errors * 2500  # of the gradient, over one standard error
    aside = covariance @ turn - ahead * (slope @ covariance @ turn)
    if not LEAST_TURN**2 * variance < turn @ aside < np.inf:
        return np.stack([ahead, -ahead])
    angles = np.linspace(0, 2 * np.pi, RAYS, endpoint=False)[:, None]
    return np.cos(angles) * ahead + np.sin(angles) * aside / np.sqrt(variance * (turn @ aside))


def _test_of(terms: Terms) -> ScoreTest:
    """The score test of these terms. A kinked loss's is normal, as its curves hold the rest."""
    if terms.kinked:
        return ScoreTest.normal(step_covariance(terms), terms.design_freedom)
    return ScoreTest.of(terms)


def _reach(test: ScoreTest, tail: float) -> np.ndarray:
    """How far the truth may lie on each side, leaving `tail` beyond."""
    if tail >= 0.5:
        return -_reach(test, 1 - tail)[::-1] if tail > 0.5 else 0 * test.unmet
    return test.reach(-special.ndtri(tail), critical_value(tail, test.freedom))


def _deviates(test: ScoreTest, distances: np.ndarray) -> np.ndarray:
    """The signed normal deviates of hypotheses at these distances above the estimates."""
    finite = np.isfinite(distances)
    tested = test.toward(distances > 0)
    (normal,), (student,) = tested.deviates(np.where(finite, abs(distances), 0)[None])
    student = np.where(
        np.isinf(test.freedom), student, -special.ndtri(special.stdtr(test.freedom, -student))
    )
    return np.where(finite, -np.sign(distances) * np.minimum(normal, student), -distances)


def _solve(covariance: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Solve a linear system in a covariance matrix, scaled first to its correlations."""
    scale = np.sqrt(np.diag(covariance))
    return np.linalg.solve(covariance / np.outer(scale, scale), vector / scale) / scale
