"""One wave, shared by real studies and simulations: learn probabilities, then draw."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..core import Labelled, Objective, ProxyFit, Rows, Solution, Status, minimise
from ..core.estimator import bread, disagreement, fit_status, proxy_gradients
from ..core.linalg import ratio
from ..core.sample import Sample
from ..learning.imputation import Imputer
from ..learning.learned import Imputed
from .budget import within_budget
from .efficient import top_up
from .error_models import Evidence, RegressedErrors, RuleKernel
from .labels import Record
from .learned_scores import learned_scores
from .leverage import Guess, Leverage
from .target import Target

WAVE_FOLDS = 4  # of the efficient method; more would cost time and hardly move the scores
GoldRows = Callable[[Array], Rows]  # from labelled units to their gold rows


@dataclass(frozen=True)
class Sampler:
    """The static side of a design. With neither rule nor leverage, waves are uniform."""

    objective: Objective
    target: Target
    has_proxy: bool
    rule: RuleKernel | None = None  # an explicit rule
    imputer: Imputer | None = None  # for learned scores, or for a learned control variate
    overlap: float | None = None
    prior_share: float = 0.5
    leverage: Leverage | None = None  # set if the scores are learned
    efficient: bool = False  # weights come from total inclusion probabilities
    learned_control: bool = False


class WaveMemory(NamedTuple):
    """What one wave's learning hands to the next."""

    theta: Array  # a warm start
    memory: object  # the rule's
    guess: Guess | None = None


def start_learner(
    sampler: Sampler, sample: Sample, capacity: int, theta: Array, proxy_fit: ProxyFit | None = None
) -> WaveMemory:
    memory = sampler.rule and sampler.rule.start(sample, capacity)
    return WaveMemory(theta, memory, first_guess(sampler, sample, proxy_fit))


def first_guess(sampler: Sampler, sample: Sample, proxy_fit: ProxyFit | None) -> Guess | None:
    if sampler.leverage is None:
        return None
    return sampler.leverage(sampler.objective, sampler.target, sample.cheap, proxy_fit)


def first_probabilities(
    sampler: Sampler, sample: Sample, guess: Guess | None, budget: Array, unlabelled: Array
) -> Array:
    """The pilot follows the user's prior if there is one, and else the leverage if it may."""
    if guess is None or sample.prior is not None:
        return pilot_probabilities(
            unlabelled, budget, sample.prior, sampler.prior_share, sampler.overlap
        )
    return within_budget(guess.insured(guess.score), unlabelled, budget, sampler.overlap)


def pilot_probabilities(
    units: int | Array,
    budget: ArrayLike,
    prior: Array | None,
    prior_share: float,
    overlap: float | None,
) -> Array:
    """Uniform, or a mixture of uniform and the prior uncertainty.

    `units` is their number; or how many can be drawn of each unit or group.
    """
    unlabelled = jnp.ones(units, bool) if jnp.ndim(units) == 0 else jnp.asarray(units)
    if prior is None:
        return jnp.full(len(unlabelled), budget / unlabelled.sum())
    score = 1 - prior_share + prior_share * ratio(prior, prior.mean())
    return within_budget(score, unlabelled, budget, overlap)


def labelled_units(sampler: Sampler, sample: Sample, gold: GoldRows, record: Record) -> Labelled:
    return Labelled(
        gold(record.units),
        sample.cheap.take(record.units) if sampler.has_proxy else None,
        record.inclusion_weights() if sampler.efficient else record.wave_weights(),
    ).with_counts(record.counts)


