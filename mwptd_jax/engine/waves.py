"""One wave of a real study, on the same step as a simulated one."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from .. import sampling
from ..compiling.programs import compiled
from ..core import Objective, Solution, Status, fit_proxy, minimise, multiwave_weights
from ..core.sample import Population
from ..core.weights import inclusion_weight
from ..design import Design
from ..diagnosis.failures import explain
from ..errors import FitError, InputError
from ..models import BaseModel
from ..preparation.features import fold_order
from ..preparation.problem import Units, bind, buffer, read
from ..preparation.samplers import prepare, prior_of
from ..sampling import Record, Sampler, random
from ..tables import Roles
from .pilots import leverage_pilot


@dataclass(frozen=True)
class Draw:
    """One entry a row. All rows of a cluster share theirs."""

    probabilities: np.ndarray
    drawn: np.ndarray
    expected: float  # units
    rule: str  # what set the probabilities
    warning: str | None = None


paper_weights = compiled()(multiwave_weights)
_pilot = compiled("prior_share", "overlap")(sampling.pilot_probabilities)
_within_budget = compiled("overlap")(sampling.within_budget)


def record_weights(design: Design, probabilities: np.ndarray, wave: np.ndarray) -> np.ndarray:
    """Each row's weight after the waves in the (N, k) `probabilities`."""
    if design.method == "efficient":
        survival: Any = np.prod(1 - probabilities, axis=1)
        return np.where(wave > 0, inclusion_weight(survival), 0.0)
    shares = np.array(design.shares[: probabilities.shape[1]])
    with jax.enable_x64(True):
        return paper_weights(probabilities, wave, shares / shares.sum())


def draw_wave(
    model: BaseModel,
    data: Any,
    roles: Roles,
    design: Design,
    probabilities: np.ndarray,
    wave: np.ndarray,
    *,
    seed: int,
    budget: float | None = None,
    cluster: str | None = None,
    chosen: np.ndarray | bool = False,
) -> Draw:
    """Draw the wave that follows those in the (N, k) `probabilities`.

    `data` has the gold columns, empty where there is no label. `wave` is the wave that drew
    each row, or 0. `budget` replaces the design's for this wave. `chosen` marks the rows that
    were labelled by choice, which are neither drawn nor learned from. The result is a function
    of the arguments alone.
    """
    number = probabilities.shape[1]
    budget = design.budgets[number] if budget is None else budget
    with jax.enable_x64(True):
        views, units = read(model, data, roles, cluster)
        design.check_fits(len(units))
        unlabelled: Any = units.shared((wave == 0) & np.logical_not(chosen), "wave")
        chances: Any
        warning, rule = None, "Uniform()"
        if number == 0:
            prior = prior_of(views, units, design.prior)
            chances = _pilot(unlabelled, budget, prior, design.prior_share, design.overlap)
            rule = rule if prior is None else f"prior {design.prior!r}"
            if prior is None and design.rule is None:
                by_leverage = leverage_pilot(
                    model, data, roles, design, cluster, budget, unlabelled
                )
                if by_leverage is not None and np.ptp(by_leverage) > 1e-9 * by_leverage.max():
                    chances, rule = by_leverage, "leverage"
        else:
            weights = record_weights(design, probabilities, wave) * views.labelled
            try:
                problem = bind(model, views, units, weights)
                order = fold_order(seed, len(units)) if design.method == "efficient" else None
                sampler, population, in_use, *_ = prepare(problem, design, weights > 0, order)
                record = _record(units, probabilities, unlabelled, weights)
                chances, status = _next(sampler, population, record, problem.encoded.start, budget)
                if status != Status.OK:
                    solution = _fit(problem.objective, population, record, problem.encoded.start)
                    cause = explain(status, solution, problem.names)
                    if status != Status.SEPARATION or sampler.leverage is None:
                        raise FitError(f"{cause[0].upper()}{cause[1:]}.")
                    warning = (
                        f"Wave {number + 1} aims at the rows behind a separation. In the fit so "
                        f"far, {cause}."
                    )
                rule = "efficient" if in_use is None else repr(in_use)
            except InputError as error:  # such as a target whose level has no label yet
                warning = f"Wave {number + 1} is uniform, as the fit so far failed. {error}"
                chances = _within_budget(np.ones(len(units)), unlabelled, budget, design.overlap)
        drawn = _select(np.uint64(seed), number, chances, unlabelled, design.exact)
    expected = float(chances @ unlabelled)
    return Draw(units.to_rows(chances), units.to_rows(drawn), expected, rule, warning)


@compiled("exact")
def _select(seed: Array, wave: Array, chances: Array, unlabelled: Array, exact: bool) -> Array:
    return sampling.select(random.derive(seed, 0, random.WAVES, wave), chances, unlabelled, exact)


def _record(
    units: Units, probabilities: np.ndarray, unlabelled: Any, weights: np.ndarray
) -> Record:
    survival = units.shared(np.prod(1 - probabilities, axis=1), "probabilities")
    weights = units.shared(weights, "weight")
    labels = np.count_nonzero(weights)
    fields: Any = (survival, unlabelled, *buffer(weights), np.int32(labels), np.float64(1))
    return Record(*fields)


@compiled("objective")
def _fit(objective: Objective, population: Population, record: Record, start: Array) -> Solution:
    shares = record.raw_weights / population.sample.cheap.units
    return minimise(objective, population.gold_rows(record.units), shares, start)


@compiled("sampler", runs_long=True)
def _next(
    sampler: Sampler, population: Population, record: Record, start: Array, budget: Array
) -> tuple[Array, Array]:
    sample = population.sample
    proxy_fit = fit_proxy(sampler.objective, sample.cheap, start) if sampler.has_proxy else None
    chances, _, status = sampling.next_probabilities(
        sampler,
        sample,
        proxy_fit,
        sampling.labelled_units(sampler, sample, population.gold_rows, record),
        record,
        sampling.start_learner(sampler, sample, len(record.slots), start, proxy_fit),
        budget,
    )
    return chances, status
