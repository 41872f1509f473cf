"""What a reader of a fit has to know: why it failed, or why its interval may not hold."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, SupportsInt

import numpy as np

from ..core import Estimate, ProxyFit, Rows, Solution, Status
from ..core.estimator import ROUNDING
from ..core.terms import Terms
from ..core.weaknesses import (
    RARE_BELOW,
    RELIABLE_LABELS,
    Weaknesses,
    few_decide,
    rarest_of,
    without_variation,
)
from ..errors import listed
from ..formulas.terms import REDUCED
from ..messages import Code, Message, option
from ..models.families import OUTCOME
from ..preparation.imputers import gold_entries
from ..preparation.problem import Problem
from ..results import Diagnostics
from ..results.uncertainty import critical_value

# --------------------------------------------------------------------------------------------------
# Statuses in words.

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


# --------------------------------------------------------------------------------------------------
# What a reader of a fit has to know: notes, and warnings that the interval may not hold.

# Below either of these a Wald interval covers too little, though it is not useless.
COMFORTABLE_LABELS = 200
COMFORTABLE_SUPPORT = 15
MOST_NAMED = 12
FEW_CARRIERS = (
    "The interval of {} is unreliable: it rests, in effect, on fewer than {} {}, as with a small "
    "group or a few very large weights. Label more such rows."
)
SKEWED = (
    "The interval of {} is unreliable: the outcome is skewed, and fewer than {} {} in effect may "
    "not have met its long tail. Label more such rows, or take logarithms."
)
FAR_IN_TAIL = "The interval of {} is unreliable: a few labels decide a quantile so far in the tail."
AT_BOUND = (
    "The estimate or interval of {} reaches a bound, where the normal approximation does not hold."
)
FEW_PRIMARY_UNITS = (
    "The interval of {} is unreliable: its rows lie in too few primary units to show how those "
    "differ. Merge small groups."
)
UNREPRESENTED = (
    "The estimate of {} may be biased: hardly any drawn label stands for its unlabelled rows, and "
    "labels of weight 1, such as those picked by hand, stand only for themselves. Draw more labels "
    "from those rows."
)
NOT_QUADRATIC = (
    "The interval and p-value of {} are unreliable: the loss is far from quadratic within a "
    "standard error, as when terms all but separate the outcome."
)
NOT_LINEAR = (
    "The estimate of {} is unreliable: the fits to the labels and to the proxies lie too far apart "
    'for a linear correction. Use the result\'s labels_only, or tuning="zero".'
)


class Caution(NamedTuple):
    """A warning, and the parameters whose intervals it puts in doubt."""

    message: str
    parameters: np.ndarray | bool = True


def doubted(cautions: Iterable[Caution], size: int) -> np.ndarray:
    """Which of `size` parameters any of the cautions puts in doubt."""
    found = np.zeros(size, bool)
    for caution in cautions:
        found |= caution.parameters
    return found


class Grounds(NamedTuple):
    """What lies behind a fit's intervals."""

    weights: np.ndarray  # of every unit
    units: np.ndarray  # the unit of each term
    terms: Terms
    weaknesses: Weaknesses
    calibrated: bool

    def allows_for_unseen_values(self) -> bool:
        """Whether the intervals are calibrated, and can tell which values no label has met."""
        return self.calibrated and bool(self.terms.changes.any())


def tied(names: Iterable[str]) -> str:
    """The warning that these parameters fall on a tied value or a kink."""
    return (
        f"The estimate of {listed(names, MOST_NAMED)} falls on a heavily tied value or a kink of "
        "the loss, so the normal theory does not hold there. For a quantile, estimate the share of "
        "rows at or below that value instead."
    )


