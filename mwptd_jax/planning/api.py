"""How many labels are needed: interval width against budget, from a pilot or an assumption."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ..arguments import (
    Data,
    Estimator,
    PerRow,
    Proxies,
    Tuning,
    between,
    checked_seed,
    whole_number,
)
from ..arguments import Target as Quantity
from ..core import Status
from ..core.phases import Phases
from ..core.weaknesses import RELIABLE_LABELS
from ..design import Design
from ..diagnosis.balance import sampling_warnings
from ..diagnosis.cautions import explain, tied
from ..errors import FitError, InputError, listed, warn
from ..messages import option
from ..models import BaseModel, FormulaModel
from ..preparation.costs import cost_of_all
from ..preparation.features import fold_order
from ..preparation.options import Options
from ..preparation.problem import Problem, buffer, weighted_problem
from ..preparation.samplers import Prepared, as_taught, prepare
from ..results import Plan
from ..results.plan import Scale
from ..results.uncertainty import level_of
from ..sampling.target import Linear, Target
from ..study import Study, StudyLabels
from ..study.fits import quietly
from ..study.intake import as_frame
from ..survey import Survey
from ..tables.reader import is_text
from .assumed import DOUBT, Assumption, made_up_pilot
from .forecast import Pilot, forecasts, study_pilot

GRID_POINTS = 80  # budgets, between which a plan interpolates
MOST_SCORES = 8192  # a sample of this many units' scores stands for all of them


def plan(
    model: BaseModel | Study,
    data: Data | None = None,
    proxies: Proxies | None = None,
    weights: PerRow | None = None,
    *,
    target: Quantity | None = None,
    design: Design | None = None,
    n: int | None = None,
    alpha: float = 0.05,
    expensive: Sequence[str] | None = None,
    cluster: PerRow | None = None,
    seed: int = 0,
    interval: str | None = None,
    survey: Survey | None = None,
    population: str | None = None,
    strata: PerRow | None = None,
    tuning: Tuning | None = None,
    control: str | None = None,
    auxiliary: Sequence[str] | None = None,
    learner: Estimator | None = None,
    small_sample: bool | None = None,
    sensitivity: float | None = None,
    specificity: float | None = None,
    correlation: float | None = None,
    learn_from: Data | StudyLabels | None = None,
) -> Plan:
    """Forecast how wide an interval each budget of labels would give.

    The forecast is for one quantity, with uniform and with adaptive labelling. Give either a
    `Study` that has a complete wave, or a model and a table in which a few hundred rows are
    labelled. Before any label, say instead how good you assume the proxy to be.

    The arguments that are not listed here say how the planned study will be fitted, as in `fit`. By
    default they are the study's, or else those of `fit`.

    Args:
        model: a `Study`, which brings its own data; or a model, as for `fit`.
        data: every row, with gold values on the pilot's rows, as for `fit`.
        proxies: a dict from each gold column to its proxy, as for `fit`.
        weights: the pilot's inverse probability weights. Without them it counts as uniform.
        target: the one quantity to plan for: a parameter's name, a contrast such as
            `{"a": 1, "b": -1}`, or a JAX function of the parameters. By default the design's.
        design: the adaptive design. Its waves are scaled to each budget, so its own budget does
            not matter. By default the study's, or four waves of the paper's method. With its
            `cost`, budgets are in that column's units.
        n: the number of rows (of clusters, if there are clusters) that the planned study will
            have. By default the data's.
        alpha: intervals are at level 1 - alpha.
        expensive: the gold columns, when there are no proxies.
        cluster: ids, or their column's name, of rows that are sampled and labelled together.
            Budgets then count clusters.
        seed: fixes the random folds that keep a row's own label out of its sampling score.
        survey: as for `fit`. A survey of another size `n` is taken to have more or fewer primary
            units like these.
        strata: the strata within which the pilot was drawn, in place of its `weights`.
        small_sample: its correction of Wald intervals cannot be forecast, so that pair is refused.
        sensitivity: the assumed share of true yeses in which a yes-or-no proxy says yes.
        specificity: the assumed share of true noes in which it says no.
        correlation: the assumed correlation of the proxy with the gold values, in place of those.

    Before any label:
        Up to 4,000 labels are made up to suit the assumption, and any real ones are ignored. They
        follow the model's other columns as far as the proxy shows that they do, and the proxy's
        errors have no other pattern. With a correlation, they are yes or no if the proxy lies from
        0 to 1, and otherwise have its mean and standard deviation. Several gold columns share the
        assumption, which is about the first proxy of each.

    Returns:
        The forecast, which gives the width or the power at a budget, and the budget for either.

    Raises:
        InputError: if the data or an option cannot be used, or the target is several quantities.
        FitError: if the model cannot be fitted to the pilot, or its labels show no variation.
    """
    given = {
        "survey": survey,
        "population": population,
        "strata": strata,
        "tuning": tuning,
        "control": control,
        "auxiliary": auxiliary,
        "learner": learner,
        "small_sample": small_sample,
        "interval": interval,
        "learn_from": learn_from,
        "seed": checked_seed(seed),
    }
    chosen: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    describes_pilot = weights is not None or strata is not None
    if isinstance(model, Study):
        if data is not None or proxies is not None or weights is not None:
            raise InputError("A study brings its own data, proxies and weights.")
        if cluster is not None and not (isinstance(cluster, str) and cluster == model.cluster):
            raise InputError("A study brings its own clusters.")
        study, design = model, design or model.design
        model, data, weights = study.model, study.labelled_data(), study.weight_column
        (options := study._fitter.options(chosen)).refuse_strata()
    else:
        options = Options(proxies=proxies, expensive=expensive, cluster=cluster, **chosen)
    if data is None:
        raise InputError("plan needs a Study, or a model and the data of a pilot.")
    if options.small_sample and not options.is_calibrated:
        raise InputError(
            "A plan cannot forecast the small-sample correction of Wald intervals. Calibrated "
            "intervals allow for few labels."
        )
    alpha, design = between(alpha, "alpha"), design or Design(1)
    if target is not None:
        design = replace(design, target=target, target_weights=None)
    assumption = Assumption.of(sensitivity, specificity, correlation)
    if assumption is None:
        return _from_pilot(model, data, weights, options, design, n, alpha)
    if describes_pilot:
        raise InputError("Weights and strata describe a pilot, and an assumption takes its place.")
    table, built = as_frame(data), model

    def under(assumed: Assumption) -> Plan:
        pilot, words = made_up_pilot(assumed, built, table, options)
        found = _from_pilot(built, pilot, None, options, design, n, alpha)
        return replace(found, assumption=words, pilot_labels=0)

    found, others = under(assumption), []
    for factor in (1 / DOUBT, DOUBT):
        with suppress(InputError), quietly():  # the table may rule such a proxy out
            others.append((factor, under(assumption.with_noise(factor))))
    return replace(found, _others=tuple(others))


def _from_pilot(
    model: BaseModel,
    data: Data,
    weights: PerRow | None,
    options: Options,
    design: Design,
    n: int | None,
    alpha: float,
) -> Plan:
    with jax.enable_x64(True):
        problem, by_unit = weighted_problem(model, data, weights, options, as_sample=True)
        problem = replace(problem, phases=Phases(problem.phases.frame))  # the design will draw
        n = len(problem.units) if n is None else whole_number(n, "n", 10)
        prepared, pilot = _fitted_pilot(problem, by_unit, design, options)
        whole = cost_of_all(prepared.population.sample.cost, n)
        fewest = min(10, n / 4) * (whole / n)
        budgets = np.geomspace(fewest, design.largest_budget(whole), GRID_POINTS)
        by_wave = np.outer(budgets, np.array(design.budgets) / design.budget)
        shares, level = np.array(design.shares), level_of(alpha / 2)
        forecast = forecasts(prepared.scheme, pilot, by_wave, shares, n, level)
        # Waves that all keep the first one's scores are as good as one, and need no new program.
        unlearned = pilot._replace(scores=jax.device_put(np.asarray(pilot.scores)[[0, 0]]))
        one_wave = forecasts(prepared.scheme, unlearned, by_wave, shares, n, level)
    labels = int(np.count_nonzero(by_unit))
    unbiased = labels / (labels - problem.objective.size)
    full_variance = unbiased * np.average(pilot.influence**2, weights=pilot.weights) / n
    _check_pilot(pilot, full_variance, labels)
    # A width goes with the root of a variance, so it has half the relative error.
    uniform_errors = forecast.variance_error[:, 0] / forecast.variance[:, 0] / 2
    name = _name(design.target, problem.names, prepared.scheme.target)
    both = jax.tree.map(lambda own, one: np.hstack([own, one[:, 1:]]), forecast, one_wave)
    return Plan(
        target=name,
        estimate=float(pilot.estimate),
        units=n,
        pilot_labels=labels,
        alpha=alpha,
        rule=prepared.rule_name,
        uncertainty=float(np.median(uniform_errors)),
        _budgets=budgets,
        _errors=np.sqrt(both.variance),
        _floor=float(np.sqrt(pilot.first_phase * full_variance)),
        _calibrated=np.moveaxis(both.reach, 2, 0) if options.is_calibrated else None,
        waves=len(design.budgets),
        _scale=_scale(model, problem, name),
        cost=design.cost,
        _mean_cost=whole / n,
    )


def _fitted_pilot(
    problem: Problem, weights: np.ndarray, design: Design, options: Options
) -> tuple[Prepared, Pilot]:
    """The resolved design, and the fit to the pilot's labels.

    The pilot keeps the scores of its own units, followed by those of a sample of all.
    """
    order = fold_order(options.seed, len(weights))
    if as_taught(problem, weights, options.under(design, lambda: False))[0].learn_from is None:
        options = replace(options, learn_from=None)
    prepared = prepare(problem, design, options, problem.units.to_rows(weights) > 0, order)
    if len(prepared.scheme.target) > 1:
        names = listed(problem.names, 12)
        raise InputError(f"A plan is for one quantity. Choose it with {option('target')}: {names}.")
    for doubt in problem.encoded.doubts:
        warn(doubt.message)
    for message in sampling_warnings(problem.views, problem.units, weights, design.auxiliary):
        warn(message)
    slots, slot_weights = buffer(weights)
    pilot = study_pilot(
        prepared.scheme,
        prepared.analysis,
        prepared.uniform_control,
        prepared.population,
        slots,
        slot_weights,
        problem.encoded.start,
        prepared.omega,
    )
    if pilot.solution.status != Status.OK:
        cause = explain(pilot.solution.status, pilot.solution, problem)
        raise FitError(f"The fit to the pilot failed: {cause}.")
    if pilot.solution.tied:
        warn(tied(problem.names))
    some = order[:MOST_SCORES]
    if pilot.costs is not None and len(order) > MOST_SCORES:
        # A random sample would miss the mean of skewed costs.
        by_cost = order[np.argsort(pilot.costs[order], kind="stable")]
        some = by_cost[((np.arange(MOST_SCORES) + 0.5) * len(order) / MOST_SCORES).astype(int)]
    scored = np.concatenate([slots, some])
    costs = None if pilot.costs is None else pilot.costs[scored]
    return prepared, pilot._replace(scores=pilot.scores[:, scored], costs=costs)


def _check_pilot(pilot: Pilot, full_variance: float, labels: int) -> None:
    """Raise if the labels show no variation, and warn if they are few or met no proxy error."""
    if full_variance <= 1e-28 * np.sum(pilot.solution.params**2):  # zero, but for rounding
        raise FitError(f"The pilot's {labels} labels show no variation. Label more rows first.")
    if labels < RELIABLE_LABELS:
        warn(f"A plan from {labels} labels is unreliable.")
    elif pilot.saw_no_error:
        warn("The pilot saw no error in the proxy, so the plan is likely to be too hopeful.")


def _scale(model: BaseModel, problem: Problem, target: str) -> Scale:
    """The scale of the target, as far as the model tells it."""
    wording, layout = model.wording(), problem.encoded.layout
    if target not in layout.names and not target.startswith(("+", "-")):  # a function of them
        return Scale()
    if wording.ratio:
        return Scale(ratio=wording.ratio)
    if not isinstance(model, FormulaModel) or not (
        model.declared.is_summary or model.declared.is_quadratic
    ):
        return Scale()
    outcome = model.sides.outcome.expr
    values = problem.views.gold.get(outcome)
    is_share = values is not None and (
        is_text(values) or np.isin(np.asarray(values)[problem.views.labelled], (0, 1)).all()
    )
    return (
        Scale(is_share=True) if is_share and model.declared.is_quadratic else Scale(units=outcome)
    )


def _name(given: object, names: list[str], target: Target) -> str:
    """The target's name, as a plan shows it."""
    given = given[0] if isinstance(given, tuple) else given
    if isinstance(given, str):
        return given
    if isinstance(given, Mapping):
        return " ".join(f"{weight:+g} {name}" for name, weight in given.items())
    if isinstance(only := target.parts[0], Linear):  # the default, which picks one parameter
        return names[int(np.argmax(only.rows))]
    return str(getattr(given, "__name__", "the target"))
