"""From the arrays of a compiled fit to the result that a user gets."""

import numpy as np

from ..core import Status
from ..core.phases import Phases
from ..core.terms import Terms
from ..diagnosis.cautions import Caution, doubted
from ..diagnosis.failures import explain
from ..errors import FitError
from ..preparation.phases import SURVEY_WEIGHT
from ..preparation.problem import Problem, check_start
from ..results import Diagnostics, Estimates, FitResult
from ..results.labelled import LabelledColumn
from ..results.uncertainty import Calibrated
from .estimation import Fitted
from .options import FitOptions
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
    problem: Problem, fitted: Fitted, weights: np.ndarray, options: FitOptions
) -> Diagnostics:
    """`weights` has one entry a unit."""
    objective, estimate = problem.objective, fitted.estimate
    curvature = "autodiff" if objective.smooth else "gradient slope"
    counted = weights
    if SURVEY_WEIGHT in problem.encoded.cheap:
        counted = weights * problem.units.mean(problem.encoded.cheap[SURVEY_WEIGHT])
    roles, phases = problem.views.roles, problem.phases or Phases()
    survey, labels = roles.survey, int(np.count_nonzero(weights > 0))
    strata = primary_units = None
    if survey is not None and phases.primary is not None:
        strata = None if survey.strata is None else int(phases.primary.stratum.max()) + 1
        primary_units = None if survey.psu is None else len(phases.primary.stratum)
    has_weights = options.weights is not None or options.strata is not None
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
        survey_strata=strata,
        primary_units=primary_units,
        finite=roles.finite,
        label_strata=None if phases.label_strata is None else int(phases.label_strata.max()) + 1,
        assumed_uniform=not has_weights and labels < len(weights),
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
    has_primary_units = problem.phases is not None and problem.phases.clustered
    freedom = np.asarray(estimate.freedom) if has_primary_units else np.full(len(params), np.inf)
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
        _doubted=doubted(cautions, len(params)),
        _calibrated=_calibrated(params, terms),
    )


def _calibrated(params: np.ndarray, terms: Terms | None) -> Calibrated | None:
    return None if terms is None else Calibrated.of(params, terms)
