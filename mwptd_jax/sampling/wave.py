"""One wave, shared by real studies and simulations: learn probabilities, then draw."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..core import Labelled, Objective, ProxyFit, Rows, Status, minimise
from ..core.estimator import bread, disagreement, proxy_gradients
from ..core.linalg import ratio
from ..core.status import first_failure
from .budget import within_budget
from .efficient import efficient_scores
from .imputation import Imputer
from .labels import Record
from .rules import Evidence, RuleKernel
from .sample import Sample
from .target import Target

GoldRows = Callable[[Array], Rows]  # from labelled units to their gold rows


@dataclass(frozen=True)
class Sampler:
    """The static side of a design. With neither rule nor imputer, waves are uniform."""

    objective: Objective
    target: Target
    has_proxy: bool
    rule: RuleKernel | None = None
    imputer: Imputer | None = None  # set for the efficient method
    overlap: float | None = None
    prior_share: float = 0.5


class Learner(NamedTuple):
    """What one wave's learning hands to the next."""

    theta: Array  # a warm start
    memory: Any


def start_learner(sampler: Sampler, sample: Sample, capacity: int, theta: Array) -> Learner:
    return Learner(theta, sampler.rule and sampler.rule.start(sample, capacity))


def pilot_probabilities(
    units: int, budget: Any, prior: Any, prior_share: float, overlap: float | None
) -> Array:
    """Uniform, or a mixture of uniform and the prior uncertainty."""
    if prior is None:
        return jnp.full(units, budget / units)
    score = 1 - prior_share + prior_share * ratio(prior, prior.mean())
    return within_budget(score, jnp.ones(units, bool), budget, overlap)


def labelled_units(sampler: Sampler, sample: Sample, gold: GoldRows, record: Record) -> Labelled:
    efficient = sampler.imputer is not None
    return Labelled(
        gold(record.units),
        sample.cheap.take(record.units) if sampler.has_proxy else None,
        record.inclusion_weights() if efficient else record.wave_weights(),
    )


def next_probabilities(
    sampler: Sampler,
    sample: Sample,
    proxy_fit: ProxyFit | None,
    labelled: Labelled,
    record: Record,
    learner: Learner,
    budget: Array,
) -> tuple[Array, Learner, Array]:
    """Every unit's probability in the next wave, and the status of the fit behind them.

    The wave is uniform if that fit failed, or if the proxy has matched every label.
    """
    status = jnp.int32(Status.OK)
    if sampler.imputer is not None:
        score, status = efficient_scores(
            sampler.objective,
            sampler.imputer,
            sampler.target,
            sample,
            labelled,
            record,
            learner.theta,
            budget,
        )
    elif sampler.rule is not None:
        evidence, theta, status = _evidence(sampler, proxy_fit, labelled, record, learner.theta)
        rho, memory = sampler.rule(learner.memory, sample, evidence)
        informed = (status == Status.OK) & (evidence.pooled > 0) & evidence.differs.any()
        score = jnp.where(informed, jnp.sqrt(rho / record.survival), 1.0)
        learner = Learner(theta, memory)
    else:
        score = jnp.ones(sample.cheap.units)
    return within_budget(score, record.unlabelled, budget, sampler.overlap), learner, status


def _evidence(
    sampler: Sampler, proxy_fit: ProxyFit | None, labelled: Labelled, record: Record, start: Array
) -> tuple[Evidence, Array, Array]:
    objective, (gold, proxy, weights) = sampler.objective, labelled
    units, counted = len(record.survival), weights > 0
    solution = minimise(objective, gold, weights / units, start)
    status = first_failure(
        (counted.sum() <= objective.size, Status.TOO_FEW_LABELS),
        (solution.status != Status.OK, solution.status),
    )
    solved = status == Status.OK
    theta = jnp.where(solved, solution.params, start)
    jacobian, gradients = sampler.target.jacobian(theta), objective.gradients(theta, gold)
    influence = residual = jacobian @ bread(solution, solved) @ gradients
    differs = counted
    if proxy is not None and proxy_fit is not None:
        predicted = proxy_gradients(objective, proxy_fit, proxy)
        residual -= jacobian @ proxy_fit.bread @ predicted
        differs &= disagreement(gold, proxy)
        if not objective.smooth:
            differs &= jnp.any(gradients != predicted, axis=0)  # same side of the kink
    errors = sampler.target.emphasis(influence, residual, weights) @ residual**2
    errors = jnp.where(counted & solved, errors, 0.0)
    pooled = weights @ errors / units
    return Evidence(record.units, record.labels, errors, weights, differs, pooled), theta, status
