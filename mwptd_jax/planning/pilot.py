"""What a pilot's labels say of the target: its influences, and where a design would sample.

No labelled unit's score comes from its own label, or a rule would get credit for fitting noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..compiling.programs import compiled
from ..core import Control, Labelled, ProxyFit, Solution, fit_proxy
from ..core.calibration import labels_only_terms
from ..core.estimator import proxy_gradients
from ..core.influences import Influences
from ..core.linalg import inverse, ratio
from ..core.phases import Phases, TwoPhases
from ..core.sample import Population, Sample
from ..core.terms import Terms
from ..learning.learned import Imputed, learned_control
from ..sampling import labelled_units
from ..sampling.error_models import Evidence
from ..sampling.labels import Record
from ..sampling.learned_scores import learned_scores
from ..sampling.wave import Sampler, TargetInfluences, first_guess, gather_evidence, influences

HELD_OUT_FOLDS = 5


class Pilot(NamedTuple):
    """The target's influences on the labelled units, and every unit's sampling score."""

    solution: Solution
    estimate: Array  # of the target, from the labels alone
    weights: Array
    influence: Array
    uniform_control: Array  # the control variate that uniform labelling would use
    design_control: Array  # the control variate that the adaptive design would use
    terms: Terms  # of the labels-only estimate
    scores: Array  # (2, units) for the pilot, and for later waves
    first_phase: Array  # the variance from drawing the rows, over that of independent ones


@compiled("sampler", "varied", "unlike", runs_long=True)
def study_pilot(
    sampler: Sampler,
    population: Population,
    slots: Array,
    weights: Array,
    start: Array,
    *,
    varied: tuple[str, ...],
    unlike: bool,
) -> Pilot:
    """`unlike` says that a proxy cannot stand in as it is, so even uniform labels need learning."""
    objective, sample, count = sampler.objective, population.sample, population.sample.cheap.units
    record = Record(
        survival=jnp.ones(count),
        unlabelled=jnp.ones(count, bool),
        slots=slots,
        raw_weights=weights,
        labels=jnp.sum(weights > 0, dtype=jnp.int32),
        share=jnp.ones(()),
    )
    labelled = labelled_units(sampler, sample, population.gold_rows, record)
    labelled = labelled._replace(weights=weights)
    proxy_fit = fit_proxy(objective, sample.cheap, start) if sampler.has_proxy else None
    found = influences(sampler, proxy_fit, labelled, count, start)
    jacobian, outer = sampler.target.jacobian(found.theta), found.solution.inverse
    control = proxy = (found.influence - found.residual)[0]
    guess = first_guess(sampler, sample, proxy_fit)
    first = score = jnp.ones(count) if guess is None else guess.insured(guess.score)
    if sampler.imputer is not None:
        imputed = Imputed.of(objective, sampler.imputer, sample, labelled, record.units)
        if sampler.learned_control:
            of_proxy = imputed.proxy_influence(proxy_fit)
            learned, corrected = learned_control(imputed, of_proxy, found.solution, found.theta)
            row = jacobian[0]
            if imputed.corrects_hessian:  # back to the Hessian that `influence` has
                row = row @ outer @ inverse(corrected)
            control = row @ learned.labelled
        if guess is not None:
            options = proxy_fit, found.theta, not sampler.learned_control
            score = learned_scores(imputed, sampler.target, guess, *options)[0]
    if sampler.rule is not None:
        score = _rule_scores(sampler, sample, gather_evidence(sampler, found, labelled, record))
    labels = TwoPhases(sample.phases or Phases(), slots, weights, count)
    own = objective.around(labelled.gold, weights).gradients(found.theta, labelled.gold, outer)
    none = Control.none(*own.shape)
    plain = Influences(found.theta, outer, own, none, none.labelled, weights, own)
    terms = labels_only_terms(objective, labelled, labels, plain, varied)
    first_phase = jnp.ones(())
    if sample.phases is not None:
        first_phase = _design_effect(sampler, sample, proxy_fit, record, labelled, found)
    scores = jnp.stack([first if sample.prior is None else jnp.ones(count), score])
    return Pilot(
        solution=found.solution,
        estimate=sampler.target.parts[0](found.solution.params)[0],
        weights=weights,
        influence=found.influence[0],
        uniform_control=control if unlike else proxy,
        design_control=control,
        terms=terms.combined(jacobian),
        scores=scores,
        first_phase=first_phase,
    )


def _rule_scores(sampler: Sampler, sample: Sample, evidence: Evidence) -> Array:
    """√ρ by an explicit rule, or ones if the pilot saw no error."""
    informed = (evidence.pooled > 0) & evidence.differs.any()
    root = jnp.sqrt(_held_out_rho(sampler, sample, evidence))
    # A study's later waves correct the extreme scores of a small pilot; a forecast has none.
    factor = evidence.labels ** (1 / 6)
    return jnp.where(informed, jnp.clip(root, root.mean() / factor, root.mean() * factor), 1.0)


def _design_effect(
    sampler: Sampler,
    sample: Sample,
    proxy_fit: ProxyFit | None,
    record: Record,
    labelled: Labelled,
    found: TargetInfluences,
) -> Array:
    """The variance from drawing a survey's rows, over that of independent ones; 0 if finite."""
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
    """Each unit's expected squared error, learned from the labels outside its fold."""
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
