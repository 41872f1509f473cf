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
    failure = Status(int(status))
    return {
        Status.NOT_CONVERGED: "the solver did not converge. Try an init nearer the answer, and "
        "check that the loss has a minimum; if it has kinks, pass smooth=False",
        Status.NOT_FINITE: "the loss or its derivatives are NaN or infinite",
        Status.SINGULAR: f"the terms {terms} are collinear (or the loss is not convex in them). "
        "Drop or combine some of them; centre any that lies far from zero",
        Status.IDLE_PARAMETER: f"no row informs {terms}: the term is always zero, or the loss "
        "does not curve in it",
        Status.SEPARATION: f"the loss keeps falling as {terms} run to infinity. This is "
        f"separation: {_separation(problem)}",
        Status.TOO_FEW_LABELS: "there are no more labels than parameters",
    }.get(failure, failure.name.lower())


def _separation(problem: Problem) -> str:
    """What it means for this model, and the remedies that the model has."""
    family, remedy = problem.model.spec()["family"], "Label more rows, or simplify the model"
    if family in ("cox", "poisson"):
        return f"some level of these terms has no event, or all of them. {remedy}"
    cause = "these terms predict the outcome perfectly, or all labels are the same"
    if family in ("mnlogit", "ologit", "bradley_terry"):
        return f"{cause}. {remedy}"
    firth = "For a logistic model, use Firth's correction, as in mw.logit(formula, firth=True)"
    return f"{cause}. {firth}; or {remedy.lower()}"
