"""One wave of a real study, on the same step as a simulated one."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from .. import sampling
from ..compiling.programs import compiled
from ..core import Objective, Solution, Status, fit_proxy, minimise, multiwave_weights
from ..core.rows import Values
from ..core.sample import Population
from ..core.weights import inclusion_weight
from ..design import Design
from ..diagnosis.failures import explain
from ..errors import FitError, InputError
from ..models import BaseModel
from ..preparation.features import fold_order
from ..preparation.problem import Problem, bind, buffer, read
from ..preparation.samplers import prepare, prior_of
from ..preparation.units import Units
from ..rules import Uniform
from ..sampling import Record, Sampler, random
from ..tables import Roles, Views
from .pilots import leverage_pilot

# Their losses grow without bound in every direction, so no fit is spent on looking for separation.
NEVER_SEPARATE = ("mean", "quantile", "ols", "huber", "quantreg")


@dataclass(frozen=True)
class Draw:
    """One entry a row. All rows of a cluster share theirs."""

    probabilities: np.ndarray
    drawn: np.ndarray
    expected: float  # units
    rule: str  # what set the probabilities
    warning: str | None = None


class _Chances(NamedTuple):
    """Each unit's probability in a wave, and how it came about."""

    probabilities: np.ndarray
    rule: str = repr(Uniform())
    warning: str | None = None


class _Labels(NamedTuple):
    """The waves so far, by unit."""

    survival: Values  # the probability of having been passed over by all
    unlabelled: Values
    slots: Values  # the labelled units, then spare slots
    weights: Values  # one a slot

    def record(self) -> Record:
        return Record(
            survival=self.survival,
            unlabelled=self.unlabelled,
            slots=self.slots,
            raw_weights=self.weights,
            labels=jnp.sum(self.weights > 0, dtype=jnp.int32),
            share=jnp.ones(()),
        )


paper_weights = compiled()(multiwave_weights)
_pilot = compiled("prior_share", "overlap")(sampling.pilot_probabilities)
_within_budget = compiled("overlap")(sampling.within_budget)


def record_weights(design: Design, probabilities: np.ndarray, wave: np.ndarray) -> np.ndarray:
    """Each row's weight after the waves in the (N, k) `probabilities`."""
    if design.method == "efficient":
        return np.where(wave > 0, inclusion_weight(np.prod(1 - probabilities, axis=1)), 0.0)
    shares = np.array(design.shares[: probabilities.shape[1]])
    with jax.enable_x64(True):
        return paper_weights(probabilities, wave, shares / shares.sum())


def draw_wave(
    model: BaseModel,
    data: pd.DataFrame,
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
        unlabelled = units.shared((wave == 0) & np.logical_not(chosen), "wave")
        if number == 0:
            chances = _first_wave(model, data, views, units, design, cluster, budget, unlabelled)
        else:
            weights = record_weights(design, probabilities, wave) * views.labelled
            try:
                problem = bind(model, views, units, weights)
                survival = units.shared(np.prod(1 - probabilities, axis=1), "probabilities")
                labels = _Labels(survival, unlabelled, *buffer(units.shared(weights, "weight")))
                chances = _later_wave(problem, design, labels, weights > 0, number, seed, budget)
            except InputError as error:  # such as a target whose level has no label yet
                uniform = _within_budget(np.ones(len(units)), unlabelled, budget, design.overlap)
                warning = f"Wave {number + 1} is uniform, as the fit so far failed. {error}"
                chances = _Chances(uniform, warning=warning)
        drawn = _select(np.uint64(seed), number, chances.probabilities, unlabelled, design.exact)
    return Draw(
        probabilities=units.to_rows(chances.probabilities),
        drawn=units.to_rows(drawn),
        expected=float(chances.probabilities @ unlabelled),
        rule=chances.rule,
        warning=chances.warning,
    )


def _first_wave(
    model: BaseModel,
    data: pd.DataFrame,
    views: Views,
    units: Units,
    design: Design,
    cluster: str | None,
    budget: float,
    unlabelled: np.ndarray,
) -> _Chances:
    """The pilot follows the design's prior; or else the leverage, if it has no explicit rule."""
    prior = prior_of(views, units, design.prior)
    if prior is None and design.rule is None:
        found = leverage_pilot(model, data, views.roles, design, cluster, budget, unlabelled)
        if found is not None and np.ptp(found) > 1e-9 * found.max():  # else uniform, but rounded
            return _Chances(found, "leverage")
    found = _pilot(unlabelled, budget, prior, design.prior_share, design.overlap)
    return _Chances(found) if prior is None else _Chances(found, f"prior {design.prior!r}")


def _later_wave(
    problem: Problem,
    design: Design,
    labels: _Labels,
    labelled: np.ndarray,
    number: int,
    seed: int,
    budget: float,
) -> _Chances:
    """The wave after `number` others. It raises if the fit that it would learn from fails."""
    order = fold_order(seed, len(problem.units)) if design.method == "efficient" else None
    prepared, start = prepare(problem, design, labelled, order), problem.encoded.start
    sampler, population = prepared.sampler, prepared.population
    probabilities, status = _next(sampler, population, labels, start, budget)
    chances = _Chances(probabilities, "efficient" if prepared.rule is None else repr(prepared.rule))
    if status == Status.RULE_NOT_FINITE:
        cause = f"the rule {prepared.rule!r} gave NaN or infinity as an expected error"
        return _Chances(probabilities, warning=f"Wave {number + 1} is uniform, as {cause}.")
    if status != Status.OK:
        cause = explain(status, _fit(problem.objective, population, labels, start), problem)
        if status != Status.SEPARATION or sampler.leverage is None:
            raise FitError(f"{cause[0].upper()}{cause[1:]}.")
        aim = "aims at the rows behind a separation"
        return chances._replace(warning=f"Wave {number + 1} {aim}. In the fit so far, {cause}.")
    if isinstance(prepared.rule, Uniform) and problem.model.spec()["family"] not in NEVER_SEPARATE:
        # Such a wave needs no fit, but the user should hear of this while labels can be added.
        solution = _fit(problem.objective, population, labels, start)
        if solution.status == Status.SEPARATION:
            cause = explain(solution.status, solution, problem)
            aim = "is uniform, so it may not mend a separation"
            return chances._replace(warning=f"Wave {number + 1} {aim}. In the fit so far, {cause}.")
    return chances


@compiled("exact")
def _select(seed: Array, wave: Array, chances: Array, unlabelled: Array, exact: bool) -> Array:
    return sampling.select(random.derive(seed, 0, random.WAVES, wave), chances, unlabelled, exact)


@compiled("objective")
def _fit(objective: Objective, population: Population, labels: _Labels, start: Array) -> Solution:
    record = labels.record()
    shares = record.raw_weights / population.sample.cheap.units
    return minimise(objective, population.gold_rows(record.units), shares, start)


@compiled("sampler", runs_long=True)
def _next(
    sampler: Sampler, population: Population, labels: _Labels, start: Array, budget: Array
) -> tuple[Array, Array]:
    sample, record = population.sample, labels.record()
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
