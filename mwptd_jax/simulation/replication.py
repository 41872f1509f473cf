"""One whole simulated study: its table, every wave, its fit and its uniform baseline."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core import Labelled, ProxyFit, Status
from ..core.analysis import Analysed, Analysis, ControlVariate, InHand
from ..core.draws import (
    BASELINE,
    CHOICE,
    PHASE_ONE,
    RIVALS,
    WAVES,
    Independent,
    derive_key,
    key_bits,
)
from ..core.frames import SURVEY_WEIGHT, Redraw
from ..core.phases import Phases, Population, Sample
from ..core.rows import Columns, Values, gather
from ..core.score_test import Level
from ..core.weaknesses import unrepresented
from ..kernels import each
from ..kernels.arithmetic import stored
from ..results.replications import DESIGN
from ..sampling.error_models import StratumMeans
from ..sampling.record import Record, add_wave, empty_record, with_chosen
from ..sampling.scores import Score, WaveMemory
from ..sampling.wave import RowsOf, Scheme
from ..sampling.weightings import ByWave, Weighting
from .estimators import Estimator, SimulatedStudy
from .generated import Landmarks
from .outcomes import Outcome, Reporter, with_arms

# A quantity's interval can ask a little more of a kinked loss's parameter than its own does.
BEYOND_OWN_LEVEL = 1.5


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
# The Phase I draw, the waves and the fits.


@dataclass(frozen=True)
class Experiment:
    """The static side of a simulation."""

    scheme: Scheme
    analysis: Analysis
    uniform_control: ControlVariate  # of the baseline's fit
    is_calibrated: bool
    units: int  # room for them, if `Inputs.size` says how many there are
    rows: int  # room for the rows of `units` clusters
    capacity: int  # room for labelled units
    arrange: Callable[[Columns, Landmarks | None], Population] | None = None  # a function's table
    looks: int = 0  # if set, the outcome is a stack: a fit after each of the last so many waves
    # Which units were labelled before the study, from a key, the sample and `Inputs.choice`.
    choose: Callable[[Array, Sample, RowsOf, tuple[Array, ...]], Array] | None = None
    quantities: Callable[[Array], Array] | None = None
    estimators: tuple[Estimator, ...] = ()
    history: int = 0  # if set, the number of waves, and each one's probabilities are kept

    @property
    def is_cheap(self) -> bool:
        """Whether a replication takes only a few passes over the units."""
        return self.scheme.score.is_cheap and not self.analysis.control.is_learned

    def __call__(self, inputs: "Inputs", number: Array, table: Columns | None = None) -> Outcome:
        """Replication `number`, which depends on the seed and that number alone.

        `table` is what a population function drew for it.
        """
        trial = Trial.start(self, inputs, number, table)
        return trial.outcomes(trial.drawn())


@dataclass(frozen=True)
class Labeller:
    """The first half of a replication. Two halves compile at once, and each is reused alone."""

    experiment: Experiment

    @classmethod
    def of(cls, experiment: Experiment) -> "Labeller":
        none = ControlVariate()
        unread: dict[str, Any] = {"is_calibrated": False, "quantities": None, "estimators": ()}
        return cls(replace(experiment, analysis=Analysis(none), uniform_control=none, **unread))

    def __call__(self, inputs: "Inputs", number: Array, table: Columns | None) -> "Drawn":
        return Trial.start(self.experiment, inputs, number, table).drawn()


@dataclass(frozen=True)
class Fitter:
    """The second half of a replication."""

    experiment: Experiment

    @classmethod
    def of(cls, experiment: Experiment) -> "Fitter":
        return cls(replace(experiment, scheme=replace(experiment.scheme, score=Score())))

    def __call__(
        self, inputs: "Inputs", number: Array, earlier: tuple[Columns | None, "Drawn"]
    ) -> Outcome:
        table, drawn = earlier
        # Unpacked, the table is drawn again only where the fits read it.
        trial = Trial.start(self.experiment, inputs._replace(packed=None), number, table, drawn)
        return trial.outcomes(drawn)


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
    size: Values | None = None  # of Phase I, if it does not fill its room
    landmarks: Landmarks | None = None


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

    def by_unit(self, units: int) -> Array:
        """Every unit's weight."""
        return jnp.zeros(units).at[self.units].add(self.weights)


class LabelsSoFar(NamedTuple):
    """A study after some waves."""

    labels: Labels
    spent: Array  # the budget of those waves
    uninformed: Array
    waves: Array


