"""From the arguments of `simulate` to a job that any worker can run."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from ..arguments import Data
from ..core import Objective, Rows, Solution, Status
from ..core.phases import Population, Sample
from ..design import GOAL_ALPHA, Design
from ..diagnosis.cautions import explain
from ..errors import FitError, InputError
from ..messages import Code, Message
from ..models import BaseModel
from ..preparation.conditioning import fit_columns
from ..preparation.options import Options
from ..preparation.problem import Problem, bind, check_start, read
from ..preparation.samplers import prepare
from ..results.uncertainty import level_of
from ..sampling.scores import Score
from .generated import PopulationFunction, generator, reference_table
from .replication import Experiment, Inputs, PackedColumns

# --------------------------------------------------------------------------------------------------
# Discrete data have few distinct rows, and a simulation need only work on each once.


def repeats_add_up(objective: Objective) -> bool:
    """Whether two equal rows are the same as one of twice the weight."""
    return objective.by_autodiff and not objective.rows_interact and objective.pseudo_rows is None


def merge_repeats(population: Population, budget: float) -> Population:
    """The population as its distinct rows and each unit's `pattern` among them, if they are few."""
    sample, gold = population
    if sample.cheap.grouping is not None:
        return population
    pattern = np.zeros(sample.cheap.length, int)
    for values in (*sample.cheap.columns.values(), *gold.values()):
        for column in values.reshape(len(values), -1).T:
            if len(pd.unique(column[: math.ceil(budget)])) > budget / 4:  # spares most of the work
                return population
            codes, distinct = pd.factorize(column)
            pattern, distinct = pd.factorize(pattern * len(distinct) + codes)
            if len(distinct) > budget / 4:
                return population
    first = np.unique(pattern, return_index=True)[1]
    cheap, gold = jax.tree.map(lambda values: values[first], (sample.cheap.columns, gold))
    rows = Rows(cheap, pattern=pattern.astype(np.int32))
    return Population(sample._replace(cheap=rows), gold)


def kinds_of(population: Population, score: Score) -> Population | None:
    """One unit of each pattern, if the design gives all units of a pattern the same probability.

    Their labels in one wave then differ in nothing, and are counted rather than listed.
    """
    (sample, gold), cheap = population, population.sample.cheap
    if cheap.pattern is None or sample.prior is not None or not sample.phases.are_the_papers:
        return None
    if not score.is_by_stratum:
        return None
    strata = None
    if sample.strata is not None:
        strata = np.zeros(cheap.length, np.int32)
        strata[cheap.pattern] = sample.strata
        if (strata[cheap.pattern] != sample.strata).any():
            return None
    rows = Rows(cheap.columns, pattern=np.arange(cheap.length, dtype=np.int32))
    return Population(Sample(rows, np.zeros((cheap.length, 0)), strata), gold)


# --------------------------------------------------------------------------------------------------
# The population that all designs share, and the job of each.

# Far below sampling noise (d / n), and the last Newton step then squares what is left.
TOLERANCE = 1e-9
WAVE_ROOM = 32  # designs of up to so many waves share a program
SPARE_DEVIATIONS = 5  # room in the label buffer; the rare overflow is run again with more


class Job(NamedTuple):
    """All that a replication of one design needs, but its number."""

    experiment: Experiment
    inputs: Inputs


class Starts(NamedTuple):
    """The fits to the whole population."""

    gold: Solution
    proxy: np.ndarray


def _fit_population(problem: Problem) -> Starts:
    encoded, count = problem.encoded, len(problem.views.table)
    weights = np.full(count, 1 / count)
    gold = fit_columns(problem.objective, encoded.cheap | encoded.gold, weights, encoded.start)
    proxy = gold
    if problem.has_proxy:
        proxy = fit_columns(problem.objective, encoded.cheap, weights, encoded.start)
    if Status.NOT_FINITE in (gold.status, proxy.status):
        check_start(problem)
    if gold.status != Status.OK:
        cause = explain(gold.status, gold, problem)
        raise FitError(f"The fit to the whole population failed: {cause}.")
    return Starts(gold, proxy.params if proxy.status == Status.OK else gold.params)


