"""From the arrays of a compiled fit to the result that a user gets."""

import numpy as np

from ..core import Status
from ..core.frames import SURVEY_WEIGHT
from ..core.terms import Terms
from ..diagnosis.cautions import Caution, doubted
from ..diagnosis.failures import explain
from ..errors import FitError
from ..preparation.options import Options
from ..preparation.phases import PhaseCounts
from ..preparation.problem import Problem, check_start
from ..results import Diagnostics, Estimates, FitResult
from ..results.labelled import LabelledColumn
from ..results.report.document import report_of_fit
from ..results.uncertainty import Calibrated
from .estimation import Fitted
from .refit import FitCall


def raise_if_failed(problem: Problem, fitted: Fitted) -> None:
    """A failed fit to the proxies is no error, as the labels can do without it."""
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
    """`weights` has one entry a unit. `is_uniform` says that they were assumed to be equal."""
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
) -> FitResult:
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
        _call=call,
        _report=report_of_fit,
        _doubted=doubted(cautions, len(params)),
        _calibrated=_calibrated(params, terms),
    )


def _calibrated(params: np.ndarray, terms: Terms | None) -> Calibrated | None:
    return None if terms is None else Calibrated.of(params, terms)
