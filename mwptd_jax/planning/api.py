"""How many labels are needed: interval width against budget, from a pilot."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..checks import between, checked_seed, whole_number
from ..compiling.programs import compiled
from ..core import Status, fit_proxy
from ..core.intervals import Shape
from ..core.sample import Population
from ..design import Design
from ..diagnosis.balance import sampling_warnings
from ..diagnosis.cautions import RELIABLE_LABELS, TIED
from ..diagnosis.failures import explain
from ..errors import FitError, InputError, listed, warn
from ..preparation.features import fold_order
from ..preparation.imputers import varied_entries
from ..preparation.problem import buffer, weighted_problem
from ..preparation.samplers import prepare
from ..results import Plan
from ..results.uncertainty import checked_interval
from ..sampling import Record, Sampler, labelled_units
from ..study import Study
from ..survey import Survey
from ..tables import Roles
from .forecast import Pilot, forecast, study_pilot, weight_moments

GRID_POINTS = 80
MOST_SCORES = 8192  # a sample of this many units' scores stands for all of them


def plan(
    model: Any,
    data: Any = None,
    proxies: Mapping[str, str | Sequence[str]] | None = None,
    weights: Any = None,
    *,
    target: Any = None,
    design: Design | None = None,
    n: int | None = None,
    alpha: float = 0.05,
    expensive: Sequence[str] | None = None,
    cluster: Any = None,
    seed: int = 0,
    interval: str = "calibrated",
    survey: Survey | None = None,
    population: str | None = None,
) -> Plan:
    """Forecast the interval's width for any budget, with uniform and with adaptive labelling.

    Args:
        model: a `Study` with a complete wave; or a model, with a pilot's `data`, `proxies` and
            `weights` as for `fit`.
        target: the one quantity to plan for: a name, a contrast or a function of the
            parameters. By default the design's.
        design: the adaptive design, whose waves are scaled to each budget. By default the
            study's, or four waves of the paper's method.
        n: the number of units that the planned study will have. By default the data's.
        alpha: intervals are at level 1 - alpha.
        interval: "calibrated" or "wald", as for `fit`.
        survey, population: as for `fit`; by default the study's. A survey of another size `n`
            is taken to have more or fewer primary units like these.
    """
    if isinstance(model, Study):
        if data is not None or proxies is not None or weights is not None:
            raise InputError("A study brings its own data, proxies and weights.")
        study, design = model, design or model.design
        model, data, weights = study.model, study.labelled_data(), study.weight_column
        proxies, expensive, cluster = study.proxies, study.expensive, study.cluster
        survey, population = survey or study.survey, population or study.population
    elif data is None:
        raise InputError("plan needs a Study, or a model and the data of a pilot.")
    alpha, design = between(alpha, "alpha"), design or Design(1)
    calibrated = checked_interval(interval) == "calibrated"
    if target is not None:
        design = replace(design, target=target, target_weights=None)
    with jax.enable_x64(True):
        roles = Roles.of(proxies, expensive, survey, population)
        problem, weights = weighted_problem(model, data, roles, cluster, weights, as_sample=True)
        count = len(problem.units)
        n = count if n is None else whole_number(n, "n", 10)
        order, labelled = fold_order(checked_seed(seed), count), problem.units.to_rows(weights) > 0
        sampler, arrays, rule, *_ = prepare(problem, design, labelled, order)
        if len(sampler.target.importance) > 1:
            raise InputError(
                f"A plan is for one quantity. Choose it with target=: {listed(problem.names, 12)}."
            )
        for doubt in problem.encoded.doubts:
            warn(doubt.message)
        for message in sampling_warnings(problem.views, problem.units, weights, design.auxiliary):
            warn(message)
        units, weights = buffer(weights)
        pilot = _study(
            sampler,
            arrays,
            units,
            weights,
            problem.encoded.start,
            varied_entries(problem),
            bool(problem.views.unlike),
        )
        if pilot.solution.status != Status.OK:
            cause = explain(pilot.solution.status, pilot.solution, problem.names)
            raise FitError(f"The fit to the pilot failed: {cause}.")
        budgets = np.geomspace(min(10, n / 4), design.largest_budget(n), GRID_POINTS)
        fractions = np.array(design.budgets) / design.budget
        variances, shapes = _curves(
            sampler,
            pilot._replace(scores=pilot.scores[:, np.concatenate([units, order[:MOST_SCORES]])]),
            budgets[:, None] * fractions[None],
            np.array(design.shares),
            n,
        )
        estimate = float(sampler.target.parts[0](jnp.asarray(pilot.solution.params))[0])
    labels = int(np.count_nonzero(weights))
    unbiased = labels / (labels - problem.objective.size)
    floor = unbiased * np.average(pilot.influence**2, weights=weights) / n
    _check_pilot(pilot, floor, labels)
    return Plan(
        target=_name(design.target, problem.names, sampler),
        estimate=estimate,
        units=n,
        pilot_labels=labels,
        alpha=alpha,
        rule="efficient" if rule is None else repr(rule),
        uncertainty=float(np.median(variances[:, 0, 1] / variances[:, 0, 0]) / 2),
        _budgets=budgets,
        _errors=np.sqrt(variances[:, :, 0]),
        _floor=float(np.sqrt(pilot.first_phase * floor)),
        _shape=Shape.unpacked(np.moveaxis(shapes, 2, 0)) if calibrated else None,
    )


def _check_pilot(pilot: Pilot, floor: float, labels: int) -> None:
    if floor <= 1e-28 * np.sum(pilot.solution.params**2):
        raise FitError(f"The pilot's {labels} labels show no variation. Label more rows first.")
    if pilot.solution.tied:
        warn(TIED)
    if labels < RELIABLE_LABELS:
        warn(f"A plan from {labels} labels is unreliable.")
    elif np.allclose(pilot.influence, pilot.uniform_control):
        warn("The pilot saw no error in the proxy, so the plan is likely to be too hopeful.")


def _name(target: Any, names: list[str], sampler: Sampler) -> str:
    target = target[0] if isinstance(target, tuple) else target
    if callable(target):
        return str(getattr(target, "__name__", "the target"))
    if isinstance(target, Mapping):
        return " ".join(f"{weight:+g} {name}" for name, weight in target.items())
    return target or names[int(np.argmax(sampler.target.parts[0].rows))]  # type: ignore[attr-defined]


@compiled("sampler", "varied", "unlike", runs_long=True)
def _study(
    sampler: Sampler,
    population: Population,
    units: Array,
    weights: Array,
    start: Array,
    varied: tuple[str, ...],
    unlike: bool,
) -> Pilot:
    sample, count = population.sample, population.sample.cheap.units
    labels = jnp.sum(weights > 0, dtype=jnp.int32)
    record = Record(jnp.ones(count), jnp.ones(count, bool), units, weights, labels, jnp.ones(()))
    labelled = labelled_units(sampler, sample, population.gold_rows, record)
    proxy_fit = fit_proxy(sampler.objective, sample.cheap, start) if sampler.has_proxy else None
    return study_pilot(
        sampler,
        sample,
        proxy_fit,
        labelled._replace(weights=weights),
        record,
        start,
        varied,
        unlike,
    )


@compiled("sampler")
def _curves(
    sampler: Sampler, pilot: Pilot, budgets: Array, wave_weights: Array, n: Array
) -> tuple[Array, Array]:
    """`forecast` for each budget, uniform and adaptive. Labelled units lead the scores."""
    slots, points = len(pilot.influence), pilot.scores.shape[1]
    mass = jnp.where(jnp.arange(points) < slots, 0.0, n / (points - slots))
    controls = jnp.stack([pilot.uniform_control, pilot.design_control])

    def at(waves: Array) -> tuple[Array, Array]:
        adaptive = weight_moments(sampler, pilot.scores, mass, waves, wave_weights)[:slots]
        moments = jnp.stack([jnp.full(slots, n / waves.sum()), adaptive])
        return jax.vmap(forecast, (None, 0, 0, None))(pilot, controls, moments, n)

    return lax.map(at, budgets)