class History(NamedTuple):
    """Which wave drew each unit, counted from 1; and every wave's probabilities."""

    wave: Array
    probabilities: Array  # (waves, units)

    def after(self, k: Array | int, drawn: Array, probabilities: Array) -> "History":
        wave = jnp.where(drawn, jnp.int32(k + 1), self.wave)
        return History(wave, self.probabilities.at[k].set(probabilities))

    def until(self, waves: Array) -> "History":
        """The history of the first so many waves."""
        is_done = jnp.arange(len(self.probabilities))[:, None] < waves
        return History(self.wave * (self.wave <= waves), self.probabilities * is_done)


class Progress(NamedTuple):
    """What one wave hands to the next."""

    record: Record
    history: History | None
    memory: WaveMemory
    uninformed: Array


class Drawn(NamedTuple):
    """All that a replication's fits need, beside its table. The labels are stacked by look."""

    proxy_fit: ProxyFit | None
    stages: LabelsSoFar
    uniform: Labels  # of the baseline
    history: History | None


Looked = tuple[Progress, LabelsSoFar]
Tree = TypeVar("Tree")


def draw_phase_one(
    experiment: Experiment, inputs: Inputs, key: Array, table: Columns | None
) -> tuple[Sample, RowsOf, RowsOf]:
    """A new table, and the ways to its gold rows and to its cheap rows."""
    if experiment.arrange is not None:
        assert table is not None
        sample, gold = experiment.arrange(table, inputs.landmarks)
        sample = sample._replace(cheap=replace(sample.cheap, size=inputs.size))
        return sample, Population(sample, gold).gold_rows, sample.cheap.take
    population = inputs.population
    assert population is not None
    whole, gold, cheap = population.sample, population.gold, population.sample.cheap
    if inputs.redraw is None:
        return whole, population.gold_rows, cheap.take
    picked, frame, factors = inputs.redraw(key, experiment.units, cheap.count)
    if inputs.size is not None:
        picked = stored(jnp.where(jnp.arange(len(picked)) < inputs.size, picked, picked[0]))
    source = cheap.locate(picked, experiment.rows)[0]
    rows = replace(cheap.take(picked, experiment.rows), size=inputs.size)
    if inputs.packed is not None:
        rows = replace(rows, columns=rows.columns | inputs.packed.take(source))
    if factors is not None:
        weights = rows.columns[SURVEY_WEIGHT] * rows.spread(factors)
        rows = replace(rows, columns=rows.columns | {SURVEY_WEIGHT: weights})
    by_row = whole.features, whole.predictors, whole.named, whole.doubts
    features, predictors, named, doubts = gather(by_row, source)
    strata, prior, cost = gather((whole.strata, whole.prior, whole.cost), picked)
    phases = Phases(frame)
    sample = Sample(rows, features, strata, prior, None, predictors, phases, named, cost, doubts)
    if factors is not None or cheap.grouping is not None:
        return sample, partial(Population(sample, gold).gold_rows, source=source), rows.take

    def at_the_source(rows_of: RowsOf) -> RowsOf:
        """A program that reads only labelled rows then never draws the whole table."""
        return lambda units: rows_of(gather(picked, units))

    return sample, at_the_source(population.gold_rows), at_the_source(cheap.take)


