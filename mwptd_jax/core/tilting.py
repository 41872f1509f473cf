"""The score test of whether some independent terms have a sum of zero on average.

Under that hypothesis the likeliest rate of a term e is 1 / (1 + λe) times the rate at which it
was seen, where λ solves Σ e / (1 + λe) = 0 (Owen 2001). Pearson's statistic between the two rates
is Σ x² / (1 + x) with x = λe, and that equals λΣe.

Terms lie along the last axis. Like `Terms`, this works on NumPy and on JAX arrays.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from jax import lax

from ..kernels.products import stored
from .rows import Values

State = TypeVar("State")
MOST_STEPS = 80
LAST_STEP = 1e-4  # of Newton's method, which leaves about its square
LARGEST_LOG = 20.0  # of Pearson's statistic; beyond it, a distance changes by rounding alone


class Tilting(NamedTuple):
    """At the distance δ, the terms are `observed` + δ `curvature`, and their sum is δ."""

    observed: Values
    curvature: Values
    counts: Values  # of each term
    rest: Values  # the variance of a further, normal term

    def statistic(self, distance: Values) -> Values:
        """The chi-squared statistic at a positive distance."""
        terms = self.observed + distance[..., None] * self.curvature
        here = self._replace(observed=terms)
        pearson = 0 * distance
        start = distance / here._variance()
        return here._statistic(here._multiplier(pearson, distance, start)[0], pearson)

    def pearson(self, total: Values, most: Values) -> Values:
        """Pearson's statistic for the terms as they are, with this sum, if λ is at most `most`."""
        start = total.__array_namespace__().minimum(total / self._variance(), most)
        return total * self._multiplier(0 * total, total, start, most)[0]

    def distance(self, statistic: Values) -> Values:
        """The distance at which the chi-squared statistic has this positive value.

        With Pearson's statistic t = λδ held fixed, x = λ observed + t curvature leaves one unknown.
        """
        xp = statistic.__array_namespace__()

        def improve(search: _Search) -> _Search:
            pearson = xp.exp(search.log)
            tilt, is_far = self._multiplier(pearson, 0 * pearson, pearson / search.distance)
            found = _either(is_far.any(), lambda: self._statistic(tilt, pearson), pearson)
            gap = statistic - xp.where(is_far, found, pearson)
            moved = search.log - search.last_log
            secant = (search.last_gap - gap) / xp.where(moved == 0, 1.0, moved)
            step = xp.minimum(gap / xp.where(secant > 0, secant, statistic - gap), 3.0)
            log = xp.clip(search.log + step, xp.log(statistic), LARGEST_LOG)
            going = search.going & (xp.abs(log - search.log) > LAST_STEP**2)
            distance = xp.where(search.going, pearson / tilt, search.distance)
            return _Search(xp.where(going, log, search.log), search.log, gap, distance, going)

        log, normal = xp.log(statistic), xp.sqrt(statistic * self._variance())
        return _repeat(improve, _Search(log, log, 0 * log, normal, normal > 0)).distance

    def _total(self, values: Values) -> Values:
        xp = values.__array_namespace__()
        return xp.sum(values * xp.broadcast_to(self.counts, values.shape), axis=-1)

    def _variance(self) -> Values:
        xp = self.observed.__array_namespace__()
        return xp.maximum(self._total(self.observed**2) + self.rest, 1e-200)

    def _excesses(self, tilt: Values, pearson: Values) -> Values:
        """x: by what share each term was seen more often than the hypothesis has it."""
        return tilt[..., None] * self.observed + pearson[..., None] * self.curvature

    def _statistic(self, tilt: Values, pearson: Values) -> Values:
        """Pearson's, but a term that was seen over twice as often counts by the logarithm.

        Otherwise one event would refute a rate that gives it in a sixth of all samples.
        """
        xp, x = tilt.__array_namespace__(), self._excesses(tilt, pearson)
        near, far = xp.clip(x, -1 + 1e-15, 1), xp.maximum(x, 1)
        return self._total(near**2 / (1 + near) + 1.5 * xp.log((1 + far) / 2)) + tilt**2 * self.rest

    def _multiplier(
        self, pearson: Values, distance: Values, start: Values, most: Values = np.inf
    ) -> tuple[Values, Values]:
        """The λ at which Pearson's statistic is `pearson` + λ `distance`, and whether an x > 1."""
        xp = start.__array_namespace__()

        def improve(root: _Root) -> _Root:
            tilt = root.tilt
            x = self._excesses(tilt, pearson)
            shrunk = stored(x / xp.maximum(1 + x, 1e-30))  # huge where no such rate exists
            found = self._total(x * shrunk) + tilt**2 * self.rest
            slope = self._total(self.observed * shrunk * (2 - shrunk)) + 2 * tilt * self.rest
            is_far = self._total(xp.maximum(shrunk - 0.5, 0)) > 0
            # The roots of both sides are nearly linear in λ.
            found, wanted = xp.sqrt(found + 1e-300), xp.sqrt(pearson + tilt * distance)
            slope = (slope / found - distance / wanted) / 2
            newton = tilt + (wanted - found) / xp.where(slope > 0, slope, np.inf)
            low = xp.where(found < wanted, tilt, root.low)
            high = xp.where(found < wanted, root.high, tilt)
            is_sound = (slope > 0) & (found < 2 * wanted) & (low <= newton) & (newton <= high)
            moved = xp.where(is_sound, newton, xp.minimum((low + high) / 2, 2 * tilt))
            moved = xp.minimum(moved, most)
            least = xp.where(is_sound, LAST_STEP / (1 + wanted**2), 1e-14) * tilt
            going = root.going & (xp.abs(moved - tilt) > least)
            tilt, is_far = xp.where(root.going, moved, tilt), xp.where(root.going, is_far, root.far)
            return _Root(tilt, low, high, is_far, going)

        root = _repeat(improve, _Root(start, 0 * start, start + np.inf, start < 0, start > 0))
        return root.tilt, root.far


class _Root(NamedTuple):
    tilt: Values
    low: Values
    high: Values
    far: Values
    going: Values


class _Search(NamedTuple):
    log: Values  # of Pearson's statistic
    last_log: Values
    last_gap: Values
    distance: Values
    going: Values


def _repeat(improve: Callable[[State], State], state: State) -> State:
    """Until no entry of the state's last field is true."""

    def unfinished(counted: tuple[Values, Values]) -> Values:
        return counted[1][-1].any() & (counted[0] < MOST_STEPS)

    counted: tuple[Values, Values] = 0, state
    if not isinstance(counted[1][-1], np.ndarray):
        return lax.while_loop(unfinished, lambda c: (c[0] + 1, improve(c[1])), counted)[1]
    with np.errstate(all="ignore"):
        while unfinished(counted):
            counted = counted[0] + 1, improve(counted[1])
    return counted[1]


def _either(condition: Values, compute: Callable[[], Values], otherwise: Values) -> Values:
    if isinstance(otherwise, np.ndarray):
        return compute() if condition else otherwise
    return lax.cond(condition, compute, lambda: otherwise)
