"""From the arguments of `simulate` to a job that any worker can run."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from ..compiling.programs import compiled
from ..core import Objective, Rows, Solution, Status, minimise
from ..core.covariance import FixedTuning
from ..core.rows import Columns
from ..core.sample import Population
from ..design import Design
from ..diagnosis.failures import explain
from ..errors import FitError
from ..models.families import LinearLoss
from ..preparation.problem import Problem, check_start
from ..preparation.samplers import prepare
from ..recognition.simulations import PopulationFunction
from ..results.uncertainty import level_of
from .generated import generator
from .packing import PackedColumns
from .repeats import kinds_of, merge_repeats, repeats_add_up
from .replication import Experiment, Inputs
from .stopping import GOAL_ALPHA
from .surveys import Resurvey

# Far below sampling noise (d / n), and the last Newton step then squares what is left.
TOLERANCE = 1e-9
WAVE_ROOM = 32  # designs of up to so many waves share a program
SPARE_DEVIATIONS = 5  # room in the label buffer; the rare overflow is run again with more


class Job(NamedTuple):
    experiment: Experiment
    inputs: Inputs


class Starts(NamedTuple):
    """The fits to the whole population."""

    gold: Solution
    proxy: np.ndarray


@compiled("objective")
def _fit_all(objective: Objective, columns: Columns, weights: Array, start: Array) -> Solution:
    return minimise(objective, Rows(columns), weights, start)


def fit_population(problem: Problem) -> Starts:
    encoded, count = problem.encoded, len(problem.views.table)
    weights = np.full(count, 1 / count)
    gold = _fit_all(problem.objective, encoded.cheap | encoded.gold, weights, encoded.start)
    proxy = gold
    if problem.has_proxy:
        proxy = _fit_all(problem.objective, encoded.cheap, weights, encoded.start)
    if Status.NOT_FINITE in (gold.status, proxy.status):
        check_start(problem)
    if gold.status != Status.OK:
        cause = explain(gold.status, gold, problem)
        raise FitError(f"The fit to the whole population failed: {cause}.")
    return Starts(gold, proxy.params if proxy.status == Status.OK else gold.params)


def make_job(
    problem: Problem,
    design: Design,
    starts: Starts,
    n: int,
    seed: int,
    draw: PopulationFunction | None,
    *,
    tuning: FixedTuning = "diagonal",
    small_sample: bool = False,
    varied: tuple[str, ...] | None = None,
    alpha: float = 0.05,
) -> tuple[Job, object]:
    """The job, and the rule that it uses. `draw` is the population if that is a function."""
    survey = None
    if draw is None and problem.phases is not None and problem.phases.primary is not None:
        survey = Resurvey.of(problem.phases.primary, n)
        n = len(survey.rank)
    design.check_fits(n)
    prepared = prepare(problem, design, problem.views.labelled)
    objective = replace(
        problem.objective, tolerance=TOLERANCE, quadratic=_is_least_squares(problem.objective)
    )
    if objective.solver == "bfgs":
        objective = replace(objective, solver="newton")  # a warm start is near enough
    sampler, generate, population = prepared.sampler, None, None
    if draw is not None:
        sampler, generate = generator(draw, n, problem, design, prepared)
    elif repeats_add_up(objective) and prepared.recipe is None and survey is None:
        population = merge_repeats(prepared.population, design.budget)
    else:
        population = prepared.population
    deviation = math.sqrt(design.budget * (1 - design.budget / n))
    capacity = min(n, math.ceil((design.budget + SPARE_DEVIATIONS * deviation) / 8 + 1) * 8)
    spare_waves, kinds = (0, -design.waves % WAVE_ROOM), None
    if population is not None and not (small_sample or design.stop_at_width):
        kinds = kinds_of(population, sampler)
    if kinds is not None:
        capacity = min(capacity, (design.waves + spare_waves[1]) * kinds.sample.cheap.units)
    experiment = Experiment(
        replace(sampler, objective=objective),
        units=n,
        rows=_room_for_rows(problem.units.sizes, n),
        capacity=capacity,
        generate=generate,
        learned_baseline=bool(problem.views.unlike),
        exact=design.exact,
        looks=design.waves if design.stop_at_width else 0,
        tuning=tuning,
        small_sample=small_sample,
        varied=varied,
    )
    inputs = Inputs(
        population=population,
        budgets=np.pad(design.budgets, spare_waves),
        shares=np.pad(design.shares, spare_waves),
        gold_start=starts.gold.params,
        proxy_start=starts.proxy,
        seed=np.uint64(seed),
        levels=level_of(np.array([alpha, GOAL_ALPHA] if design.stop_at_width else [alpha]) / 2),
        goal=design.stop_at_width,
        survey=survey,
        packed=_packed(population, survey),
        kinds=kinds,
    )
    return Job(experiment, inputs), prepared.rule


def _is_least_squares(objective: Objective) -> bool:
    loss, is_plain = objective.loss, objective.bounds is None and not objective.whiten
    return is_plain and isinstance(loss, LinearLoss) and loss.family in ("mean", "ols")


def _packed(population: Population | None, survey: Resurvey | None) -> PackedColumns | None:
    if population is None or population.sample.cheap.pattern is not None:
        return None
    if population.sample.phases is not None and survey is None:  # finite, so no row is drawn
        return None
    return PackedColumns.of(population.sample.cheap.columns)


def _room_for_rows(sizes: np.ndarray | None, n: int) -> int:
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
