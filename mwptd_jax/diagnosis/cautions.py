"""What a reader of a fit has to know: notes, and warnings that the interval may not hold."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..core import Estimate, ProxyFit, Status
from ..core.intervals import Terms
from ..errors import listed
from ..formulas.terms import REDUCED
from ..models.families import OUTCOME
from ..preparation.imputers import gold_entries
from ..preparation.problem import Problem
from ..results import Diagnostics
from ..results.uncertainty import critical_value
from .failures import explain

RELIABLE_LABELS = 30
RARE_BELOW = 5
LEAST_SUPPORT = 2
COMFORTABLE_LABELS = 200
COMFORTABLE_SUPPORT = 15
ROUNDING = 1e-12
TIED = (
    "The estimate falls on a heavily tied value, so the normal interval does not hold there. "
    "Estimate the share of rows at or below that value instead."
)


class IntervalTerms(NamedTuple):
    """The terms behind a fit's intervals."""

    units: np.ndarray  # the unit of each term
    terms: Terms
    calibrated: bool


def reliable_labels(parameters: int) -> int:
    """The effective number of labels from which an interval can be trusted."""
    return max(RELIABLE_LABELS, 3 * parameters)


def notes(
    problem: Problem, result: Estimate, facts: Diagnostics, calibrated: bool
) -> Iterator[str]:
    yield from problem.encoded.notes
    if facts.curvature == "gradient slope":
        yield "The curvature is the slope of the mean gradient across the sampling noise."
    if facts.control == "learned":
        yield "The control variate was learned from the cheap columns, cross-fitted."
    if facts.small_sample:
        yield "Standard errors are corrected for leverage, and intervals for few labels."
    elif facts.influence_form and facts.control == "proxy":
        yield "The paper's variance formula was unstable here, so its influence form is used."
    few = facts.effective_labels < max(COMFORTABLE_LABELS, 20 * problem.objective.size)
    few |= bool(result.support.min() < COMFORTABLE_SUPPORT)
    if few and not (calibrated or facts.small_sample):
        yield 'The effective number of labels is small: consider interval="calibrated".'


def warnings(
    problem: Problem, result: Estimate, facts: Diagnostics, evidence: IntervalTerms
) -> Iterator[str]:
    names, objective, terms = np.array(problem.names), problem.objective, evidence.terms
    # A calibrated interval allows for values that no label has met, if it can tell what they are.
    allowed_for = evidence.calibrated and bool(terms.changes.any())
    # The interval of a proportion holds however rare its events or its proxy's errors are.
    are_proportions = allowed_for and terms.coarseness == 1 and np.all(terms.limits[1] == 1)
    if result.status == Status.ZERO_VARIANCE:
        yield _without_variation(names, result, facts, evidence)
    elif facts.effective_labels < reliable_labels(objective.size):
        yield (
            f"The interval is unreliable: it rests on {facts.labels} labels (in effect "
            f"{facts.effective_labels:.0f}), and the theory is for large samples."
        )
    elif are_proportions and np.array_equal(terms.limits, [[0], [1]]):
        pass
    elif rare := list(_rare_values(problem)):
        yield (
            f"Intervals that rest on a rare value are unreliable: {listed(rare)}. Label more such "
            "rows, or merge levels."
        )
    elif result.support.min() < LEAST_SUPPORT and not (are_proportions and objective.ranges):
        yield (
            "The interval is unreliable: a few labels decide it, as with outliers or rare errors "
            f"of the proxy. Check the labels of rows {_deciding_rows(problem, result, evidence)}."
        )
    elif _is_extreme_quantile(problem, facts):
        yield "The interval is unreliable: a few labels decide a quantile so far in the tail."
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
    if evidence.calibrated:
        lower = upper = result.params
    if objective.ranges is not None:
        low, high = np.array(objective.ranges)
        if (outside := (lower < low - ROUNDING) | (upper > high + ROUNDING)).any():
            advice = "Label more rows." if evidence.calibrated else 'Use interval="calibrated".'
            yield f"The estimate or interval of {listed(names[outside])} leaves its range. {advice}"
    elif _is_proportion(problem) and (lower[0] < 0 or upper[0] > 1):
        yield (
            "The estimate or interval of this proportion leaves [0, 1]. Use the logit model, "
            f'mw.logit("{names[0]} ~ 1"), and transform its interval.'
        )
    if facts.labels < facts.units and facts.tuning != "zero" and _proxy_was_never_wrong(problem):
        chance = f"{min(3 / facts.effective_labels, 1):.2%} of rows"
        yield f"The proxy equals the gold value on all {facts.labels} labels, and the " + (
            f"standard error assumes that it always does. It could still be wrong in {chance}, "
            "which the interval allows for."
            if allowed_for
            else f"interval assumes that it always does. It could still be wrong in {chance}."
        )


