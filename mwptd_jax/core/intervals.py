"""An estimate's error as a sum of terms, and the few numbers of them that set an interval.

These work on NumPy arrays as they do on JAX ones, so a fit's contrasts need no compiling.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.products import stored
from .rows import Values

MOST_LEVERAGE = 0.9


class Terms(NamedTuple):
    """The error of d quantities as a sum of independent terms, one for each unit."""

    observed: Values  # (d, labels)
    labels_only: Values  # (d, labels) the terms without the control variate
    changes: Values  # (values, d, labels) how both would change with other gold values
    unlabelled: Values  # (d, d) the covariance that all other units add
    shares: Values  # (labels,) W / N
    leverage: Values  # (labels,)
    bread: Values  # (d, d)
    curvature_slope: Values  # (d,) the loss's third derivative over its second, in each quantity
    limits: Values  # (2, d) each quantity's range
    coarseness: Values  # 1 if the gold values are yes or no, and near 0 on a fine scale
    kinked: Values
    rest_of_labels_only: Values  # (d, d) as `unlabelled`, without the control variate
    freedom: Values  # the most degrees of freedom that the design allows
    rows_interact: Values

    def without_control(self) -> "Terms":
        return self._replace(observed=self.labels_only, unlabelled=self.rest_of_labels_only)

    def covariance(self) -> Values:
        return self.observed @ self.observed.T + self.unlabelled

    def combined(self, rows: Values) -> "Terms":
        """The terms of linear combinations of the quantities."""
        xp = self.observed.__array_namespace__()
        mapped = self._replace(
            observed=rows @ self.observed,
            labels_only=rows @ self.labels_only,
            changes=xp.einsum("qd,sdn->sqn", rows, self.changes),
            unlabelled=rows @ self.unlabelled @ rows.T,
            rest_of_labels_only=rows @ self.rest_of_labels_only @ rows.T,
            bread=rows @ self.bread @ rows.T,
            limits=xp.tile(xp.asarray([[-np.inf], [np.inf]]), (1, len(rows))),
        )
        # In a likelihood this slope equals the skewness of the gradients (Bartlett's identity), and
        # in least squares it is zero. The known slopes show which holds, and in what proportion.
        size = xp.sum(self.labels_only**2, axis=1)
        skewness = self._skewness()
        factor = _ratio(size @ (skewness * self.curvature_slope), size @ skewness**2)
        single = xp.sum(rows != 0, axis=1) == 1
        exact = _ratio(rows, rows**2) @ self.curvature_slope
        return mapped._replace(curvature_slope=xp.where(single, exact, factor * mapped._skewness()))

    def _skewness(self) -> Values:
        cubes = _ratio(self.labels_only**3, self.shares[None] ** 2).sum(axis=1)
        return _ratio(cubes, self.bread.diagonal() ** 2)


class Shape(NamedTuple):
    """What an interval depends on, for any level. Pairs are (below, above), but for `labels`."""

    variance: Values  # (2, d) of the negative terms, and of the positive ones
    size: Values  # (2, d) of the terms that carry those variances
    unseen: Values  # (2, d) the size of a term that other gold values would give
    limits: Values  # (2, d)
    labels: Values  # (2, d) how many, in effect, carry the variance; and how many the unseen terms
    rest: Values  # (d,) the variance from unlabelled units
    freedom: Values  # (d,) degrees of freedom of the variance
    curvature_slope: Values  # (d,)
    fineness: Values  # (d,) one less the coarseness

    @classmethod
    def of(cls, terms: Terms, counts: Values | None = None) -> "Shape":
        """`counts` says how many labels each term stands for, if not one."""
        xp = terms.observed.__array_namespace__()
        counts = xp.where(terms.shares > 0, 1.0, 0.0) if counts is None else counts
        # As in HC3: a label hides the part of its error that the fit follows.
        inflated = terms.observed / (1 - xp.clip(terms.leverage, 0, MOST_LEVERAGE))[None]
        possible = terms.observed[None] + terms.changes

        kept = (lambda arrays: arrays) if xp is np else stored

        def total(values: Values) -> Values:
            return xp.sum(values * xp.broadcast_to(counts, values.shape), axis=-1)

        def each_way(values: Values) -> tuple[Values, Values]:
            """Σe² and Σe³ / Σe² of the terms of each sign."""
            parts = [xp.maximum(sign * values, 0) for sign in (-1, 1)]
            sums = kept([[total(part**k) for part in parts] for k in (2, 3)])
            squares, cubes = xp.asarray(sums).sum(axis=2)
            return squares, _ratio(cubes, squares)

        # Bell and McCaffrey's (2002) count: it depends on the design, not on the errors seen.
        reach = (terms.changes.max(axis=0) - terms.changes.min(axis=0)) ** 2
        reach = reach * _ratio(1.0, reach.sum(axis=1, keepdims=True))
        labels = _ratio(total(reach) ** 2, total(reach**2))
        labels = xp.where(labels > 0, labels, counts.sum())
        variance, size = each_way(kept(inflated)[None])
        rest = xp.maximum(terms.unlabelled.diagonal(), 0)
        parts = inflated**2 * _ratio(1.0, variance.sum(axis=0) + rest)[:, None]
        carriers = 1 / xp.maximum(total(parts**2), 1e-12)
        # Where rows interact, another value can contradict the rest of its row, as the highest
        # risk does the longest survival. The few such rows would then set the count.
        counted = xp.where(terms.rows_interact, xp.maximum(labels, carriers), labels)
        # A kinked loss's curvature comes from the labels near the kink, about n^(2/3) of them.
        freedom = xp.where(terms.kinked, labels ** (2 / 3) / 2, counted - 1)
        return cls(
            variance,
            size,
            each_way(possible)[1],
            terms.limits,
            xp.stack([xp.maximum(labels, carriers), labels]),
            rest,
            xp.maximum(xp.minimum(freedom, terms.freedom), 1),
            terms.curvature_slope,
            xp.full(len(labels), 1 - terms.coarseness),
        )

    def packed(self) -> Values:
        """As one array of (14, d)."""
        xp = self.rest.__array_namespace__()
        return xp.concatenate([*self[:5], xp.stack(self[5:])])

    @classmethod
    def unpacked(cls, array: np.ndarray) -> "Shape":
        """From (14, ...)."""
        return cls(*np.split(array[:10], 5), *array[10:])


def _ratio(top: Values, bottom: Values) -> Values:
    xp = bottom.__array_namespace__()
    return xp.where(bottom > 0, top / xp.where(bottom > 0, bottom, 1.0), 0.0)