def next_probabilities(
    sampler: Sampler,
    sample: Sample,
    proxy_fit: ProxyFit | None,
    labelled: Labelled,
    record: Record,
    learner: WaveMemory,
    budget: Array,
) -> tuple[Array, WaveMemory, Array]:
    """Every group's probability in the next wave, and the status of the fit behind them.

    The wave is uniform if that fit or the rule failed, or if the proxy has matched every label.
    But learned scores answer separation by aiming at the rows behind it.
    """
    status, score = jnp.int32(Status.OK), jnp.ones(len(record.survival))
    if learner.guess is not None and sampler.imputer is not None:
        # The paper's weights use no probability from after a unit's draw, so they need no folds.
        folds = WAVE_FOLDS if sampler.efficient else 1
        score, status = scores(sampler, sample, proxy_fit, labelled, record, learner, folds)
        if sampler.efficient:
            score = top_up(score, record.survival, record.unlabelled, budget)
        else:
            score /= jnp.sqrt(record.survival)
        informed = status == Status.OK
        if labelled.proxy is not None:
            differs = disagreement(labelled.gold, labelled.proxy)
            informed &= jnp.any(differs & (labelled.weights > 0))
        score = jnp.where(informed | (status == Status.SEPARATION), score, 1.0)
    elif sampler.rule is not None:
        found = influences(sampler, proxy_fit, labelled, len(record.unlabelled), learner.theta)
        evidence, status = gather_evidence(sampler, found, labelled, record), found.status
        if record.groups is not None:  # the rule takes them for units
            sample = sample._replace(strata=record.groups.strata)
        rho, memory = sampler.rule(learner.memory, sample, evidence)
        informed = (evidence.pooled > 0) & evidence.differs.any()
        score = jnp.where(informed, jnp.sqrt(rho / record.survival), 1.0)
        if isinstance(sampler.rule, RegressedErrors):
            is_broken = informed & ~jnp.isfinite(rho).all()
            status = jnp.where(is_broken, jnp.int32(Status.RULE_NOT_FINITE), status)
        learner = WaveMemory(found.theta, memory)
    return within_budget(score, record.open, budget, sampler.overlap), learner, status


def scores(
    sampler: Sampler,
    sample: Sample,
    proxy_fit: ProxyFit | None,
    labelled: Labelled,
    record: Record,
    learner: WaveMemory,
    folds: int,
) -> tuple[Array, Array]:
    """The learned scores, and the status of the fit behind them."""
    assert sampler.imputer is not None and learner.guess is not None
    imputed = Imputed.of(sampler.objective, sampler.imputer, sample, labelled, record.units, folds)
    return learned_scores(
        imputed,
        sampler.target,
        learner.guess,
        proxy_fit,
        learner.theta,
        not sampler.learned_control,
    )


class TargetInfluences(NamedTuple):
    """The target's influences on the labelled units, as (quantities, labels)."""

    solution: Solution
    status: Array
    theta: Array  # the fit, or the start if it failed
    influence: Array  # a
    residual: Array  # a - b
    differs: Array


def influences(
    sampler: Sampler, proxy_fit: ProxyFit | None, labelled: Labelled, units: int, start: Array
) -> TargetInfluences:
    objective, (gold, proxy, weights) = sampler.objective, labelled
    solution = minimise(objective, gold, weights / units, start)
    status = fit_status(objective, solution, labelled.size)
    theta = jnp.where(status == Status.OK, solution.params, start)
    jacobian = sampler.target.jacobian(theta)
    around = objective.around(gold, weights)
    matrix = jacobian @ bread(solution, status == Status.OK)
    influence = residual = around.gradients(theta, gold, matrix)
    differs = weights > 0
    if proxy is not None and proxy_fit is not None:
        residual -= proxy_gradients(objective, proxy_fit, proxy, jacobian @ proxy_fit.bread)
        differs &= disagreement(gold, proxy)
        if not objective.smooth:
            # Rows on the same side of the kink have the same gradient.
            predicted = proxy_gradients(objective, proxy_fit, proxy)
            differs &= jnp.any(around.gradients(theta, gold) != predicted, axis=0)
    return TargetInfluences(solution, status, theta, influence, residual, differs)


def gather_evidence(
    sampler: Sampler, found: TargetInfluences, labelled: Labelled, record: Record
) -> Evidence:
    weights, groups = labelled.gold.counted(labelled.weights), record.group_of(record.units)
    errors = sampler.target.emphasis(found.influence, found.residual, labelled) @ found.residual**2
    errors = jnp.where((weights > 0) & (found.status == Status.OK), errors, 0.0)
    pooled = weights @ errors / len(record.unlabelled)
    return Evidence(groups, record.labels, errors, weights, found.differs, pooled, record.counts)