@dataclass(frozen=True)
class Setting:
    """A fully labelled population, with all that the designs of one simulation share."""

    problem: Problem
    options: Options
    function: PopulationFunction | None  # if there is one, the problem's table is a large draw

    @classmethod
    def of(cls, model: BaseModel, data: Data | PopulationFunction, options: Options) -> "Setting":
        table = reference_table(data) if callable(data) else data
        if not options.roles.expensive:
            raise InputError(Message(Code.NO_EXPENSIVE_COLUMN))
        views, units = read(model, table, options.roles, options.cluster)
        if not views.labelled.all():
            raise InputError(
                "A simulation needs a fully labelled population, but rows "
                f"{views.table.rows(~views.labelled)} have no gold value."
            )
        problem = bind(model, views, units, np.ones(len(views.table)), as_sample=True)
        return cls(problem, options, data if callable(data) else None)

    @cached_property
    def starts(self) -> Starts:
        return _fit_population(self.problem)

    @cached_property
    def _packed(self) -> PackedColumns | None:
        return PackedColumns.of(self.problem.population().sample.cheap.columns)

    @cached_property
    def _objective(self) -> Objective:
        """The objective with a looser tolerance, for fits that start near their answer."""
        objective = self.problem.objective
        is_plain = objective.bounds is None and not objective.whiten
        return replace(
            objective,
            tolerance=TOLERANCE,
            quadratic=is_plain and getattr(objective.loss, "is_quadratic", False),
            solver="newton" if objective.solver == "bfgs" else objective.solver,
        )

    def job(self, design: Design, n: int, alpha: float = 0.05) -> tuple[Job, object]:
        """The job of a design on tables of about `n` units, and the rule that it uses."""
        problem, options, starts = self.problem, self.options, self.starts
        redraw = problem.phases.frame.redraw(n) if self.function is None else None
        n = n if redraw is None else redraw.size(n)
        design.check_fits(n)
        prepared = prepare(problem, design, options, problem.views.labelled)
        scheme, generate, population = prepared.scheme, None, None
        if self.function is not None:
            scheme, generate = generator(self.function, n, problem, design, prepared)
        else:
            population = prepared.population
            is_plain = not (prepared.recipes or problem.phases.frame.correlates_units)
            if is_plain and repeats_add_up(self._objective):
                population = merge_repeats(population, design.budget)
        spare_waves, kinds = (0, -design.waves % WAVE_ROOM), None
        if population is not None and not (options.small_sample or design.stop_at_width):
            kinds = kinds_of(population, scheme.score)
        capacity = _room_for_labels(design.budget, n)
        if kinds is not None:
            capacity = min(capacity, (design.waves + spare_waves[1]) * kinds.sample.cheap.units)
        experiment = Experiment(
            replace(scheme, objective=self._objective),
            # Only a calibrated interval asks which values no label has met.
            prepared.analysis if options.is_calibrated else replace(prepared.analysis, varied=()),
            prepared.uniform_control,
            options.is_calibrated,
            units=n,
            rows=_room_for_rows(problem.units.sizes, n),
            capacity=capacity,
            generate=generate,
            looks=design.waves if design.stop_at_width else 0,
        )
        draws_rows = redraw is not None and population and population.sample.cheap.pattern is None
        inputs = Inputs(
            population=population,
            budgets=np.pad(design.budgets, spare_waves),
            shares=np.pad(design.shares, spare_waves),
            gold_start=starts.gold.params,
            proxy_start=starts.proxy,
            seed=np.uint64(options.seed),
            levels=level_of(np.array([alpha, GOAL_ALPHA] if design.stop_at_width else [alpha]) / 2),
            goal=design.stop_at_width,
            omega=prepared.omega,
            redraw=redraw,
            packed=self._packed if draws_rows else None,
            kinds=kinds,
        )
        return Job(experiment, inputs), prepared.scored.rule


def _room_for_labels(budget: float, n: int) -> int:
    """The size of the label buffer: the budget, and `SPARE_DEVIATIONS` standard deviations more."""
    deviation = math.sqrt(budget * (1 - budget / n))
    return min(n, math.ceil((budget + SPARE_DEVIATIONS * deviation) / 8 + 1) * 8)


def _room_for_rows(sizes: np.ndarray | None, n: int) -> int:
    """The rows to allow for `n` units, drawn from clusters of these sizes if there are any."""
    if sizes is None:
        return n
    # By Bernstein's inequality, n clusters exceed this with probability below 1e-10.
    likely = n * sizes.mean() + 7 * sizes.std() * math.sqrt(n) + 16 * sizes.max()
    return int(min(n * sizes.max(), likely))


def with_full_buffers(job: Job) -> Job:
    """The same job with buffers that cannot overflow."""
    experiment, population = job.experiment, job.inputs.population
    largest = 1 if population is None else population.sample.cheap.largest
    roomy = replace(experiment, capacity=experiment.units, rows=experiment.units * largest)
    return job._replace(experiment=roomy)
