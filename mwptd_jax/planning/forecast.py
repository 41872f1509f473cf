"""The variance that a design would give at other budgets, from the labels in hand.

With q(x̃) = E[W² | x̃], the variance is (E[a²] + E[(q - 1)(a - ωb)²]) / N. No labelled unit's
score comes from its own label, or a rule would get credit for fitting noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..core import Labelled, ProxyFit, Solution
from ..core.calibration import labels_only_terms
from ..core.estimator import proxy_gradients
from ..core.intervals import Shape, Terms
from ..core.linalg import inverse, ratio
from ..core.phases import TwoPhases, with_design_freedom
from ..core.sample import Sample
from ..learning.learned import Imputed, learned_control
from ..sampling.budget import within_budget
from ..sampling.efficient import top_up
from ..sampling.error_models import Evidence
from ..sampling.labels import Record
from ..sampling.learned_scores import learned_scores
from ..sampling.wave import Influences, Sampler, first_guess, gather_evidence, influences

HELD_OUT_FOLDS = 5


class Pilot(NamedTuple):
    """The target's influences on the labelled units, and every unit's sampling score."""

    solution: Solution
    influence: Array
    uniform_control: Array  # the control variate that uniform labelling would use
    design_control: Array  # the control variate that the adaptive design would use
    terms: Terms  # of the labels-only estimate
    scores: Array  # (2, units) for the pilot, and for later waves
    first_phase: Array  # the variance from drawing the rows, over that of independent ones


def study_pilot(
    sampler: Sampler,
    sample: Sample,
    proxy_fit: ProxyFit | None,
    labelled: Labelled,
    record: Record,
    start: Array,
    varied: tuple[str, ...],
    unlike: bool,
) -> Pilot:
    objective, count = sampler.objective, sample.cheap.units
    found = influences(sampler, proxy_fit, labelled, count, start)
    jacobian, outer = sampler.target.jacobian(found.theta), found.solution.inverse
    control = proxy = (found.influence - found.residual)[0]
    guess = first_guess(sampler, sample, proxy_fit)
    first = score = jnp.ones(count) if guess is None else guess.insured(guess.score)
    if sampler.imputer is not None:
        imputed = Imputed.of(objective, sampler.imputer, sample, labelled, record.units)
        if sampler.learned_control:
            learned, steadied = learned_control(imputed, proxy_fit, found.solution, found.theta)
            row = jacobian[0]
            if imputed.steadies_bread:  # back to the Hessian that `influence` has
                row = row @ outer @ inverse(steadied)
            control = row @ learned.labelled
        if guess is not None:
            options = proxy_fit, found.theta, not sampler.learned_control
            score = learned_scores(imputed, sampler.target, guess, *options)[0]
    if sampler.rule is not None:
        evidence = gather_evidence(sampler, found, labelled, record)
        informed = (evidence.pooled > 0) & evidence.differs.any()
        root = jnp.sqrt(_held_out_rho(sampler, sample, evidence))
        # A study's later waves correct the extreme scores of a small pilot; a forecast has none.
        reach = evidence.labels ** (1 / 6)
        root = jnp.clip(root, root.mean() / reach, root.mean() * reach)
        score = jnp.where(informed, root, 1.0)
    terms = labels_only_terms(objective, labelled, found.theta, outer, count, varied)
    first_phase = jnp.ones(())
    if sample.phases is not None:
        first_phase = _design_effect(sampler, sample, proxy_fit, record, labelled, found)
        terms = with_design_freedom(terms, sample.phases)
    scores = jnp.stack([first if sample.prior is None else jnp.ones(count), score])
    return Pilot(
        found.solution,
        found.influence[0],
        control if unlike else proxy,
        control,
        terms.combined(jacobian),
        scores,
        first_phase,
    )


def _design_effect(
    sampler: Sampler,
    sample: Sample,
    proxy_fit: ProxyFit | None,
    record: Record,
    labelled: Labelled,
    found: Influences,
) -> Array:
    assert sample.phases is not None
    count, weights, influence = sample.cheap.units, labelled.weights, found.influence
    labels, control = TwoPhases(sample.phases, record.units, weights, count), jnp.zeros((1, count))
    if proxy_fit is not None:
        gradients = proxy_gradients(sampler.objective, proxy_fit, sample.cheap)
        control = sampler.target.jacobian(found.theta) @ proxy_fit.bread @ gradients
        control = (
            labels.retuned(influence, control[:, record.units], "diagonal", False, ()) @ control
        )
    variance = labels.parts(influence, control[:, record.units], control).rows[0, 0]
    return ratio(jnp.maximum(variance, 0), influence[0] ** 2 @ weights / count**2)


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
    sampler: Sampler, scores: Array, mass: Array, budgets: Array, shares: Array
) -> Array:
    """E[W² | x̃] for points with these scores, each standing for `mass` units."""
    efficient, (first_score, score) = sampler.efficient, scores

    def wave(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        survival, moment = carry
        remaining = mass * survival
        if efficient:
            wanted = top_up(score, survival, remaining, budgets[k])
        else:
            wanted = score / jnp.sqrt(survival) if sampler.rule or sampler.leverage else score
        chance = within_budget(wanted, remaining, budgets[k], sampler.overlap)
        return (survival * (1 - chance), moment + shares[k] ** 2 / (chance * survival)), None

    pilot = within_budget(first_score, mass, budgets[0], sampler.overlap)
    first = (1 - pilot, shares[0] ** 2 / pilot)
    (survival, moment), _ = lax.scan(wave, first, jnp.arange(1, len(budgets)))
    return 1 / (1 - survival) if efficient else moment


def forecast(pilot: Pilot, control: Array, moments: Array, units: Array) -> tuple[Array, Array]:
    """The variance with its standard error, and the packed shape of a calibrated interval."""
    terms, influence = pilot.terms, pilot.influence
    shares = terms.shares / terms.shares.sum()
    excess = shares * (moments - 1)
    omega = ratio(excess @ (influence * control), excess @ control**2)
    residual, labels = influence - omega * control, jnp.sum(shares > 0)
    unbiased = labels / (labels - len(pilot.solution.params))
    parts = unbiased * (pilot.first_phase * influence**2 + (moments - 1) * residual**2) / units
    variance = shares @ parts
    # Each of the pilot's labels stands for `counts` of the study's, which weigh `moments`.
    counts = units * shares / moments
    sizes = jnp.sqrt(moments * jnp.maximum(moments - 1 + jnp.minimum(pilot.first_phase, 1), 0))
    observed, scale = -sizes * residual / units, ratio(sizes / units, terms.shares)
    expected = terms._replace(
        observed=observed[None],
        changes=terms.changes * scale[None, None],
        leverage=terms.leverage * scale / 2,  # only half, as a study's residuals would shrink too
        unlabelled=(variance - counts @ observed**2)[None, None],
    )
    error = jnp.sqrt(shares**2 @ (parts - variance) ** 2)
    return jnp.stack([variance, error]), Shape.of(expected, counts).packed()[:, 0]
