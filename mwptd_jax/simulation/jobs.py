"""From the arguments of `simulate` to a job that any worker can run."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from ..arguments import Data
from ..core import Objective, Rows, Solution, Status
from ..core.phases import Population, Sample
from ..core.rows import Columns, Values
from ..design import GOAL_ALPHA, Design
from ..diagnosis.cautions import explain
from ..errors import FitError, InputError
from ..kernels.compiling import room_for
from ..messages import Code, Message, option
from ..models import BaseModel
from ..models.tracing import doubles, trace
from ..preparation.conditioning import fit_rows
from ..preparation.costs import cost_of_all, costs_of, likely_labels
from ..preparation.functions import check_scores, shapes_of
from ..preparation.options import Options
from ..preparation.problem import Problem, bind, check_start, read
from ..preparation.samplers import Prepared, prepare
from ..results.uncertainty import level_of
from ..rules import Rule
from ..sampling.scores import GivenScore, Score
from .estimators import Comparison
from .generated import Arrangement, Drawing, TableMaker, check_complete, check_encoding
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
    if cheap.pattern is None or not (sample.has_like_units and sample.phases.are_the_papers):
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
CHEAP_ERRORS = 1.5  # so many times more labels are bought where the errors lie in cheap units
LABEL_ROOMS = (400, 744, 1184)  # hold budgets of up to 300, 600 and 1,000; larger ones grow by 26%
MOST_SPARE = 4  # times its own room, that a design takes to share a program with a larger one


class Tables(NamedTuple):
    """Where a population function's tables come from."""

    maker: TableMaker
    numbers: Columns  # of the scenario


class Job(NamedTuple):
    """All that a replication of one design needs, but its number."""

    experiment: Experiment
    inputs: Inputs
    tables: Tables | None = None

    @property
    def size(self) -> int:
        """The number of units in Phase I."""
        return self.experiment.units if self.inputs.size is None else int(self.inputs.size)

    def at(self, alpha: float) -> "Job":
        """The same job with intervals at level 1 - alpha."""
        alphas = np.array([alpha] if self.inputs.goal is None else [alpha, GOAL_ALPHA])
        return self._replace(inputs=self.inputs._replace(levels=level_of(alphas / 2)))


class Starts(NamedTuple):
    """The fits to the whole population."""

    gold: Solution
    proxy: Values


def _fit_population(problem: Problem) -> Starts:
    encoded = problem.encoded
    proxy = gold = fit_rows(problem.objective, encoded.cheap | encoded.gold, encoded.start)
    if problem.has_proxy:
        proxy = fit_rows(problem.objective, encoded.cheap, encoded.start)
    if Status.NOT_FINITE in (gold.status, proxy.status):
        check_start(problem)
    if gold.status != Status.OK:
        cause = explain(gold.status, gold, problem)
        raise FitError(f"The fit to the whole population failed: {cause}.")
    return Starts(gold, proxy.params if proxy.status == Status.OK else gold.params)


def _check_survey(options: Options, *, is_drawn: bool) -> None:
    """Refuse a survey that cannot be drawn again, from a table or by a population function."""
    if (survey := options.survey) is None:
        return
    if survey.replicates and (is_drawn or not options.roles.finite):
        raise InputError(
            "Replicate weights do not say how to draw a survey again, so it cannot be simulated. "
            "Give its strata and primary units, or its weights alone; or keep a table's rows fixed "
            f"with {option('population', 'finite')}."
        )
    if is_drawn and not isinstance(survey.strata, str | None):
        raise InputError("A population function has to return a survey's strata as one column.")