def notes(
    problem: Problem, result: Estimate, facts: Diagnostics, calibrated: bool
) -> Iterator[str]:
    """What a fit's summary says of its method, short of a warning."""
    yield from problem.encoded.notes
    if facts.curvature == "gradient slope":
        yield Message(Code.GRADIENT_SLOPE)
    if facts.control == "learned":
        yield Message(Code.LEARNED_CONTROL)
    if facts.small_sample:
        yield "Standard errors are corrected for leverage, and intervals for few labels."
    elif facts.influence_form and facts.control == "proxy":
        yield Message(Code.INFLUENCE_FORM)
    few = facts.effective_labels < max(COMFORTABLE_LABELS, 20 * problem.objective.size)
    few |= bool(result.support.min() < COMFORTABLE_SUPPORT)
    if few and not (calibrated or facts.small_sample):
        yield Message(Code.FEW_FOR_WALD)


def warnings(
    problem: Problem, result: Estimate, facts: Diagnostics, grounds: Grounds
) -> Iterator[Caution]:
    """Every reason to doubt a fit's estimate or intervals, in words."""
    names, weak = np.array(problem.names), grounds.weaknesses
    if int(result.status) == Status.ZERO_VARIANCE:
        yield _without_variation(names, result, facts, grounds)
    yield from _too_few(problem, result, facts, grounds)
    if weak.tied.any():
        yield Caution(tied(names[_at_the_kink(grounds.terms)]))
    for concerned, message in (
        (weak.unrepresented, UNREPRESENTED),
        (weak.few_primary_units, FEW_PRIMARY_UNITS),
        (weak.not_quadratic, NOT_QUADRATIC),
        (weak.not_linear, NOT_LINEAR),
        (weak.at_bound, AT_BOUND),
    ):
        if concerned.any():
            yield Caution(message.format(listed(names[concerned], MOST_NAMED)), concerned)
    yield from _out_of_range(problem, result, grounds)
    if facts.labels < facts.units and facts.tuning != "zero" and _proxy_was_never_wrong(problem):
        chance, allows = f"{_rule_of_three(facts):.2%} of rows", grounds.allows_for_unseen_values()
        message = f"The proxy equals the gold value on all {facts.labels} labels, and the " + (
            f"standard error assumes that it always does. It could still be wrong in {chance}, "
            "which the interval allows for."
            if allows
            else f"interval assumes that it always does. It could still be wrong in {chance}."
        )
        yield Caution(message, not allows)


def _too_few(
    problem: Problem, result: Estimate, facts: Diagnostics, grounds: Grounds
) -> Iterator[Caution]:
    """For each interval that too few labels decide, the gravest reason."""
    names, weak = np.array(problem.names), grounds.weaknesses
    deciders = weak.few_deciders if grounds.calibrated else few_decide(result)
    # Only a calibrated interval of a lone proportion holds however rare its events are.
    may_be_rare = weak.rare_values.any() or (not grounds.calibrated and len(names) == 1)
    if weak.few_labels.any():
        yield Caution(
            f"The interval is unreliable: it rests on {facts.labels} labels (in effect "
            f"{facts.effective_labels:.0f}), and the theory is for large samples."
        )
    elif may_be_rare and (rare := list(_rare_values(problem, grounds.weights))):
        yield Caution(
            f"Intervals that rest on a rare value are unreliable: {listed(rare)}. Label more such "
            "rows, or merge levels."
        )
    else:
        if (far := weak.far_in_tail).any():
            yield Caution(FAR_IN_TAIL.format(listed(names[far], MOST_NAMED)), far)
        if (deciders := deciders & ~far).any():
            message = (
                f"The interval of {listed(names[deciders], MOST_NAMED)} is unreliable: a few "
                "labels decide it, as with outliers or rare errors of the proxy. Check the labels "
                f"of rows {_deciding_rows(problem, result, grounds)}."
            )
            yield Caution(message, deciders)
        units = "clusters" if facts.clustered else "labels"
        for concerned, message, fewest in (
            (weak.few_carriers & ~(far | deciders), FEW_CARRIERS, RARE_BELOW),
            (weak.skewed & ~(far | deciders | weak.few_carriers), SKEWED, RELIABLE_LABELS),
        ):
            if concerned.any():
                named = listed(names[concerned], MOST_NAMED)
                yield Caution(message.format(named, fewest, units), concerned)


