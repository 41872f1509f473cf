"""One whole simulated study: the Phase I draw, every wave, the fit and its uniform baseline."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core import Estimate, Labelled, Status, estimate, fit_proxy
from ..core.rows import gather
from ..core.sample import Population, Sample
from ..learning.folds import CrossFit
from ..learning.learned import learned_estimate
from ..sampling import random
from ..sampling.labels import Record, add_wave, empty_record, select
from ..sampling.wave import (
    GoldRows,
    Learner,
    Sampler,
    labelled_units,
    next_probabilities,
    pilot_probabilities,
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


def draw_phase_one(
    experiment: Experiment, population: Population | None, key: Array
) -> tuple[Sample, GoldRows]:
    if experiment.generate is not None:
        halves = jnp.stack([key >> 32, key]).astype(jnp.uint32)
        drawn = experiment.generate(jax.random.wrap_key_data(halves, impl="threefry2x32"))
        return drawn.sample, drawn.gold_rows
    assert population is not None
    (cheap, features, *per_unit), gold = population
    picked = (random.uniform(key, experiment.units) * cheap.units).astype(jnp.int32)
    source = cheap.locate(picked, experiment.rows)[0]
    rows = cheap.take(picked, experiment.rows)
    sample = Sample(rows, gather(features, source), *gather(per_unit, picked))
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

    pilot = pilot_probabilities(
        units, budgets[0], sample.prior, sampler.prior_share, sampler.overlap
    )
    first = (
        draw(empty, pilot, inputs.shares[0], random.WAVES, 0),
        start_learner(sampler, sample, experiment.capacity, inputs.gold_start),
        jnp.int32(0),
    )
    record, _, uninformed = lax.fori_loop(1, jnp.sum(budgets > 0), wave, first)
    uniform = draw(empty, jnp.full(units, budgets.sum() / units), 1.0, random.BASELINE)

    tuning = (
        experiment.tuning if isinstance(experiment.tuning, str) else jnp.array(experiment.tuning)
    )
    options = (inputs.gold_start, tuning, experiment.small_sample)

    def report(result: Estimate) -> tuple[Array, ...]:
        return result.params, jnp.sqrt(jnp.diag(result.covariance)), result.freedom, result.status

    def paper(chosen: tuple[Array, Array]) -> tuple[Array, ...]:
        proxy = sample.cheap.take(chosen[0]) if sampler.has_proxy else None
        labelled = Labelled(gold(chosen[0]), proxy, chosen[1])
        return report(estimate(objective, labelled, proxy_fit, units, *options))

    ours, theirs = ((each.units, each.wave_weights()) for each in (record, uniform))
    if sampler.imputer is None:
        results = lax.map(paper, _stack(ours, theirs))
    else:
        labelled = labelled_units(sampler, sample, gold, record)
        cross_fit = CrossFit(objective, sampler.imputer, sample, labelled, record.units)
        results = _stack(report(learned_estimate(cross_fit, proxy_fit, *options)), paper(theirs))
    labels = jnp.stack([record.labels, uniform.labels])
    overflow = labels > experiment.capacity
    if sample.cheap.grouping is not None:
        overflow |= sample.cheap.grouping.sizes.sum() > experiment.rows
    status = jnp.where(overflow, jnp.int32(Status.OVERFLOW), results[3])
    uninformed = jnp.array([1, 0]) * uninformed
    return Outcome(results[0], results[1], results[2], labels, status, uninformed)


def _stack(*trees: Any) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)