@dataclass(frozen=True)
class Setting:
    """A fully labelled population, with all that the designs of one simulation share."""

    problem: Problem
    options: Options
    drawing: Drawing | None  # if there is one, the problem's table is a large draw

    @classmethod
    def of(cls, model: BaseModel, data: Data | Drawing, options: Options) -> "Setting":
        drawing = data if isinstance(data, Drawing) else None
        table = data.large_table() if isinstance(data, Drawing) else data
        if not options.roles.expensive:
            raise InputError(Message(Code.NO_EXPENSIVE_COLUMN))
        _check_survey(options, is_drawn=drawing is not None)
        views, units = read(model, table, options.roles, options.cluster)
        if not views.labelled.all():
            raise InputError(
                "A simulation needs a fully labelled population, but rows "
                f"{views.table.rows(~views.labelled)} have no gold value."
            )
        problem = bind(model, views, units, np.ones(len(views.table)), as_sample=True)
        if drawing is not None:
            check_complete(views.table)
            check_encoding(problem)
        return cls(problem, options, drawing)

    @cached_property
    def starts(self) -> Starts:
        return _fit_population(self.problem)

    @cached_property
    def _packed(self) -> PackedColumns | None:
        return PackedColumns.of(self._padded(self.problem.population()).sample.cheap.columns)

    def _padded(self, population: Population) -> Population:
        """The table at a length that nearby sizes share, if its kind of rows allows."""
        room = room_for(population.sample.cheap.units)
        return population.padded(room) if self.problem.can_be_padded else population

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

    def job(
        self,
        design: Design,
        n: int,
        alpha: float = 0.05,
        comparison: Comparison | None = None,
        beside: Collection[Design] = (),
    ) -> tuple[Job, object]:
        """The job of a design on tables of about `n` units, and the rule that it uses.

        The designs `beside` it share its program if they can.
        """
        problem, options, starts = self.problem, self.options, self.starts
        comparison = comparison or Comparison(problem.encoded.layout)
        redraw = problem.phases.frame.redraw(n) if self.drawing is None else None
        n = n if redraw is None else redraw.size(n)
        design.check_fits(cost_of_all(costs_of(problem.views, problem.units, design), n))
        prepared = prepare(problem, design, options, problem.views.labelled)
        self._check_scores(design, prepared)
        has_rivals, score = comparison.named is not None, prepared.scheme.score
        is_seen_whole = has_rivals or score.shows_every_row or options.learner is not None
        is_padded = problem.can_be_padded and not is_seen_whole
        units, spare_waves = room_for(n) if is_padded else n, (0, -design.waves % WAVE_ROOM)
        experiment = Experiment(
            replace(prepared.scheme, objective=self._objective),
            # Only a calibrated interval asks which values no label has met.
            prepared.analysis if options.is_calibrated else replace(prepared.analysis, varied=()),
            prepared.uniform_control,
            options.is_calibrated,
            units=units,
            rows=_room_for_rows(problem.units.sizes, units),
            capacity=min(units, _capacity(problem, design, beside, n)),
            looks=design.waves if design.stop_at_width else 0,
            quantities=comparison.quantities,
            estimators=comparison.estimators,
            history=design.waves if has_rivals else 0,
        )
        inputs = Inputs(
            population=None,
            budgets=np.pad(design.budgets, spare_waves),
            shares=np.pad(design.shares, spare_waves),
            gold_start=starts.gold.params,
            proxy_start=starts.proxy,
            seed=np.uint64(options.seed),
            levels=level_of(np.zeros(0)),
            goal=design.stop_at_width,
            omega=prepared.omega,
            redraw=redraw,
            size=np.float64(n) if is_padded else None,
        )
        job, named = Job(experiment, inputs).at(alpha), comparison.named or prepared.scored.named
        if self.drawing is not None:
            arrangement = Arrangement.of(problem, design, prepared, named is not None)
            return self._on_drawn_tables(job, self.drawing, arrangement), prepared.scored.rule
        sample, gold = prepared.population
        prepared = prepared._replace(population=Population(sample._replace(named=named), gold))
        return self._on_the_table(job, design, prepared), prepared.scored.rule

    def _on_drawn_tables(self, job: Job, drawing: Drawing, arrangement: Arrangement) -> Job:
        experiment, table = job.experiment, self.problem.views.table
        check_complete(table)
        shapes = shapes_of({name: table[name] for name in table.read}, experiment.units)
        if (survey := arrangement.survey) is not None:
            shapes |= dict.fromkeys(survey.columns, doubles(experiment.units))
        return Job(
            replace(
                experiment,
                scheme=arrangement.scheme(experiment.scheme),
                arrange=trace(arrangement, shapes, arrangement.landmarks),
            ),
            job.inputs._replace(landmarks=arrangement.landmarks),
            Tables(drawing.maker(job.size, experiment.units, sorted(shapes)), drawing.numbers),
        )

    def _on_the_table(self, job: Job, design: Design, prepared: Prepared) -> Job:
        (experiment, inputs, _), population, kinds = job, prepared.population, None
        is_plain = not (prepared.recipes or self.problem.phases.frame.correlates_units)
        if is_plain and repeats_add_up(self._objective):
            population = merge_repeats(population, labels_to_hold(self.problem, design, job.size))
        if not (self.options.small_sample or experiment.looks or experiment.history):
            kinds = kinds_of(population, experiment.scheme.score)
        if kinds is not None:
            slots = len(inputs.budgets) * kinds.sample.cheap.units
            experiment = replace(experiment, capacity=min(experiment.capacity, slots))
        if inputs.redraw is not None or inputs.size is not None:
            population = self._padded(population)
        draws_rows = inputs.redraw is not None and population.sample.cheap.pattern is None
        packed = self._packed if draws_rows else None
        return Job(experiment, inputs._replace(population=population, packed=packed, kinds=kinds))

    def _check_scores(self, design: Design, prepared: Prepared) -> None:
        """Try a rule that is a function in each wave, on every row of the population."""
        score, named, table = prepared.scheme.score, prepared.scored.named, self.problem.views.table
        if not isinstance(score, GivenScore) or named is None:
            return
        first = self.starts.proxy if self.problem.has_proxy else self.problem.encoded.start
        waves: list[tuple[int, Values, np.ndarray]] = [(1, first, np.ones(len(table), bool))]
        is_open = np.random.default_rng(0).random(len(table)) < 0.5
        for number in range(2, design.waves + 1):  # each row is unlabelled in one of the halves
            waves += [(number, self.starts.gold.params, rows) for rows in (is_open, ~is_open)]
        check_scores(design.rule, score, named, table.rows, waves)


