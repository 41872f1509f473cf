"""Fit each replicate of a survey that is labelled in full, as those who publish surveys do.

With fewer labels, half of them would often leave no fit, so the first order has to serve.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core import Objective, Rows, Status, minimise
from ..core.frames import ReplicatedSurvey
from ..kernels.compiling import compiled
from ..preparation.problem import Problem
from .estimation import Fitted

FIRST_ORDER = "Some replicates have no fit of their own, so all are taken to first order."


@compiled("objective")
def _refits(objective: Objective, rows: Rows, factors: Array, theta: Array) -> tuple[Array, Array]:
    """Each replicate's parameters, and whether all were found."""
    fits = lax.map(lambda own: minimise(objective, rows, own / rows.units, theta), factors)
    return fits.params, jnp.all(fits.status == Status.OK)


def with_refitted_replicates(
    problem: Problem, fitted: Fitted, weights: np.ndarray
) -> tuple[Fitted, list[str]]:
    """The fit with the covariance of its replicates' own fits if they can have any, and notes."""
    frame, objective, terms = problem.phases.frame, problem.objective, fitted.terms
    # The jackknife of a quantile does not converge, whereas its first order does.
    if not (isinstance(frame, ReplicatedSurvey) and objective.smooth and np.all(weights == 1)):
        return fitted, []
    if objective.rows_interact and (frame.factors < 0).any():
        return fitted, [FIRST_ORDER]
    rows = problem.units.rows(problem.encoded.cheap | problem.encoded.gold)
    theta = fitted.estimate.gold.params
    params, are_found = _refits(objective, rows, frame.factors, theta)
    if not are_found:
        return fitted, [FIRST_ORDER]
    deviations = params - theta
    covariance = (deviations.T * frame.scales) @ deviations
    assert terms is not None and terms.errors.survey is not None
    both = np.stack([covariance, terms.errors.survey[1]])
    return fitted._replace(
        estimate=fitted.estimate._replace(covariance=covariance, gold_covariance=covariance),
        terms=terms._replace(
            errors=terms.errors._replace(survey=both),
            labels_only=terms.labels_only._replace(survey=both),
        ),
    ), []
