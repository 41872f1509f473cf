"""One whole simulated study: the Phase I draw, every wave, the fit and its uniform baseline."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core import Estimate, Labelled, ProxyFit, Status, fit_proxy
from ..core.covariance import FixedTuning
from ..core.levels import Level
from ..core.rows import Values, gather
from ..core.sample import Population, Sample
from ..core.terms import Terms
from ..core.weaknesses import unrepresented
from ..kernels.products import stored
from ..learning.analysis import Analysis
from ..preparation.phases import SURVEY_WEIGHT
from ..sampling import random
from ..sampling.drawing import select
from ..sampling.error_models import StratumMeans
from ..sampling.labels import Record, add_wave, empty_record, with_chosen
from ..sampling.wave import (
    GoldRows,
    Sampler,
    WaveMemory,
    first_probabilities,
    labelled_units,
    next_probabilities,
    start_learner,
)
from .outcome import Outcome, as_look, outcome_of
from .packing import PackedColumns
from .surveys import Resurvey


@dataclass(frozen=True)
class Experiment:
    """The static side of a simulation."""

    sampler: Sampler
    units: int
    rows: int  # room for the rows of `units` clusters
    capacity: int  # room for labelled units
    tuning: FixedTuning = "diagonal"
    small_sample: bool = False
    generate: Callable[[Array], Population] | None = None  # in place of drawing from a table
    varied: tuple[str, ...] | None = None  # the gold entries, if intervals are calibrated
    learned_baseline: bool = False  # the proxies cannot stand in as they are
    exact: bool = False
    looks: int = 0  # if set, the outcome is a stack: a fit after each of the last so many waves
    # Which units were labelled before the study, from a key, the sample and `Inputs.choice`.
    choose: Callable[[Array, Sample, GoldRows, tuple[Array, ...]], Array] | None = None


class Inputs(NamedTuple):
    population: Population | None
    budgets: Values  # padded with zeros, so that other numbers of waves share the compilation
    shares: Values
    gold_start: Values  # warm starts: they change the solver's path, not its answer
    proxy_start: Values
    seed: Values
    levels: Level  # several, at which calibrated intervals are found
    goal: float | None = None  # the width at which a study stops; the host applies it to the looks
    choice: tuple[Array, ...] = ()
    survey: Resurvey | None = None
    packed: PackedColumns | None = None  # of the population's cheap rows
    kinds: Population | None = None  # its distinct rows, if labels need only be counted by these


class Labels(NamedTuple):
    """What a fit takes."""

    units: Array
    weights: Array
    size: Array  # the slots needed
    counts: Array | None

    @classmethod
    def of(cls, record: Record, efficient: bool, chosen: Array | None = None) -> "Labels":
        weights = record.inclusion_weights() if efficient else record.wave_weights()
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
    if experiment.generate is not None:
        halves = jnp.stack([key >> 32, key]).astype(jnp.uint32)
        drawn = experiment.generate(jax.random.wrap_key_data(halves, impl="threefry2x32"))
        return drawn.sample, drawn.gold_rows
    population, survey = inputs.population, inputs.survey
    assert population is not None
    whole, gold, cheap = population.sample, population.gold, population.sample.cheap
    phases = whole.phases
    if phases is None:
        picked = stored((random.uniform(key, experiment.units) * cheap.units).astype(jnp.int32))
    elif survey is None:  # a finite population
        return whole, population.gold_rows
    else:
        picked, factors = survey.draw(key)
    source = cheap.locate(picked, experiment.rows)[0]
    rows = cheap.take(picked, experiment.rows)
    if inputs.packed is not None:
        rows = replace(rows, columns=rows.columns | inputs.packed.take(source))
    if phases is not None and survey is not None:
        weights = rows.columns[SURVEY_WEIGHT] * rows.spread(factors)
        rows = replace(rows, columns=rows.columns | {SURVEY_WEIGHT: weights})
        phases = replace(phases, primary=survey.primary)
    features, predictors = gather((whole.features, whole.predictors), source)
    strata, prior = gather((whole.strata, whole.prior), picked)
    sample = Sample(rows, features, strata, prior, predictors=predictors, phases=phases)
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
        sampler, key = experiment.sampler, random.derive(inputs.seed, number)
        sample, gold = draw_phase_one(experiment, inputs, random.derive(key, random.PHASE_ONE))
        proxy_fit = None
        if sampler.has_proxy:
            proxy_fit = fit_proxy(sampler.objective, sample.cheap, inputs.proxy_start)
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
        sampler, budgets, room = experiment.sampler, inputs.budgets, max(experiment.looks, 1)
        record, chosen = empty_record(experiment.units, experiment.capacity), None
        if experiment.choose is not None:
            key = random.derive(self.key, random.CHOICE)
            chosen = experiment.choose(key, sample, self.gold, inputs.choice)
            record = record._replace(unlabelled=~chosen)
        record, waves = self._grouped(record, sampler.rule), jnp.sum(budgets > 0)

        def draw(record: Record, probabilities: Array, k: Array | int) -> Record:
            key = random.derive(self.key, random.WAVES, k)
            drawn = select(key, record.by_unit(probabilities), record.unlabelled, experiment.exact)
            return add_wave(record, drawn, probabilities, inputs.shares[k])

        def stage(record: Record, k: Array | int, uninformed: Array) -> LabelsSoFar:
            spent = jnp.where(jnp.arange(len(budgets)) <= k, budgets, 0.0).sum()
            return LabelsSoFar(Labels.of(record, sampler.efficient, chosen), spent, uninformed)

        def wave(k: Array, carry: Carry) -> Carry:
            record, learner, uninformed, stages = carry
            labelled = labelled_units(sampler, *self.slotted, record)
            probabilities, learner, status = next_probabilities(
                sampler, sample, self.proxy_fit, labelled, record, learner, budgets[k]
            )
            record, uninformed = draw(record, probabilities, k), uninformed + (status != Status.OK)
            look, now = jnp.maximum(k + room - waves, 0), stage(record, k, uninformed)
            stages = jax.tree.map(lambda every, one: every.at[look].set(one), stages, now)
            return record, learner, uninformed, stages

        start = inputs.gold_start
        learner = start_learner(sampler, sample, experiment.capacity, start, self.proxy_fit)
        pilot = first_probabilities(sampler, sample, learner.guess, budgets[0], record.open)
        record, uninformed = draw(record, pilot, 0), jnp.int32(0)
        stages = _stack(*[stage(record, 0, uninformed)] * room)
        return lax.fori_loop(1, waves, wave, (record, learner, uninformed, stages))[-1]

    def outcome(self, stage: LabelsSoFar) -> Outcome:
        """The fit at a stage, beside that to one uniform wave of the same budget."""
        experiment, grouping = self.experiment, self.sample.cheap.grouping
        empty = self._grouped(empty_record(experiment.units, experiment.capacity))
        chance, key = stage.spent / experiment.units, random.derive(self.key, random.BASELINE)
        drawn = select(key, jnp.full(experiment.units, chance), empty.unlabelled)
        uniform = add_wave(empty, drawn, jnp.full_like(empty.survival, chance), 1.0)
        ours, theirs = stage.labels, Labels.of(uniform, False)
        learned = experiment.sampler.learned_control
        if learned == experiment.learned_baseline:
            both = lax.map(partial(self._fit, learned), _stack(ours, theirs))
        else:
            both = _stack(self._fit(True, ours), self._fit(False, theirs))
        overflow = jnp.stack([ours.size, theirs.size]) > experiment.capacity
        if grouping is not None:
            overflow |= grouping.sizes.sum() > experiment.rows
        return both._replace(
            status=jnp.where(overflow, jnp.int32(Status.OVERFLOW), both.status),
            uninformed_waves=jnp.array([1, 0]) * stage.uninformed,
        )

    def analyse(self, learned: bool, labels: Labels) -> tuple[Estimate, Terms, Array]:
        """The fit to some labels, and which of its intervals are unreliable."""
        experiment, sample, sampler = self.experiment, self.sample, self.experiment.sampler
        objective, fixed = sampler.objective, experiment.tuning
        tuning = fixed if isinstance(fixed, str) else jnp.array(fixed)
        slotted, gold = self.slotted
        proxy = slotted.cheap.take(labels.units) if sampler.has_proxy else None
        labelled = Labelled(gold(labels.units), proxy, labels.weights).with_counts(labels.counts)
        imputer, varied = sampler.imputer if learned else None, experiment.varied
        levels, start = self.inputs.levels, self.inputs.gold_start
        analysis = Analysis(
            objective, imputer, tuning, experiment.small_sample, varied or (), levels.normal.max()
        )
        result, terms, weaknesses = analysis(sample, self.proxy_fit, labelled, labels.units, start)
        warned = weaknesses.any()
        if experiment.choose is not None:
            weights = jnp.zeros(experiment.units).at[labels.units].add(labels.weights)
            warned |= unrepresented(objective, sample.cheap, weights, result.params, terms.paths)
        return result, terms, warned

    def _fit(self, learned: bool, labels: Labels) -> Outcome:
        experiment, (result, terms, warned) = self.experiment, self.analyse(learned, labels)
        size = labels.size if labels.counts is None else labels.counts.sum().astype(jnp.int32)
        wanted = None if experiment.varied is None else self.inputs.levels
        outcome = outcome_of(result, terms, wanted, warned, size)
        if experiment.looks:
            return as_look(outcome, experiment.sampler.target, result, terms, wanted, warned)
        return outcome


def _stack(*trees: Tree) -> Tree:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)