def _most_labels(budget: float, n: int, deviations: float = SPARE_DEVIATIONS) -> float:
    return budget + deviations * math.sqrt(budget * (1 - budget / n))


def room_for_labels(budget: float, n: int, deviations: float = SPARE_DEVIATIONS) -> int:
    """The size of the label buffer: the budget, and at least some standard deviations more."""
    needed = _most_labels(budget, n, deviations) + 1
    steps = math.ceil(3 * math.log2(needed / LABEL_ROOMS[-1]))
    larger = 8 * math.ceil(LABEL_ROOMS[-1] * 2 ** (steps / 3) / 8)
    return next((room for room in LABEL_ROOMS if room >= needed), larger)


def labels_to_hold(problem: Problem, design: Design, n: int) -> float:
    """The most labels that a design can be expected to draw of `n` units."""
    costs = costs_of(problem.views, problem.units, design)
    return min(likely_labels(design, costs) * (1 if costs is None else CHEAP_ERRORS), n)


def _capacity(problem: Problem, design: Design, beside: Collection[Design], n: int) -> int:
    """The room for a design's labels: the largest of its grid's, unless that is far too much."""
    labels = labels_to_hold(problem, design, n)
    if isinstance(design.rule, Rule):
        # It sees the spare rows, so their number is part of its draws, which no release changes.
        return math.ceil(_most_labels(labels, n) / 8 + 1) * 8
    own = room_for_labels(labels, n)
    rooms = (room_for_labels(labels_to_hold(problem, each, n), n) for each in beside)
    shared = max([own, *rooms])
    return shared if shared <= MOST_SPARE * own else own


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
