"""One whole simulated study: its table, every wave, its fit and its uniform baseline."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core import Estimate, Labelled, ProxyFit, Status
from ..core.analysis import Analysis, ControlVariate, InHand
from ..core.draws import BASELINE, CHOICE, PHASE_ONE, WAVES, Independent, derive_key
from ..core.frames import SURVEY_WEIGHT, Redraw
from ..core.phases import Phases, Population, Sample
from ..core.rows import Columns, Values, gather
from ..core.score_test import Level
from ..core.terms import Terms
from ..core.weaknesses import unrepresented, without_variation
from ..design import GOAL_ALPHA, reaches_goal
from ..kernels.arithmetic import stored
from ..results.simulation import DESIGN, interval_ends
from ..sampling.error_models import StratumMeans
from ..sampling.record import Record, add_wave, empty_record, with_chosen
from ..sampling.scores import WaveMemory
from ..sampling.target import Target
from ..sampling.wave import GoldRows, Scheme
from ..sampling.weightings import ByWave, Weighting


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PackedColumns:
    """A population's columns side by side, so that drawing a row reads one piece of memory."""

    matrix: Values  # (rows, names)
    names: tuple[str, ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, columns: Columns) -> Self | None:
        """Pack the columns that hold one double a row; None if there are fewer than two."""
        names = [name for name, a in columns.items() if a.ndim == 1 and a.dtype == np.float64]
        if len(names) < 2:
            return None
        return cls(np.stack([columns[name] for name in names], axis=1), tuple(names))

    def take(self, rows: Array) -> Columns:
        drawn = stored(gather(self.matrix, rows))
        return stored(dict(zip(self.names, drawn.T, strict=True)))


# --------------------------------------------------------------------------------------------------
# The few numbers that a simulation keeps of each fit.


class Outcome(NamedTuple):
    """A replication's results. Each field leads with an axis of two: the design, the baseline.

    The baseline is uniform labelling. In a look, which is the fit after one wave of a study that
    may stop early, the targets' quantities follow the parameters.
    """

    estimate: Array
    se: Array
    freedom: Array
    labels: Array
    status: Array
    uninformed_waves: Array  # waves left uniform because the fit before them failed
    ends: Array | None = None  # (2, levels, 2, d) of calibrated intervals
    warned: Array | None = None  # (2, d) whether an interval has any of the `Weaknesses`


Chunk = tuple[np.ndarray, Outcome]  # the numbers of some replications, and their results


def outcome_of(
    result: Estimate, terms: Terms, levels: Level | None, warned: Array, count: Array
) -> Outcome:
    """What is kept of one fit to `count` labels. Intervals are calibrated if there are `levels`."""
    errors = jnp.sqrt(jnp.diag(result.covariance))
    outcome = Outcome(result.params, errors, result.freedom, count, result.status, jnp.int32(0))
    if levels is None:
        return outcome
    return outcome._replace(
        status=jnp.where(has_interval(result, terms), jnp.int32(Status.OK), result.status),
        ends=_ends(stored(terms), result.params, levels),
        warned=warned,
    )


def has_interval(result: Estimate, terms: Terms) -> Array:
    """Whether a fit has calibrated intervals. Labels that all agree do, if others were possible."""
    rescued = (result.status == Status.ZERO_VARIANCE) & ~without_variation(result, terms)[1].any()
    return rescued | (result.status == Status.OK)


def _ends(terms: Terms, estimate: Array, levels: Level) -> Array:
    return lax.map(lambda level: level.ends(terms, estimate), levels)


def as_look(
    outcome: Outcome,
    target: Target,
    result: Estimate,
    terms: Terms,
    levels: Level | None,
    warned: Array,
) -> Outcome:
    """The outcome with each target's first-order interval appended, for the decision to stop."""
    rows, ends = target.jacobian(result.params), outcome.ends
    errors = jnp.sqrt(jnp.diag(rows @ result.covariance @ rows.T))
    freedom = jnp.where(rows != 0, result.freedom[None], jnp.inf).min(axis=1)
    if ends is not None and levels is not None:
        # A target that is one parameter keeps that parameter's range.
        is_parameter = (jnp.sum(rows != 0, axis=1) == 1) & (rows.sum(axis=1) == 1)
        combined = _ends(terms.combined(rows), rows @ result.params, levels)
        combined = jnp.where(
            is_parameter[None, None], ends[..., jnp.argmax(rows, axis=1)], combined
        )
        ends = jnp.concatenate([ends, combined], axis=2)
    return outcome._replace(
        estimate=jnp.concatenate([outcome.estimate, rows @ result.params]),
        se=jnp.concatenate([outcome.se, errors]),
        freedom=jnp.concatenate([outcome.freedom, freedom]),
        ends=ends,
        warned=jnp.concatenate([warned, ((rows != 0) & warned[None]).any(axis=1)]),
    )


