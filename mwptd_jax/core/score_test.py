"""The one test behind calibrated intervals and p-values. docs/intervals.md derives it.

A hypothesis puts a quantity at some distance from its estimate. It stands if the terms that the
labels met allow it, or terms that no label met could explain it, or Student's t allows it.
Arrays lead with the side, (below, above), and work in NumPy and in JAX.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.products import stored
from .linalg import ratio
from .rows import Values
from .small_sample import MOST_LEVERAGE
from .terms import Terms
from .tilting import Tilting

# A curvature that falls exponentially can only undo so much, so its path ends in a tangent here.
LAST_BEND = -0.5
SIDES = np.array([[1.0], [-1.0]])


class ScoreTest(NamedTuple):
    met: Tilting
    unmet: Values  # (2, d) the size of a term that other gold values would give
    unmet_curvature: Values  # (2, d) its share of the curvature
    half_row: Values  # (d,) half of the step by which a finite population's count can move
    design_effect: Values  # (d,)
    student_error: Values  # (d,)
    freedom: Values  # (d,)
    bend: Values  # (2, d) the relative rate at which the curvature grows, toward each side

    @classmethod
    def of(cls, terms: Terms) -> "ScoreTest":
        xp, errors, counts = terms.paths.__array_namespace__(), terms.errors, terms.counts
        leverage = xp.clip(terms.leverage, 0, MOST_LEVERAGE)[None]
        rest, effect = xp.maximum(errors.rest.diagonal(), 0), terms.design_effect()
        observed = errors.observed
        if errors.tuned is not None:  # Ω is a regression slope, so a unit has leverage on it too
            on_tuning = ratio(errors.tuned**2, (errors.tuned**2 @ counts)[:, None])
            observed = stored(observed / xp.sqrt(1 - xp.minimum(on_tuning, MOST_LEVERAGE)))
        # A fit hides part of a label's error. The hypothesis restores this quantity's own part.
        restored = observed * xp.sqrt(xp.maximum((1 - terms.curvature) / (1 - leverage), 1))
        # A finite population shrinks every variance by 1 - 1 / W, as more and smaller terms would.
        undrawn = terms.undrawn[None]
        met = Tilting(
            stored(SIDES[..., None] * (restored * undrawn)[None]),
            stored(terms.curvature * undrawn**2)[None],
            ratio(counts, terms.undrawn**2),
            rest[None],
        )
        error = xp.sqrt(effect * (observed**2 / (1 - leverage) @ counts + rest))
        error = xp.where(terms.yes_or_no & xp.isinf(terms.design_freedom), 0.0, error)
        freedom = xp.minimum(terms.carriers() - 1, terms.design_freedom)
        unmet, unmet_curvature = unmet_terms(terms)
        unlabelled = terms.variance_shares() @ (counts * terms.undrawn**2)
        one_row = unmet.max(axis=0) * ratio(xp.maximum(1 - unlabelled, 0), xp.sqrt(unlabelled))
        return cls(
            met,
            unmet,
            unmet_curvature,
            xp.where(terms.yes_or_no, one_row / 2, 0.0),
            effect,
            error,
            xp.maximum(freedom, 1),
            -SIDES * terms.curvature_slope[None],
        )

    @classmethod
    def normal(cls, covariance: Values, freedom: Values) -> "ScoreTest":
        """Student's test alone."""
        xp, variance = covariance.__array_namespace__(), covariance.diagonal()
        none, zero = xp.zeros((2, len(variance), 0)), xp.zeros((2, len(variance)))
        met = Tilting(none, none[:1], xp.zeros(0), variance[None])
        error = xp.sqrt(variance)
        return cls(met, zero, zero, zero[0], 1 + zero[0], error, xp.maximum(freedom, 1), zero)

    def toward(self, is_above: np.ndarray) -> "ScoreTest":
        """With one side of each quantity."""

        def side(pair: Values) -> Values:
            return pair[is_above.astype(int), np.arange(len(is_above))][None]

        return self._replace(
            met=self.met._replace(observed=side(self.met.observed)),
            unmet=side(self.unmet),
            unmet_curvature=side(self.unmet_curvature),
            bend=side(self.bend),
        )

    def reach(self, normal: Values, student: Values) -> Values:
        """How far the truth may lie on each side, at these critical values."""
        xp = self.unmet.__array_namespace__()
        statistic = xp.broadcast_to(normal**2 * self.design_effect, self.unmet.shape)
        # Strata help only with the errors that were seen to differ between them.
        unhelped = xp.maximum(statistic, normal**2)
        unmet = unhelped * self.unmet / (1 + unhelped * self.unmet_curvature)
        linear = xp.maximum(self.met.distance(statistic), unmet) + self.half_row[None]
        rate = self.bend * linear
        tangent = xp.minimum(rate - LAST_BEND, 0) / (1 + LAST_BEND)
        bent = xp.log1p(xp.maximum(rate, LAST_BEND)) + tangent
        distance = linear * ratio(xp.abs(bent), xp.abs(rate), 1.0)
        return xp.maximum(distance, (student * self.student_error)[None])

    def deviates(self, distance: Values) -> tuple[Values, Values]:
        """The normal and Student critical values at which each part of `reach` is `distance`."""
        xp, bent = self.unmet.__array_namespace__(), self.bend * distance
        last = np.log1p(LAST_BEND)
        rate = xp.expm1(xp.clip(bent, last, 100)) + xp.minimum(bent - last, 0) * (1 + LAST_BEND)
        linear = distance * ratio(xp.abs(rate), xp.abs(bent), 1.0)
        linear, effect = xp.maximum(linear - self.half_row[None], 0), self.design_effect[None]
        unmet = ratio(linear, self.unmet - linear * self.unmet_curvature, np.inf)
        statistic = xp.minimum(self.met.statistic(linear) / effect, unmet / xp.maximum(effect, 1))
        return xp.sqrt(statistic), ratio(distance, self.student_error[None], np.inf)


def unmet_terms(terms: Terms) -> tuple[Values, Values]:
    """The typical size and curvature of the terms that oppose each side, over all gold values.

    Typical is the mean with weights e². The very largest would make every design as weak as its
    least likely row.
    """
    xp, undrawn = terms.paths.__array_namespace__(), terms.on_trials(terms.undrawn)[None, None]
    possible = terms.on_trials(terms.errors.observed)[None] + terms.changes * undrawn
    curvature = terms.on_trials(terms.curvature)[None]
    if terms.curvature_changes is not None:
        curvature = xp.maximum(curvature + terms.curvature_changes, 0)
    counts = terms.on_trials(terms.counts)[None, None]

    def sums(sizes: Values) -> list[Values]:
        squares = counts * sizes**2
        return [xp.sum(squares * each, axis=-1) for each in (1, sizes, curvature * undrawn)]

    totals = stored([sums(xp.maximum(sign * possible, 0)) for sign in (-1, 1)])
    squares, cubes, curvatures = xp.moveaxis(xp.asarray(totals).sum(axis=2), 1, 0)
    return ratio(cubes, squares), ratio(curvatures, squares)
