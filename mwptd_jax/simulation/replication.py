"""One whole simulated study: the Phase I draw, every wave, the fit and its uniform baseline."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core import Estimate, Labelled, ProxyFit, Status, random
from ..core.draws import Independent
from ..core.frames import SURVEY_WEIGHT, Redraw
from ..core.levels import Level
from ..core.phases import Phases
from ..core.rows import Values, gather
from ..core.sample import Population, Sample
from ..core.terms import Terms
from ..core.weaknesses import unrepresented
from ..learning.analysis import Analysis, ControlVariate, InHand
from ..sampling.error_models import StratumMeans
from ..sampling.labels import Record, add_wave, empty_record, with_chosen
from ..sampling.scores import WaveMemory
from ..sampling.wave import GoldRows, Scheme
from ..sampling.weightings import ByWave, Weighting
from .outcome import Outcome, as_look, outcome_of
from .packing import PackedColumns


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
    """What a fit takes."""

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
        key = random.derive(inputs.seed, number)
        sample, gold = draw_phase_one(experiment, inputs, random.derive(key, random.PHASE_ONE))
        proxy_fit = experiment.scheme.fit_proxy(sample, inputs.proxy_start)
        return cls(experiment, inputs, key, sample, gold, proxy_fit)

    @property
    def slotted(self) -> tuple[Sample, GoldRows]:
        """The units that a record's slots name."""
        kinds = self.inputs.kinds
        return (self.sample, self.gold) if kinds is None else (kinds.sample, kinds.gold_rows)

    def _grouped(self, empty: Record, rule: object = None) -> Record:
        """With the units in groups, if they share a probability in every wave of this rule."""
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
            key = random.derive(self.key, random.CHOICE)
            chosen = experiment.choose(key, sample, self.gold, inputs.choice)
            record = record._replace(unlabelled=~chosen)
        record, waves = self._grouped(record, scheme.score.kernel), jnp.sum(budgets > 0)

        def draw(record: Record, probabilities: Array, k: Array | int) -> Record:
            key = random.derive(self.key, random.WAVES, k)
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
        chance, key = stage.spent / experiment.units, random.derive(self.key, random.BASELINE)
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