# --------------------------------------------------------------------------------------------------
# The Phase I draw, the waves and the fits.


@dataclass(frozen=True)
class Experiment:
    """The static side of a simulation."""

    scheme: Scheme
    analysis: Analysis
    uniform_control: ControlVariate  # of the baseline's fit
    is_calibrated: bool
    units: int
    rows: int  # room for the rows of `units` clusters
    capacity: int  # room for labelled units
    generate: Callable[[Array], Population] | None = None  # in place of drawing from a table
    looks: int = 0  # if set, the outcome is a stack: a fit after each of the last so many waves
    # Which units were labelled before the study, from a key, the sample and `Inputs.choice`.
    choose: Callable[[Array, Sample, GoldRows, tuple[Array, ...]], Array] | None = None


class Inputs(NamedTuple):
    """The arrays of a simulation, which can change with no new compilation."""

    population: Population | None
    budgets: Values  # padded with zeros, so that other numbers of waves share the compilation
    shares: Values
    gold_start: Values  # warm starts: they change the solver's path, not its answer
    proxy_start: Values
    seed: Values
    levels: Level  # several, at which calibrated intervals are found
    goal: float | None = None  # the width at which a study stops; the host applies it to the looks
    choice: tuple[Array, ...] = ()
    omega: Values | None = None  # the tuning, if it is a matrix
    redraw: Redraw | None = None  # without it, each replication has the whole population
    packed: PackedColumns | None = None  # of the population's cheap rows
    kinds: Population | None = None  # its distinct rows, if labels need only be counted by these


class Labels(NamedTuple):
    """A replication's labelled units and their weights, as a fit takes them."""

    units: Array
    weights: Array
    size: Array  # the slots needed
    counts: Array | None

    @classmethod
    def of(cls, record: Record, weighting: Weighting, chosen: Array | None = None) -> "Labels":
        weights = weighting.of_record(record)
        if chosen is not None:
            record, weights = with_chosen(record, weights, chosen)
        return cls(record.units, weights, record.labels, record.counts)


class LabelsSoFar(NamedTuple):
    """A study after some waves."""

    labels: Labels
    spent: Array  # the budget of those waves
    uninformed: Array


Carry = tuple[Record, WaveMemory, Array, LabelsSoFar]
Tree = TypeVar("Tree")


def draw_phase_one(experiment: Experiment, inputs: Inputs, key: Array) -> tuple[Sample, GoldRows]:
    """A new table, and the way to its gold rows."""
    if experiment.generate is not None:
        halves = jnp.stack([key >> 32, key]).astype(jnp.uint32)
        drawn = experiment.generate(jax.random.wrap_key_data(halves, impl="threefry2x32"))
        return drawn.sample, drawn.gold_rows
    population = inputs.population
    assert population is not None
    whole, gold, cheap = population.sample, population.gold, population.sample.cheap
    if inputs.redraw is None:
        return whole, population.gold_rows
    picked, frame, factors = inputs.redraw(key, experiment.units, cheap.units)
    source = cheap.locate(picked, experiment.rows)[0]
    rows = cheap.take(picked, experiment.rows)
    if inputs.packed is not None:
        rows = replace(rows, columns=rows.columns | inputs.packed.take(source))
    if factors is not None:
        weights = rows.columns[SURVEY_WEIGHT] * rows.spread(factors)
        rows = replace(rows, columns=rows.columns | {SURVEY_WEIGHT: weights})
    features, predictors = gather((whole.features, whole.predictors), source)
    strata, prior = gather((whole.strata, whole.prior), picked)
    sample = Sample(rows, features, strata, prior, predictors=predictors, phases=Phases(frame))
    return sample, partial(Population(sample, gold).gold_rows, source=source)


