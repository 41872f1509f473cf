"""One whole simulated study: the Phase I draw, every wave, the fit and its uniform baseline."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core import Estimate, Labelled, Status, estimate, fit_proxy
from ..core.calibration import calibrate
from ..core.intervals import Shape
from ..core.rows import gather
from ..core.sample import Population, Sample
from ..learning.learned import Imputed, learned_estimate
from ..sampling import random
from ..sampling.labels import Record, add_wave, empty_record, select
from ..sampling.wave import (
    GoldRows,
    Learner,
    Sampler,
    first_probabilities,
    labelled_units,
    next_probabilities,
    start_learner,
)


@dataclass(frozen=True)
class Experiment:
    """The static side of a simulation."""

    sampler: Sampler
    units: int
    rows: int  # room for the rows of `units` clusters
    capacity: int  # room for labelled units
    tuning: Any = "diagonal"  # a name, or a matrix as nested tuples
    small_sample: bool = False
    generate: Callable[[Array], Population] | None = None  # in place of drawing from a table
    varied: tuple[str, ...] | None = None  # the gold entries, if intervals are calibrated
    learned_baseline: bool = False  # the proxies cannot stand in as they are


class Inputs(NamedTuple):
    population: Population | None
    budgets: Array  # padded with zeros, so that other numbers of waves share the compilation
    shares: Array
    gold_start: Array  # warm starts: they change the solver's path, not its answer
    proxy_start: Array
    seed: Array


class Outcome(NamedTuple):
    """Each field leads with an axis of two: the design, then the uniform baseline."""

    estimate: Array
    se: Array
    freedom: Array
    labels: Array
    status: Array
    uninformed_waves: Array  # waves left uniform because the fit before them failed
    shape: Array | None = None  # (2, 14, d) of calibrated intervals: a packed `Shape`


def draw_phase_one(
    experiment: Experiment, population: Population | None, key: Array
) -> tuple[Sample, GoldRows]:
    if experiment.generate is not None:
        halves = jnp.stack([key >> 32, key]).astype(jnp.uint32)
        drawn = experiment.generate(jax.random.wrap_key_data(halves, impl="threefry2x32"))
        return drawn.sample, drawn.gold_rows
    assert population is not None
    whole, gold, cheap = population.sample, population.gold, population.sample.cheap
    picked = (random.uniform(key, experiment.units) * cheap.units).astype(jnp.int32)
    source = cheap.locate(picked, experiment.rows)[0]
    rows = cheap.take(picked, experiment.rows)
    features, predictors = gather((whole.features, whole.predictors), source)
    strata, prior = gather((whole.strata, whole.prior), picked)
    sample = Sample(rows, features, strata, prior, predictors=predictors)
    return sample, partial(Population(sample, gold).gold_rows, source=source)


def replicate(experiment: Experiment, inputs: Inputs, number: Array) -> Outcome:
    """Replication `number`, which depends on the seed and that number alone."""
    sampler, units, budgets = experiment.sampler, experiment.units, inputs.budgets
    objective, key = sampler.objective, random.derive(inputs.seed, number)
    sample, gold = draw_phase_one(
        experiment, inputs.population, random.derive(key, random.PHASE_ONE)
    )
    proxy_fit = (
        fit_proxy(objective, sample.cheap, inputs.proxy_start) if sampler.has_proxy else None
    )
    empty = empty_record(units, experiment.capacity)

    def draw(record: Record, probabilities: Array, share: Array | float, *path: Any) -> Record:
        drawn = select(random.derive(key, *path), probabilities, record.unlabelled)
        return add_wave(record, drawn, probabilities, share)

    def wave(k: Array, carry: tuple[Record, Learner, Array]) -> tuple[Record, Learner, Array]:
        record, learner, uninformed = carry
        labelled = labelled_units(sampler, sample, gold, record)
        probabilities, learner, status = next_probabilities(
            sampler, sample, proxy_fit, labelled, record, learner, budgets[k]
        )
        record = draw(record, probabilities, inputs.shares[k], random.WAVES, k)
        return record, learner, uninformed + (status != Status.OK)

    learner = start_learner(sampler, sample, experiment.capacity, inputs.gold_start, proxy_fit)
    pilot = first_probabilities(sampler, sample, learner.guess, budgets[0])
    first = draw(empty, pilot, inputs.shares[0], random.WAVES, 0), learner, jnp.int32(0)
    record, _, uninformed = lax.fori_loop(1, jnp.sum(budgets > 0), wave, first)
    uniform = draw(empty, jnp.full(units, budgets.sum() / units), 1.0, random.BASELINE)

    tuning = (
        experiment.tuning if isinstance(experiment.tuning, str) else jnp.array(experiment.tuning)
    )
    options = (inputs.gold_start, tuning, experiment.small_sample)

    def fit(learned: bool, chosen: tuple[Array, Array]) -> tuple[Array | None, ...]:
        proxy = sample.cheap.take(chosen[0]) if sampler.has_proxy else None
        labelled = Labelled(gold(chosen[0]), proxy, chosen[1])
        if learned:
            assert sampler.imputer is not None
            imputed = Imputed.of(objective, sampler.imputer, sample, labelled, chosen[0])
            result = learned_estimate(imputed, proxy_fit, *options)
        else:
            result = estimate(objective, labelled, proxy_fit, units, *options)
        return _report(experiment, labelled, result)

    weights = record.inclusion_weights() if sampler.efficient else record.wave_weights()
    ours, theirs = (record.units, weights), (uniform.units, uniform.wave_weights())
    if sampler.learned_control == experiment.learned_baseline:
        results = lax.map(partial(fit, sampler.learned_control), _stack(ours, theirs))
    else:
        results = _stack(fit(True, ours), fit(False, theirs))
    estimates, errors, freedom, status, shape = results
    labels = jnp.stack([record.labels, uniform.labels])
    overflow = labels > experiment.capacity
    if sample.cheap.grouping is not None:
        overflow |= sample.cheap.grouping.sizes.sum() > experiment.rows
    status = jnp.where(overflow, jnp.int32(Status.OVERFLOW), status)
    uninformed = jnp.array([1, 0]) * uninformed
    return Outcome(estimates, errors, freedom, labels, status, uninformed, shape)


def _report(
    experiment: Experiment, labelled: Labelled, result: Estimate
) -> tuple[Array | None, ...]:
    status, packed = result.status, None
    if experiment.varied is not None:
        objective, units = experiment.sampler.objective, experiment.units
        terms = calibrate(objective, labelled, result, units, experiment.varied)
        shape = Shape.of(terms)
        # Labels that all agree still give an interval, if other values were possible.
        rescued = (status == Status.ZERO_VARIANCE) & jnp.all(shape.unseen.max(axis=0) > 0)
        status, packed = jnp.where(rescued, jnp.int32(Status.OK), status), shape.packed()
    return result.params, jnp.sqrt(jnp.diag(result.covariance)), result.freedom, status, packed


def _stack(*trees: Any) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)