@dataclass(frozen=True)
class Trial:
    """One Phase I sample, to be labelled and fitted."""

    experiment: Experiment
    inputs: Inputs
    key: Array
    sample: Sample
    gold: RowsOf
    cheap: RowsOf
    proxy_fit: ProxyFit | None

    @classmethod
    def start(
        cls,
        experiment: Experiment,
        inputs: Inputs,
        number: Array,
        table: Columns | None = None,
        drawn: Drawn | None = None,
    ) -> "Trial":
        key = derive_key(inputs.seed, number)
        sample, gold, cheap = draw_phase_one(experiment, inputs, derive_key(key, PHASE_ONE), table)
        if drawn is not None:
            return cls(experiment, inputs, key, sample, gold, cheap, drawn.proxy_fit)
        proxy_fit = experiment.scheme.fit_proxy(sample, inputs.proxy_start)
        return cls(experiment, inputs, key, sample, gold, cheap, proxy_fit)

    @property
    def slotted(self) -> tuple[Sample, RowsOf]:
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
        if isinstance(rule, StratumMeans) and sample.strata is not None and sample.has_like_units:
            return empty.grouped(sample.strata, rule.strata, jnp.arange(rule.strata))
        return empty

    def _empty_record(self) -> Record:
        record = empty_record(self.experiment.units, self.experiment.capacity)
        return record._replace(unlabelled=self.sample.cheap.is_present)

    def label(self) -> tuple[LabelsSoFar, History | None]:
        """Draw every wave. Gives a stack: the study at each look, or at its end."""
        experiment, sample, inputs = self.experiment, self.sample, self.inputs
        scheme, budgets = experiment.scheme, inputs.budgets
        record, chosen, history = self._empty_record(), None, None
        if experiment.choose is not None:
            key = derive_key(self.key, CHOICE)
            chosen = experiment.choose(key, sample, self.gold, inputs.choice) & record.unlabelled
            record = record._replace(unlabelled=record.unlabelled & ~chosen)
        record = self._grouped(record, scheme.score.kernel)
        if waves := experiment.history:
            none = jnp.zeros((waves, experiment.units))
            history = History(jnp.zeros(experiment.units, jnp.int32), none)
        count = waves or jnp.sum(budgets > 0)

        def draw(state: Progress, probabilities: Array, status: Array, k: Array | int) -> Progress:
            record, key = state.record, derive_key(self.key, WAVES, k)
            chances = record.by_unit(probabilities)
            drawn = scheme.draw.select(key, chances, record.unlabelled)
            return state._replace(
                record=add_wave(record, drawn, probabilities, inputs.shares[k]),
                history=state.history and state.history.after(k, drawn, chances),
                uninformed=state.uninformed + (status != Status.OK),
            )

        def stage(state: Progress, k: Array | int) -> LabelsSoFar:
            spent = jnp.where(jnp.arange(len(budgets)) <= k, budgets, 0.0).sum()
            labels = Labels.of(state.record, scheme.weighting, chosen)
            return LabelsSoFar(labels, spent, state.uninformed, jnp.int32(k + 1))

        def wave(k: Array, state: Progress) -> Progress:
            labelled = scheme.labelled(*self.slotted, state.record)
            probabilities, memory, status = scheme.next_probabilities(
                sample, self.proxy_fit, labelled, state.record, state.memory, budgets[k]
            )
            return draw(state._replace(memory=memory), probabilities, status, k)

        def with_a_look(k: Array, carry: Looked) -> Looked:
            state, look = wave(k, carry[0]), jnp.maximum(k + experiment.looks - count, 0)
            now = stage(state, k)
            return state, jax.tree.map(lambda every, one: every.at[look].set(one), carry[1], now)

        memory = scheme.start(sample, experiment.capacity, inputs.gold_start, self.proxy_fit)
        pilot = scheme.pilot(sample, memory, budgets[0], record.open)
        status = scheme.pilot_status(sample, memory, record.open)
        state = draw(Progress(record, history, memory, jnp.int32(0)), pilot, status, 0)
        if not experiment.looks:
            state = lax.fori_loop(1, count, wave, state)
            return _stack(stage(state, count - 1)), state.history
        first = state, _stack(*[stage(state, 0)] * experiment.looks)
        state, stages = lax.fori_loop(1, count, with_a_look, first)
        return stages, state.history

    def _uniform(self, budget: Array) -> Labels:
        """The baseline's labels: one uniform wave."""
        empty, units = self._grouped(self._empty_record()), self.experiment.units
        cheap, cost = self.sample.cheap, self.sample.cost
        chance = budget / (cheap.count if cost is None else cheap.masked(cost).sum())
        key = derive_key(self.key, BASELINE)
        drawn = Independent().select(key, jnp.full(units, chance), empty.unlabelled)
        record = add_wave(empty, drawn, jnp.full_like(empty.survival, chance), 1.0)
        return Labels.of(record, ByWave())

    def drawn(self) -> Drawn:
        """The design's labels, and as many uniform ones."""
        stages, history = self.label()
        if self.experiment.looks:
            return Drawn(self.proxy_fit, stages, lax.map(self._uniform, stages.spent), history)
        return Drawn(self.proxy_fit, stages, _stack(self._uniform(stages.spent[0])), history)

    def outcomes(self, drawn: Drawn) -> Outcome:
        """The fits at the end, or a stack of those at each look."""
        looks, at = (drawn.stages, drawn.uniform), partial(self._outcome, drawn.history)
        if self.experiment.looks:
            return lax.map(lambda look: at(*look), looks)
        return at(*jax.tree.map(lambda values: values[0], looks))

    def _outcome(self, history: History | None, stage: LabelsSoFar, theirs: Labels) -> Outcome:
        """The fits at a stage, beside that to `theirs`, the baseline's labels."""
        experiment, cheap, ours = self.experiment, self.sample.cheap, stage.labels
        analysis = experiment.analysis
        baseline = replace(analysis, control=experiment.uniform_control)
        if analysis == baseline:  # mapping over the pair compiles the fit once
            arms, fits = each(partial(self._fit, analysis), _stack(ours, theirs))
            fit = jax.tree.map(lambda values: values[DESIGN], fits)
        else:
            (first, fit), (second, _) = self._fit(analysis, ours), self._fit(baseline, theirs)
            arms = _stack(first, second)
        if experiment.estimators:
            labelling, report = Finished(self, stage, history, fit), self._reporter(ours)
            arms = with_arms(arms, [other(labelling, report) for other in experiment.estimators])
        by_arm = ours, theirs, *[ours] * len(experiment.estimators)
        sizes = jnp.stack([labels.size for labels in by_arm])
        overflow = sizes > experiment.capacity
        if cheap.grouping is not None:
            overflow |= cheap.grouping.sizes.sum() > experiment.rows
        if (cost := self.sample.cost) is not None:
            spent = (gather(cost, labels.units) @ (labels.weights > 0) for labels in by_arm)
            arms = arms._replace(cost=jnp.stack(list(spent)))
        return arms._replace(
            status=jnp.where(overflow, jnp.int32(Status.OVERFLOW), arms.status),
            uninformed_waves=(np.arange(len(sizes)) == DESIGN) * stage.uninformed,
        )

    def analyse(self, analysis: Analysis, labels: Labels) -> Analysed:
        """The fit to some labels."""
        experiment, sample, inputs = self.experiment, self.sample, self.inputs
        objective, (slotted, gold) = experiment.scheme.objective, self.slotted
        cheap = self.cheap if inputs.kinds is None else slotted.cheap.take
        proxy = None if self.proxy_fit is None else cheap(labels.units)
        labelled = Labelled(gold(labels.units), proxy, labels.weights).with_counts(labels.counts)
        data = InHand(objective, sample, self.proxy_fit, labelled, labels.units)
        farthest = inputs.levels.normal.max() * (BEYOND_OWN_LEVEL if experiment.quantities else 1)
        result, terms, weaknesses = analysis(data, inputs.gold_start, inputs.omega, farthest)
        warned = weaknesses.any()
        if experiment.choose is not None:
            weights = labels.by_unit(experiment.units)
            warned |= unrepresented(objective, sample.cheap, weights, result.params, terms.paths)
        return Analysed(result, terms, warned)

    def _reporter(self, labels: Labels) -> Reporter:
        experiment = self.experiment
        return Reporter(
            labels.size if labels.counts is None else labels.counts.sum().astype(jnp.int32),
            self.inputs.levels if experiment.is_calibrated else None,
            experiment.quantities,
            experiment.scheme.target if experiment.looks else None,
        )

    def _fit(self, analysis: Analysis, labels: Labels) -> tuple[Outcome, Analysed | None]:
        """A fit's outcome; and the whole fit, if other estimators start from it."""
        fit = self.analyse(analysis, labels)
        return self._reporter(labels)(fit), fit if self.experiment.estimators else None


@dataclass(frozen=True)
class Finished:
    """A design's labels at some stage, as the `Labelling` from which other estimators start."""

    trial: Trial
    stage: LabelsSoFar
    history: History | None
    fit: Analysed

    @property
    def sample(self) -> Sample:
        return self.trial.sample

    @property
    def proxy_fit(self) -> ProxyFit | None:
        return self.trial.proxy_fit

    def retuned(self, tuning: str) -> Analysed:
        analysis = replace(self.trial.experiment.analysis, tuning=tuning)
        return self.trial.analyse(analysis, self.stage.labels)

    def study(self) -> SimulatedStudy:
        assert self.history is not None and self.sample.named is not None
        weights = self.stage.labels.by_unit(self.sample.cheap.units)
        key = key_bits(derive_key(self.trial.key, RIVALS))
        return SimulatedStudy(
            self.sample.named, weights, *self.history.until(self.stage.waves), key
        )


def _stack(*trees: Tree) -> Tree:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)
