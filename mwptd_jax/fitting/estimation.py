"""Run the compiled fit to labels in hand, and turn its arrays into a result."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import Estimate, Objective, ProxyFit, Rows, Status, fit_proxy
from ..core.analysis import Analysis, fit_labels, proxy_covariance
from ..core.frames import SURVEY_WEIGHT
from ..core.objective import SparseObjective
from ..core.phases import Population
from ..core.terms import Terms
from ..core.weaknesses import Weaknesses, unrepresented
from ..diagnosis.cautions import Caution, doubted, explain
from ..errors import FitError
from ..kernels.compiling import compiled
from ..preparation.options import Options
from ..preparation.problem import Problem, check_start
from ..preparation.sampling_frame import PhaseCounts
from ..results import Diagnostics, Estimates, FitResult, WaldTest
from ..results.agreement import LabelledColumn
from ..results.report.document import report_of_fit
from ..results.uncertainty import Calibrated
from .refit import FitCall

# --------------------------------------------------------------------------------------------------
# The compiled fit to labels in hand.


class Fitted(NamedTuple):
    """The arrays that a compiled fit returns."""

    estimate: Estimate
    proxy_fit: ProxyFit | None
    terms: Terms | None  # of the intervals; a large census has none
    weaknesses: Weaknesses | None = None


@compiled("objective", "has_proxy", "analysis", wait=False)
def start_fit(
    objective: Objective,
    has_proxy: bool,
    analysis: Analysis,
    population: Population,
    slots: Array,
    weights: Array,
    start: Array,
    omega: Array | None,
) -> Fitted:
    """Set the fit to the labels at `slots` running. `omega` is the tuning, if it is a matrix."""
    sample = population.sample
    result, terms, weaknesses, proxy_fit = fit_labels(
        objective, has_proxy, analysis, population, slots, weights, start, omega
    )
    if proxy_fit is not None and not sample.phases.are_the_papers:  # it has the frame's variance
        covariance = proxy_covariance(objective, proxy_fit, sample)
        proxy_fit = proxy_fit._replace(moment=sample.cheap.count * covariance)
    return Fitted(result._replace(influences=None), proxy_fit, terms, weaknesses)


_unrepresented = compiled("objective")(unrepresented)


def with_unrepresented(problem: Problem, fitted: Fitted, weights: np.ndarray) -> Fitted:
    """The fit, with the parameters marked whose rows no drawn label stands for.

    That check reads every row, so it runs only if some labels stand for themselves alone.
    """
    terms, weaknesses = fitted.terms, fitted.weaknesses
    if terms is None or weaknesses is None or not ((weights == 1).any() and (weights == 0).any()):
        return fitted
    cheap, theta = problem.population().sample.cheap, fitted.estimate.params
    found = _unrepresented(problem.objective, cheap, weights, theta, terms.paths)
    return fitted._replace(weaknesses=weaknesses._replace(unrepresented=found))


# --------------------------------------------------------------------------------------------------
# The fit to a table that is labelled in full, and too large to keep a term for each row.

MOST_TERMS = 2**24  # parameters times labels; a fit holds about a dozen arrays of that size
CENSUS_NOTE = "Every row is labelled, and there are so many that the intervals are Wald's."


def is_large_census(problem: Problem, weights: np.ndarray) -> bool:
    """Whether a sparse model's rows are all labelled, and too many to keep a term for each."""
    objective = problem.objective
    is_large = isinstance(objective, SparseObjective) and objective.size * len(weights) > MOST_TERMS
    return is_large and problem.phases.are_the_papers and bool(np.all(weights == 1))


@compiled("objective", "has_proxy", wait=False)
def start_census_fit(
    objective: Objective, population: Population, start: Array, *, has_proxy: bool
) -> Fitted:
    """The plain fit with its sandwich covariance. With all weights 1, no proxy can improve it."""
    cheap, size = population.sample.cheap, objective.size
    rows = Rows(cheap.columns | population.gold, cheap.grouping, cheap.largest)
    unweighted = fit_proxy(objective, rows, start)
    solution = unweighted.solution
    covariance, unbounded = unweighted.moment / rows.units, jnp.full(size, jnp.inf)
    result = Estimate(
        params=solution.params,
        covariance=covariance,
        freedom=unbounded,
        support=unbounded,
        omega=jnp.zeros((size, size)),
        gold=solution,
        gold_covariance=covariance,
        labelled_proxy=None,
        influence_form=jnp.bool_(False),
        status=solution.status,
    )
    return Fitted(result, fit_proxy(objective, cheap, start) if has_proxy else None, None)


# --------------------------------------------------------------------------------------------------
# From the arrays of a compiled fit to the result that a user gets.


