"""How far the truth may lie from some estimates: the one source of their intervals and tests."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from ..core.intervals import Shape, Terms
from ..core.rows import Values
from ..errors import unknown_name
from . import calibrated
from .curves import Curve

INTERVALS = ("calibrated", "wald")
Function = Callable[[np.ndarray], np.ndarray]  # from (points, d) values to (points, m)


def checked_interval(interval: str) -> str:
    if interval not in INTERVALS:
        raise unknown_name("interval", interval, INTERVALS)
    return interval


class Uncertainty(Protocol):
    def quantiles(self, tail: float) -> np.ndarray:
        """The lower and the upper bounds that each leave `tail` beyond them."""

    def above(self, null: np.ndarray) -> np.ndarray:
        """By how many normal deviates each estimate lies above its null value."""

    def joint(self, null: np.ndarray) -> tuple[float, float]:
        """The chi-squared statistic against all the null values at once, and its p-value."""


def critical_value(tail: float, freedom: Values) -> np.ndarray:
    """The point with `tail` above it: Student's t, or normal for infinite degrees of freedom."""
    return np.where(np.isinf(freedom), -special.ndtri(tail), -special.stdtrit(freedom, tail))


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
    """Each quantity has a first-order expansion, and a curve from distances along it to values."""

    terms: Terms
    curves: tuple[Curve, ...]

    @classmethod
    def of(cls, values: np.ndarray, terms: Terms) -> "Calibrated":
        limits = np.asarray(terms.limits).T
        return cls(terms, tuple(Curve(v, *ends) for v, ends in zip(values, limits, strict=True)))

    @cached_property
    def shape(self) -> Shape:
        return Shape.of(self.terms)

    def quantiles(self, tail: float) -> np.ndarray:
        distances = calibrated.reach(self.shape, tail).T * np.array([-1, 1])
        return np.array([curve(d) for curve, d in zip(self.curves, distances, strict=True)]).T

    def _distances(self, null: np.ndarray) -> np.ndarray:
        return np.array([curve.inverse(v) for curve, v in zip(self.curves, null, strict=True)])

    def above(self, null: np.ndarray) -> np.ndarray:
        return _deviates(self.shape, self._distances(null))

    def joint(self, null: np.ndarray) -> tuple[float, float]:
        """It is the calibrated test of the combination that is farthest from its null value."""
        distances, count = self._distances(null), len(null)
        statistic = np.inf if distances.any() else 0.0
        if distances.any() and np.isfinite(distances).all():
            row = _solve(self.terms.covariance(), distances) if count > 1 else np.ones(1)
            shape = Shape.of(self.terms.combined(row[None]))
            statistic = float(_deviates(shape, row[None] @ distances)[0] ** 2)
        return statistic, float(special.chdtrc(count, statistic))

    def mapped(self, jacobian: np.ndarray, function: Function) -> "Calibrated":
        """Each new quantity is followed along the direction in which the truth most likely lies.

        So a monotone function of one quantity has the transformed ends of its interval.
        """
        terms, covariance = self.terms.combined(jacobian), self.terms.covariance()
        units = calibrated.reach(Shape.of(terms), special.ndtr(-1.0)).max(axis=0)
        centres, curves = np.array([curve(np.zeros(1))[0] for curve in self.curves]), []
        for number, (row, unit) in enumerate(zip(jacobian, units, strict=True)):
            direction = covariance @ row if row @ covariance @ row > 0 else row
            direction = direction / (row @ direction)
            distances, moving = Curve.grid(unit or 1.0), np.flatnonzero(row)
            points = np.tile(centres, (len(distances), 1))
            for k in moving:
                points[:, k] = self.curves[k](distances * direction[k])
            curves.append(Curve.through(distances, function(points)[:, number]))
        return Calibrated(terms, tuple(curves))


def _deviates(shape: Shape, distances: np.ndarray) -> np.ndarray:
    finite = np.isfinite(distances)
    below, above = calibrated.score(shape, np.tile(np.where(finite, abs(distances), 0), (2, 1)))
    return np.where(finite, np.where(distances < 0, below, -above), -distances)


def _solve(covariance: np.ndarray, vector: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.diag(covariance))
    return np.linalg.solve(covariance / np.outer(scale, scale), vector / scale) / scale