def replicate(experiment: Experiment, inputs: Inputs, number: Array) -> Outcome:
    """Replication `number`, which depends on the seed and that number alone."""
    trial = Trial.start(experiment, inputs, number)
    stages = trial.stages()
    if experiment.looks:
        return lax.map(trial.outcome, stages)
    return trial.outcome(jax.tree.map(lambda values: values[0], stages))


@dataclass(frozen=True)
class Trial:
    """One Phase I sample, to be labelled and fitted."""

    experiment: Experiment
    inputs: Inputs
    key: Array
    sample: Sample
    gold: GoldRows
    proxy_fit: ProxyFit | None

    @classmethod
    def start(cls, experiment: Experiment, inputs: Inputs, number: Array) -> "Trial":
        key = derive_key(inputs.seed, number)
        sample, gold = draw_phase_one(experiment, inputs, derive_key(key, PHASE_ONE))
        proxy_fit = experiment.scheme.fit_proxy(sample, inputs.proxy_start)
        return cls(experiment, inputs, key, sample, gold, proxy_fit)

    @property
    def slotted(self) -> tuple[Sample, GoldRows]:
        """The units that a record's slots name."""
        kinds = self.inputs.kinds
        return (self.sample, self.gold) if kinds is None else (kinds.sample, kinds.gold_rows)

    def _grouped(self, empty: Record, rule: object = None) -> Record:
        """An empty record, with units in groups if they share a probability in every wave."""
        sample, kinds = self.sample, self.inputs.kinds
        if kinds is not None:
            assert sample.cheap.pattern is not None
            assert not (self.experiment.choose or self.experiment.looks)
            empty = empty.grouped(
                sample.cheap.pattern, kinds.sample.cheap.units, kinds.sample.strata
            )
            return empty._replace(counts=jnp.zeros(len(empty.slots)))
        if isinstance(rule, StratumMeans) and sample.strata is not None and sample.prior is None:
            return empty.grouped(sample.strata, rule.strata, jnp.arange(rule.strata))
        return empty

    def stages(self) -> LabelsSoFar:
        """Draw every wave. Gives a stack: the study at each look, or at its end."""
        experiment, sample, inputs = self.experiment, self.sample, self.inputs
        scheme, budgets, room = experiment.scheme, inputs.budgets, max(experiment.looks, 1)
        record, chosen = empty_record(experiment.units, experiment.capacity), None
        if experiment.choose is not None:
            key = derive_key(self.key, CHOICE)
            chosen = experiment.choose(key, sample, self.gold, inputs.choice)
            record = record._replace(unlabelled=~chosen)
        record, waves = self._grouped(record, scheme.score.kernel), jnp.sum(budgets > 0)

        def draw(record: Record, probabilities: Array, k: Array | int) -> Record:
            key = derive_key(self.key, WAVES, k)
            drawn = scheme.draw.select(key, record.by_unit(probabilities), record.unlabelled)
            return add_wave(record, drawn, probabilities, inputs.shares[k])

        def stage(record: Record, k: Array | int, uninformed: Array) -> LabelsSoFar:
            spent = jnp.where(jnp.arange(len(budgets)) <= k, budgets, 0.0).sum()
            return LabelsSoFar(Labels.of(record, scheme.weighting, chosen), spent, uninformed)

        def wave(k: Array, carry: Carry) -> Carry:
            record, memory, uninformed, stages = carry
            labelled = scheme.labelled(*self.slotted, record)
            probabilities, memory, status = scheme.next_probabilities(
                sample, self.proxy_fit, labelled, record, memory, budgets[k]
            )
            record, uninformed = draw(record, probabilities, k), uninformed + (status != Status.OK)
            look, now = jnp.maximum(k + room - waves, 0), stage(record, k, uninformed)
            stages = jax.tree.map(lambda every, one: every.at[look].set(one), stages, now)
            return record, memory, uninformed, stages

        start = inputs.gold_start
        memory = scheme.start(sample, experiment.capacity, start, self.proxy_fit)
        pilot = scheme.pilot(sample, memory, budgets[0], record.open)
        record, uninformed = draw(record, pilot, 0), jnp.int32(0)
        stages = _stack(*[stage(record, 0, uninformed)] * room)
        return lax.fori_loop(1, waves, wave, (record, memory, uninformed, stages))[-1]

    def outcome(self, stage: LabelsSoFar) -> Outcome:
        """The fit at a stage, beside that to one uniform wave of the same budget."""
        experiment, grouping = self.experiment, self.sample.cheap.grouping
        empty = self._grouped(empty_record(experiment.units, experiment.capacity))
        chance, key = stage.spent / experiment.units, derive_key(self.key, BASELINE)
        drawn = Independent().select(key, jnp.full(experiment.units, chance), empty.unlabelled)
        uniform = add_wave(empty, drawn, jnp.full_like(empty.survival, chance), 1.0)
        ours, theirs = stage.labels, Labels.of(uniform, ByWave())
        analysis = experiment.analysis
        baseline = replace(analysis, control=experiment.uniform_control)
        if analysis == baseline:  # mapping over the pair compiles the fit once
            both = lax.map(partial(self._fit, analysis), _stack(ours, theirs))
        else:
            both = _stack(self._fit(analysis, ours), self._fit(baseline, theirs))
        overflow = jnp.stack([ours.size, theirs.size]) > experiment.capacity
        if grouping is not None:
            overflow |= grouping.sizes.sum() > experiment.rows
        return both._replace(
            status=jnp.where(overflow, jnp.int32(Status.OVERFLOW), both.status),
            uninformed_waves=jnp.array([1, 0]) * stage.uninformed,
        )

    def analyse(self, analysis: Analysis, labels: Labels) -> tuple[Estimate, Terms, Array]:
        """The fit to some labels, and which of its intervals are unreliable."""
        experiment, sample, inputs = self.experiment, self.sample, self.inputs
        objective, (slotted, gold) = experiment.scheme.objective, self.slotted
        proxy = None if self.proxy_fit is None else slotted.cheap.take(labels.units)
        labelled = Labelled(gold(labels.units), proxy, labels.weights).with_counts(labels.counts)
        data = InHand(objective, sample, self.proxy_fit, labelled, labels.units)
        farthest = inputs.levels.normal.max()
        result, terms, weaknesses = analysis(data, inputs.gold_start, inputs.omega, farthest)
        warned = weaknesses.any()
        if experiment.choose is not None:
            weights = jnp.zeros(experiment.units).at[labels.units].add(labels.weights)
            warned |= unrepresented(objective, sample.cheap, weights, result.params, terms.paths)
        return result, terms, warned

    def _fit(self, analysis: Analysis, labels: Labels) -> Outcome:
        experiment, (result, terms, warned) = self.experiment, self.analyse(analysis, labels)
        size = labels.size if labels.counts is None else labels.counts.sum().astype(jnp.int32)
        wanted = self.inputs.levels if experiment.is_calibrated else None
        outcome = outcome_of(result, terms, wanted, warned, size)
        if experiment.looks:
            return as_look(outcome, experiment.scheme.target, result, terms, wanted, warned)
        return outcome


def _stack(*trees: Tree) -> Tree:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


# --------------------------------------------------------------------------------------------------
# From a fit after every wave to the one at which a study would have stopped.


def at_the_stop(looks: Outcome, goal: float, parameters: int) -> Outcome:
    """Each replication's first look at which all targets are as narrow as `goal`, or its last.

    The arrays of `looks` lead with (replications, looks), and the targets follow the parameters.
    The last level of calibrated intervals is the goal's.
    """
    ours = jax.tree.map(lambda values: values[:, :, DESIGN], looks)
    with np.errstate(invalid="ignore"):
        lower, upper = interval_ends(ours, GOAL_ALPHA / 2, level=-1)
        stops = reaches_goal((upper - lower)[..., parameters:], ours.warned[..., parameters:], goal)
    stops &= ours.status == Status.OK
    stops[:, -1] = True
    last = jax.tree.map(lambda values: values[np.arange(len(stops)), stops.argmax(axis=1)], looks)
    last = last._replace(warned=None) if last.ends is None else last
    return jax.tree.map(lambda a: a[..., :parameters] if a.ndim > 2 else a, last)