def _without_variation(
    names: np.ndarray, result: Estimate, facts: Diagnostics, evidence: IntervalTerms
) -> str:
    still = np.diag(result.gold_covariance) <= 1e-28 * result.gold.params**2
    what = "The zero-width interval is not valid"
    if (
        evidence.calibrated
        and (np.abs(evidence.terms.changes[:, still]) > 1e-20).any(axis=(0, 2)).all()
    ):
        what = "The standard error of zero is not valid, so the interval does not use it"
    if not still.all():
        return f"The labels behind {listed(names[still], 12)} show no variation. {what}."
    return (
        f"The labels show no variation: all {facts.labels} are the same, or the model fits "
        f"them exactly. {what}. An outcome never seen in {facts.effective_labels:.0f} labels "
        f"can still have a rate of {min(3 / facts.effective_labels, 1):.2g}."
    )


def _deciding_rows(problem: Problem, result: Estimate, evidence: IntervalTerms) -> str:
    """The ids of the units that each carry a tenth of the least supported variance."""
    squares = evidence.terms.observed[np.argmin(result.support)] ** 2
    deciding = np.zeros(len(problem.units), bool)
    deciding[evidence.units[squares >= min(squares.sum() / 10, squares.max())]] = True
    return problem.views.table.rows(problem.units.to_rows(deciding))


def _rare_values(problem: Problem) -> Iterator[str]:
    """Indicators that hardly vary among the labels; a sandwich error is then far too small."""
    encoded, labelled = problem.encoded, np.flatnonzero(problem.views.labelled)
    for entry, values in (encoded.cheap | encoded.gold).items():
        if entry in encoded.bookkeeping:
            continue
        if np.isin(values[labelled[:64]], (0, 1)).all():  # a quick look spares most columns
            known = values[labelled].reshape(len(labelled), -1)
            ones = known.sum(axis=0)
            fewest = np.minimum(ones, len(known) - ones)
            fewest = fewest[fewest > 0].min(initial=np.inf)
            if fewest < RARE_BELOW and np.isin(known, (0, 1)).all():
                name = "the outcome" if entry == OUTCOME else entry.removeprefix(REDUCED)
                yield f"one value of {name} has {fewest:.0f} labels"


def _is_extreme_quantile(problem: Problem, facts: Diagnostics) -> bool:
    level = problem.model.quantile_level
    enough = RARE_BELOW * problem.objective.size
    return level is not None and facts.labels * min(level, 1 - level) < enough


def _is_proportion(problem: Problem) -> bool:
    if problem.model.spec()["family"] != "mean" or problem.objective.size > 1:
        return False
    outcome = (problem.encoded.cheap | problem.encoded.gold)[OUTCOME]
    return bool(np.isin(outcome[problem.views.labelled], (0, 1)).all())


def _proxy_was_never_wrong(problem: Problem) -> bool:
    gold, cheap = problem.encoded.gold, problem.encoded.cheap
    return problem.has_proxy and all(
        np.array_equal(gold[e], cheap[e]) for e in gold_entries(problem)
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
