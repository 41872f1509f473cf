"""An estimate's error as a sum of independent terms, one for each unit.

These work on NumPy arrays as they do on JAX ones, so a fit's contrasts need no compiling.
"""

from typing import NamedTuple

import numpy as np

from .linalg import ratio
from .rows import Values

LEAST_SHOWN = 0.1
PRIOR_FREEDOM = 8  # the worth of knowing that a design effect is seldom below a third


class Errors(NamedTuple):
    """The part of `Terms` that depends on the control variate."""

    observed: Values  # (d, labels)
    rest: Values  # (d, d) the covariance that all other units add
    survey: Values | None = None  # (2, d, d) covariances by a survey's design, and without it
    tuned: Values | None = None  # (d, labels) (W - 1)Ωb, if these labels chose Ω
    profile: Values | None = None  # (2, d, steps) a kinked loss's deviates along `score_test.STEPS`

    def combined(self, rows: Values) -> "Errors":
        """The errors of the linear combinations in `rows`. A kinked loss's profile is dropped."""
        survey = None if self.survey is None else rows[None] @ self.survey @ rows.T[None]
        tuned = None if self.tuned is None else rows @ self.tuned
        return Errors(rows @ self.observed, rows @ self.rest @ rows.T, survey, tuned)


class Terms(NamedTuple):
    """The terms of d quantities: at the estimate, at a hypothesis, and with other gold values.

    At the hypothesis that a quantity lies δ below its estimate, a term is observed + δ curvature.
    """

    errors: Errors
    labels_only: Errors
    curvature: Values  # (d, labels) each unit's share of it
    changes: Values  # (values, d, trials) how a term would change with another gold value
    curvature_changes: Values | None  # the same for its curvature, in a ratio
    tried: Values | None  # (trials,) the unit of each trial, if there is not one for each unit
    counts: Values  # (labels,) how many units each term stands for; 0 in a spare slot
    shares: Values  # (labels,) W / N
    masses: Values  # (labels,) that, times any survey weight
    undrawn: Values  # (labels,) √(1 - 1 / W) in a finite population, and else 1
    leverage: Values  # (labels,)
    paths: Values  # (d, d) a hypothesis on quantity k moves the others along row k
    curvature_slope: Values  # (d,) the loss's third derivative over its second, along each path
    limits: Values  # (2, d) each quantity's range
    design_freedom: Values  # (d,) the degrees of freedom that a survey's primary units leave
    design_shown: Values  # (d,) the share of the variance between them that the fit does not hide
    yes_or_no: Values  # whether the variance follows from the mean, as that of 0 and 1 does
    kinked: Values

    def without_control(self) -> "Terms":
        """The terms of the labels-only estimate."""
        return self._replace(errors=self.labels_only)

    def design_effect(self) -> Values:
        """Each variance under a survey's design, over that for independent rows.

        Few primary units can show a small one by chance, so its logarithm is shrunk toward zero.
        """
        xp = self.paths.__array_namespace__()
        if self.errors.survey is None:
            return xp.ones(len(self.paths))
        by_design, independent = self.errors.survey.diagonal(axis1=1, axis2=2)
        # Within one primary unit nothing is shown, and the rows' own spread stands in.
        is_known = (by_design > 0) & (self.design_shown > LEAST_SHOWN)
        effect = xp.where(is_known, ratio(by_design, independent * self.design_shown, 1.0), 1.0)
        trust = 1 / (1 + PRIOR_FREEDOM / xp.maximum(self.design_freedom, 1))
        return xp.maximum(effect, effect**trust)

    def covariance(self) -> Values:
        """The covariance that the terms add up to, scaled by any survey's design effect."""
        observed = self.errors.observed
        independent = (observed * self.counts[None]) @ observed.T + self.errors.rest
        scale = self.design_effect() ** 0.5
        return independent * scale[:, None] * scale[None]

    def variance_shares(self) -> Values:
        """Each unit's share of each variance, if all their errors were alike."""
        parts = self.curvature * (self.masses * self.undrawn**2)[None]
        return ratio(parts, (parts @ self.counts)[:, None])

    def carriers(self) -> Values:
        """How many units, in effect, carry each variance (Bell and McCaffrey 2002)."""
        return ratio(1.0, self.variance_shares() ** 2 @ self.counts, np.inf)

    def on_trials(self, values: Values) -> Values:
        """Give each trial of a gold value its unit's value, along the last axis."""
        return values if self.tried is None else values[..., self.tried]

    def combined(self, rows: Values) -> "Terms":
        """The terms of linear combinations of the quantities."""
        xp, involved = self.paths.__array_namespace__(), rows != 0
        mix = rows**2 * self.paths.diagonal()[None]
        mix = ratio(mix, mix.sum(axis=1, keepdims=True))
        changes = rows[None] @ self.changes
        mapped = self._replace(
            errors=self.errors.combined(rows),
            labels_only=self.labels_only.combined(rows),
            changes=changes,
            paths=rows @ self.paths @ rows.T,
            limits=xp.tile(xp.asarray([[-np.inf], [np.inf]]), (1, len(rows))),
            design_freedom=xp.where(involved, self.design_freedom[None], np.inf).min(axis=1),
            design_shown=xp.where(involved, self.design_shown[None], 1.0).min(axis=1),
        )
        # A unit has no part in a combination in which its pulls on the parameters cancel.
        curvature = (mix @ self.curvature) * ratio(mapped._pulls(), rows**2 @ self._pulls(), 1.0)
        mapped = mapped._replace(curvature=ratio(curvature, (curvature @ self.counts)[:, None]))
        if self.curvature_changes is not None:
            mapped = mapped._replace(curvature_changes=mix[None] @ self.curvature_changes)
        # In a likelihood this slope equals the skewness of the gradients (Bartlett's identity), and
        # in least squares it is zero. The known slopes show which holds, and in what proportion.
        size, skewness = self.labels_only.observed**2 @ self.counts, self._skewness()
        factor = ratio(size @ (skewness * self.curvature_slope), size @ skewness**2)
        exact = ratio(rows, rows**2) @ self.curvature_slope
        single = involved.sum(axis=1) == 1
        return mapped._replace(curvature_slope=xp.where(single, exact, factor * mapped._skewness()))

    def _pulls(self) -> Values:
        """The variance of each unit's term over the gold values tried."""
        pulls = self.changes.var(axis=0)
        return pulls if self.tried is None else _sum_by(self.tried, pulls, len(self.counts))

    def _skewness(self) -> Values:
        cubes = ratio(self.labels_only.observed**3, self.shares[None] ** 2) @ self.counts
        return ratio(cubes, self.paths.diagonal() ** 2)


def _sum_by(index: Values, values: Values, count: int) -> Values:
    if isinstance(values, np.ndarray):
        return np.stack([np.bincount(index, row, count) for row in values])
    return values.__array_namespace__().zeros((len(values), count)).at[:, index].add(values)
