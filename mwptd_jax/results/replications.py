"""What a simulation's result keeps of its replications."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..core import Status
from ..core.rows import Values
from .uncertainty import critical_value

DESIGN, BASELINE = 0, 1  # the first two arms of a replication; other estimators follow
OURS = "mwptd"  # the design's own estimator, beside others


class Arm(NamedTuple):
    """An estimator beside the design's own."""

    name: str
    places: tuple[int, ...]  # of the parameters and quantities that it gives
    is_ours: bool  # it has the simulation's kind of interval; else Wald's, or one that it states


class Replicated(Protocol):
    """What a simulation keeps of its fits. All the arrays lead with the same axes."""

    @property
    def estimate(self) -> ArrayLike: ...
    @property
    def se(self) -> ArrayLike: ...
    @property
    def freedom(self) -> ArrayLike: ...
    @property
    def labels(self) -> ArrayLike: ...
    @property
    def status(self) -> ArrayLike: ...
    @property
    def ends(self) -> ArrayLike | None: ...  # of calibrated intervals, as (..., levels, 2, d)
    @property
    def warned(self) -> ArrayLike | None: ...
    @property
    def stated(self) -> ArrayLike | None: ...  # the ends that rivals gave, as (..., 2, d)
    @property
    def cost(self) -> ArrayLike | None: ...


def interval_ends(outcome: Replicated, tail: float, level: int = 0) -> np.ndarray:
    """The lower and upper ends of every fit: Wald's at `tail`, or the stored ones of a `level`."""
    if outcome.ends is not None:
        return np.moveaxis(np.asarray(outcome.ends)[..., level, :, :], -2, 0)
    return wald_ends(outcome.estimate, outcome.se, outcome.freedom, tail)


def wald_ends(estimate: Values, se: Values, freedom: Values, tail: float) -> np.ndarray:
    with np.errstate(all="ignore"):  # a failed fit may hold any numbers
        reach = critical_value(tail, freedom) * se
        return np.stack([estimate - reach, estimate + reach])


class Fits(NamedTuple):
    """All that a result keeps, as (replications, arms, ...). A failed fit's numbers are NaN."""

    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    labels: np.ndarray
    status: np.ndarray
    warned: np.ndarray | None = None
    freedom: np.ndarray | None = None  # if the intervals are Wald's
    cost: np.ndarray | None = None  # of the labels, if the design has costs

    @classmethod
    def of(cls, outcome: Replicated, alpha: float, arms: Sequence[Arm] = ()) -> "Fits":
        estimate, se, freedom = map(np.asarray, (outcome.estimate, outcome.se, outcome.freedom))
        ends, status = np.array(interval_ends(outcome, alpha / 2)), np.asarray(outcome.status)
        others = [number for number, arm in enumerate(arms, BASELINE + 1) if not arm.is_ours]
        if others:
            ends[:, :, others] = wald_ends(estimate, se, freedom, alpha / 2)[:, :, others]
        if outcome.stated is not None:
            stated = np.moveaxis(np.asarray(outcome.stated), -2, 0)
            ends = np.where(np.isnan(stated), ends, stated)
        is_known = (status == Status.OK)[..., None] & ~np.isnan(estimate)
        estimate, se, lower, upper = np.where(is_known, [estimate, se, *ends], np.nan)
        warned = None if outcome.warned is None else np.asarray(outcome.warned)
        kept = freedom if outcome.ends is None else None
        cost, labels = None if outcome.cost is None else np.asarray(outcome.cost), outcome.labels
        return cls(estimate, se, lower, upper, np.asarray(labels), status, warned, kept, cost)
