"""Statuses in words."""

from typing import SupportsInt

import numpy as np

from ..core import Solution, Status
from ..errors import listed
from ..preparation.problem import Problem

LEAST_BLAME = 0.02  # of the largest; a smaller part in the failure is likely to be rounding


def explain(status: SupportsInt, solution: Solution, problem: Problem) -> str:
    """Why a minimisation failed, naming the parameters at fault."""
    blame = np.nan_to_num(np.asarray(solution.blame))
    terms = listed(np.array(problem.names, object)[blame >= LEAST_BLAME * blame.max()], 12)
    failure, remedies = Status(int(status)), problem.model.remedies
    return {
        Status.NOT_CONVERGED: f"the solver did not converge. {remedies.no_convergence}",
        Status.NOT_FINITE: "the loss or its derivatives are NaN or infinite",
        Status.SINGULAR: f"the terms {terms} are collinear (or the loss is not convex in them). "
        "Drop or combine some of them; centre any that lies far from zero",
        Status.IDLE_PARAMETER: f"no row informs {terms}: the term is always zero, or the loss "
        "does not curve in it",
        Status.SEPARATION: f"the loss keeps falling as {terms} run to infinity. This is "
        f"separation: {remedies.separation}",
        Status.TOO_FEW_LABELS: "there are no more labels than parameters",
    }.get(failure, failure.name.lower())
