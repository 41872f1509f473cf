"""A survey's replicate weights, checked, as a frame."""

import numpy as np

from ..core.frames import ReplicatedSurvey
from ..errors import InputError
from ..formulas.coding import Doubt
from ..survey import Survey

MOST_RESCALED = 2.0  # times the survey's weights, that replicates may be on average
MOST_WITHIN_CLUSTERS = 0.05  # of the replicates' variation; rounding and calibration leave some
USUAL_SPREAD = 0.6, 2.5  # of a row's weight over the replicates, where a right scale gives 1


def replicated_frame(
    survey: Survey, weights: np.ndarray, replicates: np.ndarray, unit: np.ndarray
) -> tuple[ReplicatedSurvey, list[Doubt]]:
    """The frame of (replicates, rows) weights, and any doubt of its scale.

    `weights` are the survey's own, and `unit` numbers each row's sampling unit.
    """
    replicates = replicates * (weights > 0)
    level = replicates.mean() / weights.mean()
    if not 1 / MOST_RESCALED < level < MOST_RESCALED:
        raise InputError(
            f"The replicate weights average {level:.3g} times the survey's own. They must be whole "
            "weights on the same scale; if they are factors, multiply them by the survey's weights."
        )
    replicates = replicates / level  # which changes no replicate's estimate
    scales = np.broadcast_to(np.asarray(survey.scale), len(replicates)).copy()
    totals, own = np.bincount(unit, weights), np.array([np.bincount(unit, r) for r in replicates])
    factors = np.divide(own, totals, out=np.ones_like(own), where=totals > 0)

    def spread(around: np.ndarray) -> float:
        """The scaled variance of a typical row's factor about some others."""
        return scales @ ((replicates - around * weights) ** 2).sum(axis=1) / (weights @ weights)

    if (whole := spread(np.ones(1))) < 1e-12:
        raise InputError("The replicate weights all equal the survey's own, and show no variance.")
    if spread(factors[:, unit]) > MOST_WITHIN_CLUSTERS * whole:
        raise InputError(
            "Each cluster must lie within one primary unit, but the replicates weigh the rows of "
            "some clusters up and down apart."
        )
    counted = factors[:, totals > 0]
    rank = np.linalg.matrix_rank(counted @ counted.T, rtol=1e-10, hermitian=True)
    return ReplicatedSurvey(factors, scales, np.float64(rank)), _doubts_of_scale(survey, whole)


def _doubts_of_scale(survey: Survey, spread: float) -> list[Doubt]:
    if USUAL_SPREAD[0] < spread < USUAL_SPREAD[1]:
        return []
    effect = "narrow, unless much of the population was sampled" if spread < 1 else "wide"
    message = (
        f"With this scale, the replicates would give independent rows {spread:.2g} times their "
        f"variance, so the intervals are too {effect}. Check the scale in the survey's "
        "documentation."
    )
    return [Doubt(tuple(survey.columns), message)]
