"""The variance that a design would give at other budgets, from the labels in hand.

With q(x̃) = E[W² | x̃], the variance is (E[a²] + E[(q - 1)(a - ωb)²]) / N. No labelled unit's
score comes from its own label, or a rule would get credit for fitting noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..core import Labelled, ProxyFit, Solution
from ..core.linalg import inverse, ratio
from ..core.sample import Sample
from ..learning.folds import CrossFit
from ..learning.learned import learned_control
from ..sampling.budget import within_budget
from ..sampling.efficient import inclusion_aims, top_up
from ..sampling.labels import Record
from ..sampling.rules import Evidence
from ..sampling.wave import Sampler, gather_evidence, influences

HELD_OUT_FOLDS = 5


class Pilot(NamedTuple):
    """The target's influences on the labelled units, and every unit's sampling score."""

    solution: Solution
    influence: Array
    proxy_influence: Array
    design_control: Array  # the control variate that the adaptive design would use
    score: Array


def study_pilot(
    sampler: Sampler,
    sample: Sample,
    proxy_fit: ProxyFit | None,
    labelled: Labelled,
    record: Record,
    start: Array,
) -> Pilot:
    found = influences(sampler, proxy_fit, labelled, sample.cheap.units, start)
    control = proxy = (found.influence - found.residual)[0]
    score, objective = jnp.ones(sample.cheap.units), sampler.objective
    if sampler.imputer is not None:
        cross_fit = CrossFit(objective, sampler.imputer, sample, labelled, record.units)
        score = inclusion_aims(cross_fit, sampler.target, found.theta)[0]
        learned, outer = learned_control(cross_fit, proxy_fit, found.solution, found.theta)
        rescale = found.solution.inverse @ inverse(outer)  # to the Hessian that `influence` has
        if objective.whiten:  # the two are then the same, and too near singular to invert
            rescale = jnp.eye(objective.size)
        control = (sampler.target.jacobian(found.theta) @ rescale @ learned.labelled)[0]
    elif sampler.rule is not None:
        evidence = gather_evidence(sampler, found, labelled, record)
        informed = (evidence.pooled > 0) & evidence.differs.any()
        root = jnp.sqrt(_held_out_rho(sampler, sample, evidence))
        # A study's later waves correct the extreme scores of a small pilot; a forecast has none.
        reach = evidence.labels ** (1 / 6)
        root = jnp.clip(root, root.mean() / reach, root.mean() * reach)
        score = jnp.where(informed, root, 1.0)
    return Pilot(found.solution, found.influence[0], proxy, control, score)


def _held_out_rho(sampler: Sampler, sample: Sample, evidence: Evidence) -> Array:
    rule, count = sampler.rule, sample.cheap.units
    assert rule is not None and sample.order is not None
    fold = sample.order % HELD_OUT_FOLDS

    def without(held_out: Array) -> Array:
        kept = (fold[evidence.units] != held_out) & (evidence.weights > 0)
        order = jnp.argsort(~kept)
        errors, weights, differs = (
            (values * kept)[order]
            for values in (evidence.errors, evidence.weights, evidence.differs)
        )
        weights *= HELD_OUT_FOLDS / (HELD_OUT_FOLDS - 1)
        labels = kept.sum(dtype=jnp.int32)
        rest = Evidence(evidence.units[order], labels, errors, weights, differs, evidence.pooled)
        return rule(rule.start(sample, len(order)), sample, rest)[0]

    return lax.map(without, jnp.arange(HELD_OUT_FOLDS))[fold, jnp.arange(count)]


def weight_moments(
    sampler: Sampler, score: Array, mass: Array, budgets: Array, shares: Array
) -> Array:
    """E[W² | x̃] for points with these scores, each standing for `mass` units."""
    efficient = sampler.imputer is not None

    def wave(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        survival, moment = carry
        remaining = mass * survival
        if efficient:
            wanted = top_up(score, survival, remaining, budgets[k])
        else:
            wanted = score / jnp.sqrt(survival) if sampler.rule else score
        chance = within_budget(wanted, remaining, budgets[k], sampler.overlap)
        return (survival * (1 - chance), moment + shares[k] ** 2 / (chance * survival)), None

    pilot = jnp.full(len(score), budgets[0] / mass.sum())
    first = (1 - pilot, shares[0] ** 2 / pilot)
    (survival, moment), _ = lax.scan(wave, first, jnp.arange(1, len(budgets)))
    return 1 / (1 - survival) if efficient else moment


def forecast(influence: Array, control: Array, shares: Array, moments: Array) -> Array:
    """N times the variance, and its standard error. `shares` are weights that sum to one."""
    excess = shares * (moments - 1)
    omega = ratio(excess @ (influence * control), excess @ control**2)
    terms = influence**2 + (moments - 1) * (influence - omega * control) ** 2
    variance = shares @ terms
    return jnp.stack([variance, jnp.sqrt(shares**2 @ (terms - variance) ** 2)])
