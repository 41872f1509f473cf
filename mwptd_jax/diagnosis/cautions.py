"""What a reader of a fit has to know: notes, and warnings that the interval may not hold."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..core import Estimate, ProxyFit, Status
from ..core.intervals import Terms
from ..errors import listed
from ..formulas.terms import REDUCED
from ..models import FormulaModel
from ..models.families import OUTCOME
from ..preparation.imputers import gold_entries
from ..preparation.problem import Problem
from ..results import Diagnostics
from ..results.uncertainty import critical_value
from .failures import explain

RELIABLE_LABELS = 30  # effective labels; with fewer, no large-sample interval is trusted
RARE_BELOW = 5  # labels of one value of an indicator, as in the rule for a normal approximation
LEAST_SUPPORT = 2  # the number of equal terms that a variance is, in effect, a sum of
# Below either of these a Wald interval covers too little, though it is not useless.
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

    def allow_for_unseen_values(self) -> bool:
        """A calibrated interval does, if it can tell which values no label has met."""
        return self.calibrated and bool(self.terms.changes.any())

    def are_of_proportions(self) -> bool:
        terms = self.terms
        is_share = terms.coarseness == 1 and (terms.limits[1] == 1).all()
        return bool(is_share) and self.allow_for_unseen_values()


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
    if (reason := _unreliability(problem, result, facts, evidence)) is not None:
        yield reason
    if result.gold.tied:
        yield TIED
    yield from _beyond_limits(problem, result, evidence.calibrated)
    if facts.labels < facts.units and facts.tuning != "zero" and _proxy_was_never_wrong(problem):
        chance = f"{_rule_of_three(facts):.2%} of rows"
        yield f"The proxy equals the gold value on all {facts.labels} labels, and the " + (
            f"standard error assumes that it always does. It could still be wrong in {chance}, "
            "which the interval allows for."
            if evidence.allow_for_unseen_values()
            else f"interval assumes that it always does. It could still be wrong in {chance}."
        )


def _unreliability(
    problem: Problem, result: Estimate, facts: Diagnostics, evidence: IntervalTerms
) -> str | None:
    """The gravest reason why too few labels decide the interval, if there is one."""
    objective = problem.objective
    if int(result.status) == Status.ZERO_VARIANCE:
        return _without_variation(np.array(problem.names), result, facts, evidence)
    if facts.effective_labels < reliable_labels(objective.size):
        return (
            f"The interval is unreliable: it rests on {facts.labels} labels (in effect "
            f"{facts.effective_labels:.0f}), and the theory is for large samples."
        )
    # The interval of a proportion holds however rare its events or its proxy's errors are.
    are_proportions = evidence.are_of_proportions()
    if are_proportions and np.array_equal(evidence.terms.limits, [[0], [1]]):
        return None
    if rare := list(_rare_values(problem)):
        return (
            f"Intervals that rest on a rare value are unreliable: {listed(rare)}. Label more such "
            "rows, or merge levels."
        )
    if result.support.min() < LEAST_SUPPORT and not (are_proportions and objective.ranges):
        return (
            "The interval is unreliable: a few labels decide it, as with outliers or rare errors "
            f"of the proxy. Check the labels of rows {_deciding_rows(problem, result, evidence)}."
        )
    if _is_extreme_quantile(problem, facts):
        return "The interval is unreliable: a few labels decide a quantile so far in the tail."
    return None


def _beyond_limits(problem: Problem, result: Estimate, calibrated: bool) -> Iterator[str]:
    """Warnings of the solver's bounds, and of the ranges that the parameters have by nature."""
    objective, is_proportion = problem.objective, _is_proportion(problem)
    if objective.bounds is None and objective.ranges is None and not is_proportion:
        return
    names, params = np.array(problem.names), np.asarray(result.params)
    reach = critical_value(0.025, result.freedom) * np.sqrt(np.abs(np.diag(result.covariance)))
    if objective.bounds is not None:
        low, high = np.array(objective.bounds)
        least = np.fmin(params - reach, result.gold.params)
        most = np.fmax(params + reach, result.gold.params)
        if (near := (least <= low) | (most >= high)).any():
            yield (
                f"The estimate or interval of {listed(names[near])} reaches a bound, where the "
                "normal approximation does not hold."
            )
    # A calibrated interval keeps within the range, so only its estimate can leave.
    lower, upper = (params, params) if calibrated else (params - reach, params + reach)
    if objective.ranges is not None:
        low, high = np.array(objective.ranges)
        if (outside := (lower < low - ROUNDING) | (upper > high + ROUNDING)).any():
            advice = "Label more rows." if calibrated else 'Use interval="calibrated".'
            yield f"The estimate or interval of {listed(names[outside])} leaves its range. {advice}"
    elif is_proportion and (lower[0] < 0 or upper[0] > 1):
        yield (
            "The estimate or interval of this proportion leaves [0, 1]. Use the logit model, "
            f'mw.logit("{names[0]} ~ 1"), and transform its interval.'
        )


