"""Estimates from labels in hand."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from .checks import checked_learner, checked_seed
from .compiling.programs import on_host
from .core import Estimate, ProxyFit, Status
from .core.intervals import Terms
from .diagnosis import cautions
from .diagnosis.balance import sampling_warnings
from .diagnosis.failures import explain
from .engine import census
from .engine.estimation import checked_tuning, start_fit
from .engine.refit import keeping_call
from .engine.waves import paper_weights
from .errors import FitError, InputError, unknown_name, warn
from .models import BaseModel
from .preparation.features import fold_order
from .preparation.imputers import learning_for, varied_entries
from .preparation.phases import SURVEY_WEIGHT, phase_notes, single_label_warnings
from .preparation.problem import Problem, buffer, check_start, weighted_problem
from .results import Diagnostics, Estimates, FitResult
from .results.labelled import labelled_columns
from .results.uncertainty import Calibrated, checked_interval
from .survey import Survey
from .tables import Roles
from .tables.views import as_names
from .tables.weights import checked_record

CONTROLS = ("proxy", "learned")


def multiwave_weights(probabilities: Any, wave: Any, wave_weights: Any) -> Any:
    """The paper's weights: c_k / (p_k ∏_{j<k}(1 - p_j)) for a row labelled in wave k, else 0.

    Args:
        probabilities: (N, K), each wave's probability for every row.
        wave: (N,), the wave that labelled each row, from 1; 0 for never.
        wave_weights: (K,), the c_k, fixed before sampling. They are scaled to sum to one, so
            the waves' budgets will do.

    Returns an array, or a Series if `wave` is one.

    >>> multiwave_weights([[0.5, 0.2]] * 3, [1, 2, 0], [0.5, 0.5])
    array([1., 5., 0.])
    """
    with jax.enable_x64(True):
        record = checked_record(probabilities, wave, wave_weights)
        weights = np.array(paper_weights(*record))
    return pd.Series(weights, wave.index, name="weight") if isinstance(wave, pd.Series) else weights


@keeping_call
def fit(
    model: BaseModel,
    data: Any,
    proxies: Mapping[str, str | Sequence[str]] | None = None,
    weights: Any = None,
    tuning: Any = "diagonal",
    *,
    expensive: Sequence[str] | None = None,
    cluster: Any = None,
    control: str | None = None,
    auxiliary: Sequence[str] = (),
    small_sample: bool = False,
    seed: int = 0,
    interval: str = "calibrated",
    learner: Any = None,
    strata: Any = None,
    survey: Survey | None = None,
    population: str | None = None,
) -> FitResult:
    """The Multiwave Predict-Then-Debias estimate θ + Ω(γ_I - γ_II) (Kluger and Bates 2026).

    Args:
        model: `Model(loss, init)`, or a built-in model.
        data: every row, labelled or not, as a pandas or polars frame, an Arrow table or a dict
            of arrays. Gold columns are empty on unlabelled rows.
        proxies: each gold column's proxy, or a list of them. With none, the result is the
            weighted estimate θ alone.
        weights: inverse probability weights, or their column's name. Left out, the labelled
            rows count as one uniform sample.
        tuning: "diagonal", "full", "identity", "zero" or the matrix Ω.
        expensive: the gold columns, when there are no proxies. By default, those with gaps.
        cluster: a column of ids whose rows were sampled, and labelled, together.
        control: "proxy" is the paper's estimator. "learned" predicts each row's influence from
            all cheap columns; it is the default with `auxiliary`, with several proxies, and
            with a proxy that has gaps or values that the gold column cannot have.
        auxiliary: further cheap columns for the learned control variate.
        small_sample: correct the standard errors for leverage, and Wald intervals for degrees of
            freedom too. Calibrated intervals do not need it.
        seed: fixes the folds of the learned control variate.
        interval: "calibrated" intervals and tests hold with few labels, and may be asymmetric.
            "wald" gives the paper's, the estimate ± z standard errors.
        learner: a scikit-learn style regressor or classifier of the gold values, which joins the
            learned control variate. It is cross-fitted.
        strata: a column within whose levels fixed numbers of rows were drawn for labelling. The
            weights follow from it.
        survey: how the rows themselves were sampled, if not independently.
        population: "finite" makes the estimand the fit to these very rows. By default it is the
            fit to the population that they were drawn from.
    """
    roles = Roles.of(proxies, expensive, survey, population)
    auxiliary = as_names(auxiliary, "auxiliary")
    interval, learner = checked_interval(interval), checked_learner(learner)
    if control not in (None, *CONTROLS):
        raise unknown_name("control", control, CONTROLS)
    learns = bool(auxiliary or roles.further) or learner is not None
    if control == "proxy" and learns:
        raise InputError('Auxiliary columns, several proxies and a learner need control="learned".')
    with jax.enable_x64(True):
        problem, unit_weights = weighted_problem(
            model, data, roles, cluster, weights, strata=strata
        )
        views, units = problem.views, problem.units
        control = control or ("learned" if learns or views.unlike else "proxy")
        if control == "proxy" and views.unlike and not views.proxies:
            raise InputError(f'{views.notes[0]} That needs control="learned".')
        tuning = checked_tuning(tuning, problem.names)
        arrays, imputer = problem.population(), None
        if control == "learned" and views.gold:
            order = fold_order(checked_seed(seed), len(units))
            labelled = units.to_rows(unit_weights) > 0
            imputer, predictors, _ = learning_for(problem, labelled, auxiliary, learner)
            arrays = problem.population(order=order, predictors=predictors)
        named = isinstance(tuning, str)
        slots, slot_weights = buffer(unit_weights)
        is_census = not small_sample and census.is_large_census(problem, unit_weights)
        started = (census.start_fit if is_census else start_fit)(
            problem.objective,
            arrays,
            slots,
            slot_weights,
            problem.encoded.start,
            None if named else np.array(tuning),
            tuning=tuning if named else None,
            has_proxy=problem.has_proxy,
            imputer=imputer,
            small_sample=bool(small_sample),
            varied=varied_entries(problem),
        )
        unfair = sampling_warnings(views, units, unit_weights, auxiliary)  # while the fit runs
        kept = labelled_columns(views, proxies, units.to_rows(unit_weights))
        result, proxy_fit, terms = on_host(started)
        raise_if_failed(problem, result, proxy_fit)
    control = "learned" if imputer else "proxy" if problem.has_proxy else "none"
    options = {"control": control, "tuning": tuning if named else "fixed"}
    facts = _diagnostics(problem, result, unit_weights, bool(small_sample), options)
    notes = list(phase_notes(problem.phases, views))
    if problem.phases is not None and (codes := problem.phases.label_strata) is not None:
        unfair += single_label_warnings(codes, unit_weights, units)
    elif weights is None and facts.labels < facts.units:
        notes.append("No weights were given: the labels count as one uniform sample.")
    calibrated = interval == "calibrated" and not is_census
    notes += [census.NOTE] * is_census
    notes += cautions.notes(problem, result, facts, calibrated)
    notes += cautions.proxy_notes(problem, result, proxy_fit)
    warnings = (*unfair, *(doubt.message for doubt in problem.encoded.doubts))
    if not (is_census or (roles.finite and np.all(unit_weights == 1))):  # no label is in doubt
        evidence = cautions.IntervalTerms(slots, terms, calibrated)
        warnings += tuple(cautions.warnings(problem, result, facts, evidence))
    for message in warnings:
        warn(message)
    fitted = _assemble(problem, result, proxy_fit, facts, terms if calibrated else None)
    return replace(fitted, notes=tuple(notes), warnings=warnings, labelled=kept)


def raise_if_failed(problem: Problem, result: Estimate, proxy_fit: ProxyFit | None) -> None:
    statuses = [result.status] + ([proxy_fit.solution.status] if proxy_fit else [])
    if Status.NOT_FINITE in statuses:
        check_start(problem)
    if result.status not in (Status.OK, Status.ZERO_VARIANCE):
        cause = explain(int(result.status), result.gold, problem.names)
        raise FitError(f"The fit to the labelled rows failed: {cause}.")


def _diagnostics(
    problem: Problem, result: Estimate, weights: np.ndarray, small_sample: bool, options: Any
) -> Diagnostics:
    objective = problem.objective
    automatic = "autodiff" if objective.smooth else "gradient slope"
    counted = weights
    if SURVEY_WEIGHT in problem.encoded.cheap:
        counted = weights * problem.units.mean(problem.encoded.cheap[SURVEY_WEIGHT])
    return Diagnostics(
        units=len(weights),
        labels=int(np.count_nonzero(weights)),
        effective_labels=float(counted.sum() ** 2 / np.sum(counted**2)),
        mean_weight=float(weights.mean()),
        largest_weight=float(weights.max()),
        converged=bool(result.gold.status == Status.OK),
        iterations=int(result.gold.iterations),
        curvature=automatic if objective.curvature is None else "user",
        influence_form=bool(result.influence_form),
        small_sample=small_sample,
        clustered=problem.units.sizes is not None,
        **options,
    )


def _assemble(
    problem: Problem, result: Any, proxy_fit: Any, facts: Diagnostics, terms: Terms | None
) -> FitResult:
    layout, freedom = problem.encoded.layout, np.full(problem.objective.size, np.inf)
    if problem.phases is not None and problem.phases.clustered:
        freedom = result.freedom
    proxy_only = labelled_proxy = None
    if proxy_fit is not None and proxy_fit.solution.status == Status.OK:
        proxy_only = Estimates(
            proxy_fit.solution.params, proxy_fit.moment / facts.units, freedom, layout
        )
    if result.labelled_proxy is not None and result.labelled_proxy.status == Status.OK:
        labelled_proxy = result.labelled_proxy.params
    labels_only = Estimates(
        result.gold.params,
        result.gold_covariance,
        freedom,
        layout,
        _calibrated=terms and Calibrated.of(result.gold.params, terms.without_control()),
    )
    return FitResult(
        result.params,
        (result.covariance + result.covariance.T) / 2,
        result.freedom,
        layout,
        repr(problem.model),
        labels_only,
        proxy_only,
        labelled_proxy,
        result.omega,
        facts,
        wording=problem.model.wording(),
        _calibrated=terms and Calibrated.of(result.params, terms),
    )
