"""What a reader of a fit has to know: notes, and warnings that the interval may not hold."""

from collections.abc import Iterator

import numpy as np

from ..core import Estimate, ProxyFit, Status
from ..errors import listed
from ..formulas.terms import REDUCED
from ..models import FormulaModel
from ..models.families import OUTCOME
from ..results import Diagnostics
from ..results.estimates import critical_value
from .failures import explain
from .problem import Problem

RELIABLE_LABELS = 30
RARE_BELOW = 5
LEAST_SUPPORT = 2
COMFORTABLE_LABELS = 200
COMFORTABLE_SUPPORT = 15
TIED = (
    "The estimate falls on a heavily tied value, so the normal interval does not hold there. "
    "Estimate the share of rows at or below that value instead."
)


def notes(problem: Problem, result: Estimate, facts: Diagnostics) -> Iterator[str]:
    yield from problem.encoded.notes
    if facts.curvature == "gradient slope":
        yield "The curvature is the slope of the mean gradient across the sampling noise."
    if facts.control == "learned":
        yield "The control variate was learned from the cheap columns, cross-fitted."
    if facts.small_sample:
        yield "Intervals are corrected for leverage and degrees of freedom."
    elif facts.influence_form and facts.control == "proxy":
        yield "The paper's variance formula was unstable here, so its influence form is used."
    few = facts.effective_labels < max(COMFORTABLE_LABELS, 20 * problem.objective.size)
    if not facts.small_sample and (few or result.support.min() < COMFORTABLE_SUPPORT):
        yield "The effective number of labels is small: consider small_sample=True."


def warnings(
    problem: Problem, result: Estimate, proxy_fit: ProxyFit | None, facts: Diagnostics
) -> Iterator[str]:
    names, objective = np.array(problem.names), problem.objective
    if result.status == Status.ZERO_VARIANCE:
        yield (
            f"The labels show no variation: all {facts.labels} are the same, or the model fits "
            "them exactly. The zero-width interval is not valid. An outcome never seen in "
            f"{facts.effective_labels:.0f} labels can still have a rate of "
            f"{min(3 / facts.effective_labels, 1):.2g}."
        )
    elif facts.effective_labels < max(RELIABLE_LABELS, 3 * objective.size):
        yield (
            f"The interval is unreliable: it rests on {facts.labels} labels (in effect "
            f"{facts.effective_labels:.0f}), and the theory is for large samples."
        )
    elif rare := list(_rare_values(problem)):
        yield (
            f"Intervals that rest on a rare value are unreliable: {listed(rare)}. Label more such "
            "rows, or merge levels."
        )
    elif result.support.min() < LEAST_SUPPORT or _is_extreme_quantile(problem, facts):
        yield (
            "The interval is unreliable: a few labels decide it, as with outliers, rare errors of "
            "the proxy, or a quantile far in the tail."
        )
    if result.gold.tied:
        yield TIED
    reach = critical_value(0.025, result.freedom) * np.sqrt(np.abs(np.diag(result.covariance)))
    lower, upper = result.params - reach, result.params + reach
    if objective.bounds is not None:
        low, high = np.array(objective.bounds)
        near = (lower <= low) | (upper >= high) | (result.gold.params <= low)
        if (near := near | (result.gold.params >= high)).any():
            yield (
                f"The estimate or interval of {listed(names[near])} reaches a bound, where the "
                "normal approximation does not hold."
            )
    if _is_proportion(problem) and (lower[0] < 0 or upper[0] > 1):
        yield (
            "The estimate or interval of this proportion leaves [0, 1]. Use the logit model, "
            f'mw.logit("{names[0]} ~ 1"), and transform its interval.'
        )
    if proxy_fit is not None and facts.labels < facts.units and facts.tuning != "zero":
        yield from _proxy_warnings(problem, result, proxy_fit, facts)


def _rare_values(problem: Problem) -> Iterator[str]:
    """Indicators that hardly vary among the labels; a sandwich error is then far too small."""
    encoded, labelled = problem.encoded, np.flatnonzero(problem.views.labelled)
    for entry, values in (encoded.cheap | encoded.gold).items():
        if np.isin(values[labelled[:64]], (0, 1)).all():  # a quick look spares most columns
            known = values[labelled].reshape(len(labelled), -1)
            ones = known.sum(axis=0)
            fewest = np.minimum(ones, len(known) - ones)
            fewest = fewest[fewest > 0].min(initial=np.inf)
            if fewest < RARE_BELOW and np.isin(known, (0, 1)).all():
                name = "the outcome" if entry == OUTCOME else entry.removeprefix(REDUCED)
                yield f"one value of {name} has {fewest:.0f} labels"


def _is_extreme_quantile(problem: Problem, facts: Diagnostics) -> bool:
    model = problem.model
    if not (isinstance(model, FormulaModel) and model.family in ("quantile", "quantreg")):
        return False
    tail = 0.5 - abs((model.option or 0.5) - 0.5)
    return facts.labels * tail < RARE_BELOW * problem.objective.size


def _is_proportion(problem: Problem) -> bool:
    if getattr(problem.model, "family", None) != "mean":
        return False
    outcome = (problem.encoded.cheap | problem.encoded.gold)[OUTCOME]
    return bool(np.isin(outcome[problem.views.labelled], (0, 1)).all())


def _proxy_warnings(
    problem: Problem, result: Estimate, proxy_fit: ProxyFit, facts: Diagnostics
) -> Iterator[str]:
    encoded = problem.encoded
    if all(np.array_equal(values, encoded.cheap[entry]) for entry, values in encoded.gold.items()):
        yield (
            f"The proxy equals the gold value on all {facts.labels} labels, and the interval "
            f"assumes that it always does. It could still be wrong in "
            f"{min(3 / facts.effective_labels, 1):.2%} of rows."
        )


def proxy_notes(problem: Problem, result: Estimate, proxy_fit: ProxyFit | None) -> Iterator[str]:
    """Why the proxy was set aside, if it was."""
    if proxy_fit is None or result.labelled_proxy is None or result.omega.any():
        return
    for solution, rows in ((proxy_fit.solution, "all"), (result.labelled_proxy, "the labelled")):
        if solution.tied or solution.status != Status.OK:
            tied = "it falls on a heavily tied value"
            cause = tied if solution.tied else explain(solution.status, solution, problem.names)
            yield (
                f"The proxy was left out, as its fit to {rows} rows failed: "
                f'{cause.split(". ")[0]}. control="learned" does not need that fit.'
            )
            return