def raise_if_failed(problem: Problem, fitted: Fitted) -> None:
    """Raise if the fit to the labels failed. They can do without a failed fit to the proxies."""
    estimate, proxy_fit, *_ = fitted
    status = int(estimate.status)
    proxy_status = Status.OK if proxy_fit is None else int(proxy_fit.solution.status)
    if Status.NOT_FINITE in (status, proxy_status):
        check_start(problem)
    if status not in (Status.OK, Status.ZERO_VARIANCE):
        cause = explain(status, estimate.gold, problem)
        raise FitError(f"The fit to the labelled rows failed: {cause}.")


def diagnostics(
    problem: Problem, fitted: Fitted, weights: np.ndarray, options: Options, is_uniform: bool
) -> Diagnostics:
    """The facts that a result reports about its labels, its solver and its options.

    `weights` has one entry a unit. `is_uniform` says that they were assumed to be equal.
    """
    objective, estimate = problem.objective, fitted.estimate
    curvature = "autodiff" if objective.smooth else "gradient slope"
    counted = weights
    if SURVEY_WEIGHT in problem.encoded.cheap:
        counted = weights * problem.units.mean(problem.encoded.cheap[SURVEY_WEIGHT])
    survey, labels = options.survey, int(np.count_nonzero(weights > 0))
    return Diagnostics(
        units=len(weights),
        labels=labels,
        effective_labels=float(counted.sum() ** 2 / (counted**2).sum()),
        mean_weight=float(weights.sum() / len(weights)),
        largest_weight=float(weights.max()),
        converged=int(estimate.gold.status) == Status.OK,
        iterations=int(estimate.gold.iterations),
        curvature=curvature if objective.curvature is None else "user",
        control=options.control_for(problem.views),
        tuning=options.tuning if isinstance(options.tuning, str) else "fixed",
        influence_form=bool(estimate.influence_form),
        small_sample=options.small_sample,
        clustered=problem.units.are_clusters,
        survey=survey is not None,
        survey_weights=None if survey is None else survey.weights,
        finite=problem.phases.frame.is_finite,
        assumed_uniform=is_uniform and labels < len(weights),
        **PhaseCounts.of(problem.phases, survey)._asdict(),
    )


def assemble(
    problem: Problem,
    fitted: Fitted,
    facts: Diagnostics,
    *,
    calibrated: bool,
    notes: tuple[str, ...],
    cautions: tuple[Caution, ...],
    labelled: tuple[LabelledColumn, ...],
    call: FitCall | None,
    overidentification: WaldTest | None,
) -> FitResult:
    """The user's `FitResult`, with the labels-only and proxy-only estimates beside it."""
    estimate, proxy_fit, terms, _ = fitted
    terms = terms if calibrated else None
    layout, params = problem.encoded.layout, np.asarray(estimate.params)
    gold_params, covariance = np.asarray(estimate.gold.params), np.asarray(estimate.covariance)
    # A survey's degrees of freedom hold for every fit to its rows; other ones are the estimate's.
    has_few_units = problem.phases.frame.has_few_units
    freedom = np.asarray(estimate.freedom) if has_few_units else np.full(len(params), np.inf)
    proxy_only = labelled_proxy = None
    if proxy_fit is not None and int(proxy_fit.solution.status) == Status.OK:
        proxy_params, moment = np.asarray(proxy_fit.solution.params), np.asarray(proxy_fit.moment)
        proxy_only = Estimates(proxy_params, moment / facts.units, freedom, layout)
    if estimate.labelled_proxy is not None and int(estimate.labelled_proxy.status) == Status.OK:
        labelled_proxy = np.asarray(estimate.labelled_proxy.params)
    labels_only = Estimates(
        gold_params,
        np.asarray(estimate.gold_covariance),
        freedom,
        layout,
        _calibrated=_calibrated(gold_params, None if terms is None else terms.without_control()),
    )
    return FitResult(
        params,
        (covariance + covariance.T) / 2,
        np.asarray(estimate.freedom),
        layout,
        model=repr(problem.model),
        labels_only=labels_only,
        proxy_only=proxy_only,
        _labelled_proxy=labelled_proxy,
        _omega=np.asarray(estimate.omega),
        diagnostics=facts,
        notes=notes,
        warnings=tuple(caution.message for caution in cautions),
        wording=problem.model.wording(),
        labelled=labelled,
        overidentification=overidentification,
        _call=call,
        _report=report_of_fit,
        _doubted=doubted(cautions, len(params)),
        _calibrated=_calibrated(params, terms),
    )


def _calibrated(params: np.ndarray, terms: Terms | None) -> Calibrated | None:
    return None if terms is None else Calibrated.of(params, terms)