def _rule_of_three(facts: Diagnostics) -> float:
    """The 95% upper bound on the rate of something that no label has shown."""
    return min(3 / facts.effective_labels, 1)


def _without_variation(
    names: np.ndarray, result: Estimate, facts: Diagnostics, evidence: IntervalTerms
) -> str:
    constant = np.diag(result.gold_covariance) <= 1e-28 * result.gold.params**2
    what = "The zero-width interval is not valid"
    if (
        evidence.calibrated
        and (np.abs(evidence.terms.changes[:, constant]) > 1e-20).any(axis=(0, 2)).all()
    ):
        what = "The standard error of zero is not valid, so the interval does not use it"
    if not constant.all():
        return f"The labels behind {listed(names[constant], 12)} show no variation. {what}."
    return (
        f"The labels show no variation: all {facts.labels} are the same, or the model fits "
        f"them exactly. {what}. An outcome never seen in {facts.effective_labels:.0f} labels "
        f"can still have a rate of {_rule_of_three(facts):.2g}."
    )


def _deciding_rows(problem: Problem, result: Estimate, evidence: IntervalTerms) -> str:
    """The ids of the units that each carry a tenth of the least supported variance."""
    squares = evidence.terms.observed[np.argmin(result.support)] ** 2
    deciding = np.zeros(len(problem.units), bool)
    deciding[evidence.units[squares >= min(squares.sum() / 10, squares.max())]] = True
    return problem.views.table.rows(problem.units.to_rows(deciding))


def _is_binary(values: np.ndarray) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def _rare_values(problem: Problem) -> Iterator[str]:
    """Indicators that hardly vary among the labels; a sandwich error is then far too small."""
    encoded, labelled = problem.encoded, problem.views.labelled.nonzero()[0]
    for entry, values in (encoded.cheap | encoded.gold).items():
        # A look at one cell spares most columns.
        if entry in encoded.bookkeeping or not {*values[labelled[0]].flat} <= {0, 1}:
            continue
        known = values[labelled].reshape(len(labelled), -1)
        ones = known.sum(axis=0)
        fewest = np.minimum(ones, len(known) - ones)
        fewest = fewest[fewest > 0].min(initial=np.inf)
        if fewest < RARE_BELOW and _is_binary(known):
            name = "the outcome" if entry == OUTCOME else entry.removeprefix(REDUCED)
            yield f"one value of {name} has {fewest:.0f} labels"


def _built_in(problem: Problem, *families: str) -> FormulaModel | None:
    """The model, if it is a built-in one of these families."""
    model = problem.model
    return model if isinstance(model, FormulaModel) and model.family in families else None


def _is_extreme_quantile(problem: Problem, facts: Diagnostics) -> bool:
    model = _built_in(problem, "quantile", "quantreg")
    if model is None or (level := model.option) is None:
        return False
    return facts.labels * min(level, 1 - level) < RARE_BELOW * problem.objective.size


def _is_proportion(problem: Problem) -> bool:
    if _built_in(problem, "mean") is None or problem.objective.size > 1:
        return False
    outcome = (problem.encoded.cheap | problem.encoded.gold)[OUTCOME]
    return _is_binary(outcome[problem.views.labelled])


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
        if solution.tied or int(solution.status) != Status.OK:
            tied = "it falls on a heavily tied value"
            cause = tied if solution.tied else explain(solution.status, solution, problem.names)
            yield (
                f"The proxy was left out, as its fit to {rows} rows failed: "
                f'{cause.split(". ")[0]}. control="learned" does not need that fit.'
            )
            return