def _at_the_kink(terms: Terms) -> np.ndarray:
    """The parameters whose test jumps most at the first step from the estimate."""
    if terms.errors.profile is None:
        return np.ones(len(terms.paths), bool)
    jumps = terms.errors.profile[..., 1].sum(axis=0)
    return jumps >= jumps.max() / 2


def _out_of_range(problem: Problem, result: Estimate, grounds: Grounds) -> Iterator[Caution]:
    """A warning if an estimate, or a Wald interval, leaves its parameter's range."""
    outside, advice = grounds.weaknesses.out_of_range, "Label more rows."
    if not grounds.calibrated and problem.objective.bounds is None:
        (low, high), advice = grounds.terms.limits, f"Use {option('interval', 'calibrated')}."
        reach = critical_value(0.025, result.freedom) * np.sqrt(np.abs(np.diag(result.covariance)))
        outside = np.fmax(low - result.params, result.params - high) + reach > ROUNDING
    if not outside.any():
        return
    named = listed(np.array(problem.names)[outside])
    if problem.objective.ranges is None:  # then the range is that of a lone proportion
        logit = Message(Code.LOGIT, formula=f"{problem.names[0]} ~ 1")
        yield Caution(
            "The estimate or interval of this proportion leaves [0, 1]. Use the logit model, "
            f"{logit}, and transform its interval."
        )
    else:
        yield Caution(f"The estimate or interval of {named} leaves its range. {advice}", outside)


def _rule_of_three(facts: Diagnostics) -> float:
    """The 95% upper bound on the rate of something that no label has shown."""
    return min(3 / facts.effective_labels, 1)


def _without_variation(
    names: np.ndarray, result: Estimate, facts: Diagnostics, grounds: Grounds
) -> Caution:
    """The warning that the labels behind some parameters all agree."""
    constant, immovable = without_variation(result, grounds.terms)
    holds = grounds.calibrated and not immovable.any()
    what = "The zero-width interval is not valid"
    if holds:
        what = "The standard error of zero is not valid, so the interval does not use it"
    message = f"The labels behind {listed(names[constant], MOST_NAMED)} show no variation. {what}."
    if constant.all():
        message = (
            f"The labels show no variation: all {facts.labels} are the same, or the model fits "
            f"them exactly. {what}. An outcome never seen in {facts.effective_labels:.0f} labels "
            f"can still have a rate of {_rule_of_three(facts):.2g}."
        )
    return Caution(message, constant & (not holds))


def _deciding_rows(problem: Problem, result: Estimate, grounds: Grounds) -> str:
    """The ids of the units that each carry a tenth of the least supported variance."""
    least = np.argmin(np.where(result.support > 0, result.support, np.inf))
    squares = grounds.terms.errors.observed[least] ** 2
    deciding = np.zeros(len(problem.units), bool)
    deciding[grounds.units[squares >= min(squares.sum() / 10, squares.max())]] = True
    return problem.views.table.rows(problem.units.to_rows(deciding))


def _rare_values(problem: Problem, weights: np.ndarray) -> Iterator[str]:
    """A phrase for each indicator that has a value with too few labels."""
    encoded, labelled = problem.encoded, problem.views.labelled
    rows = Rows({name: values[labelled] for name, values in (encoded.cheap | encoded.gold).items()})
    for entry, fewest in rarest_of(rows, problem.units.to_rows(weights)[labelled]).items():
        if fewest < RARE_BELOW and entry not in encoded.bookkeeping:
            name = "the outcome" if entry == OUTCOME else entry.removeprefix(REDUCED)
            yield f"one value of {name} has {int(fewest)} labels" + " in effect" * bool(fewest % 1)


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
            cause = tied if solution.tied else explain(solution.status, solution, problem)
            yield (
                f"The proxy was left out, as its fit to {rows} rows failed: "
                f"{cause.split('. ')[0]}. {option('control', 'learned')} does not need that fit."
            )
            return
