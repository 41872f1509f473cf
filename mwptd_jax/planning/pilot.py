"""What a pilot's labels say of the target: its influences, and where a design would sample."""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..compiling.programs import compiled
from ..core import Control, Solution
from ..core.calibration import labels_only_terms
from ..core.estimator import proxy_gradients
from ..core.influences import Influences
from ..core.linalg import ratio
from ..core.phases import TwoPhases
from ..core.sample import Population
from ..core.terms import Terms
from ..learning.analysis import Analysis, ControlVariate, InHand
from ..sampling.labels import Record
from ..sampling.scores import SoFar, influences
from ..sampling.wave import Scheme


class Pilot(NamedTuple):
    """The target's influences on the labelled units, and every unit's sampling score."""

    solution: Solution
    estimate: Array  # of the target, from the labels alone
    weights: Array
    influence: Array
    # (2, k, labels): the control variates that uniform labelling and the design would use
    controls: Array
    is_tuned: Array  # whether the labels choose their slopes; else those are 1
    saw_no_error: Array  # the proxy's influence equals the gold value's on every label
    terms: Terms  # of the labels-only estimate
    scores: Array  # (2, units) for the pilot, and for later waves
    first_phase: Array  # the variance from drawing the rows, over that of independent ones


@compiled("scheme", "analysis", "uniform_control", runs_long=True)
def study_pilot(
    scheme: Scheme,
    analysis: Analysis,
    uniform_control: ControlVariate,
    population: Population,
    slots: Array,
    weights: Array,
    start: Array,
    omega: Array | None,
) -> Pilot:
    """The pilot whose labels are at `slots`. `omega` is the tuning, if it is a matrix."""
    objective, sample, count = scheme.objective, population.sample, population.sample.cheap.units
    record = Record.of_labels(slots, weights, jnp.ones(count), jnp.ones(count, bool))
    labelled = scheme.labelled(sample, population.gold_rows, record)._replace(weights=weights)
    proxy_fit = scheme.fit_proxy(sample, start)
    found = influences(scheme, proxy_fit, labelled, count, start)
    jacobian, outer = scheme.target.jacobian(found.theta), found.solution.inverse

    data = InHand(objective, sample, proxy_fit, labelled, record.units)
    imputed = cache(data.imputed)  # a score and a control variate may share their model

    @cache
    def on_labels(control: ControlVariate) -> Array:
        return control.on_labels(data, found.solution, found.theta, imputed)

    mix = _mix_of_controls(analysis.tuning, omega, jacobian)
    controls = jnp.stack([mix @ on_labels(each) for each in (uniform_control, analysis.control)])

    memory = scheme.start(sample, len(slots), start, proxy_fit)
    so_far = SoFar(objective, scheme.target, sample, proxy_fit, labelled, record, memory)
    first, guess = jnp.ones(count), memory.guess
    if guess is not None and sample.prior is None:
        first = guess.insured(guess.score)

    labels = TwoPhases(sample.phases, record.units, weights, count)
    terms = _labels_only_terms(data, labels, found.theta, outer, analysis.varied)
    first_phase = jnp.ones(())
    if not sample.phases.are_the_papers:
        first_phase = _design_effect(data, labels, jacobian, found.influence)
    return Pilot(
        solution=found.solution,
        estimate=scheme.target.parts[0](found.solution.params)[0],
        weights=weights,
        influence=found.influence[0],
        controls=controls,
        is_tuned=jnp.bool_(analysis.is_tuned),
        saw_no_error=jnp.allclose(found.influence, jacobian @ on_labels(uniform_control)),
        terms=terms.combined(jacobian),
        scores=jnp.stack([first, scheme.score.held_out(so_far, found, imputed)]),
        first_phase=first_phase,
    )


def _mix_of_controls(tuning: str | None, omega: Array | None, jacobian: Array) -> Array:
    """The combinations of the parameters' control variates that can correct the target."""
    if omega is not None:
        return jacobian @ omega
    return jnp.eye(jacobian.shape[1]) if tuning == "full" else jacobian * (tuning != "zero")


def _labels_only_terms(
    data: InHand, labels: TwoPhases, theta: Array, outer: Array, varied: tuple[str, ...]
) -> Terms:
    gold, _, weights = data.labelled
    own = data.objective.around(gold, weights).gradients(theta, gold, outer)
    none = Control.none(*own.shape)
    plain = Influences(theta, outer, own, none, none.labelled, weights, own)
    return labels_only_terms(data.objective, data.labelled, labels, plain, varied)


def _design_effect(data: InHand, labels: TwoPhases, jacobian: Array, influence: Array) -> Array:
    """The variance from drawing a survey's rows, over that of independent ones; 0 if finite."""
    control, slots = jnp.zeros((1, labels.units)), labels.slots
    if data.proxy_fit is not None:
        gradients = proxy_gradients(data.objective, data.proxy_fit, data.sample.cheap)
        control = jacobian @ data.proxy_fit.bread @ gradients
        control = labels.retuned(influence, control[:, slots], "diagonal", False, ()) @ control
    variance = labels.parts(influence, control[:, slots], control).rows[0, 0]
    return ratio(jnp.maximum(variance, 0), influence[0] ** 2 @ labels.weights / labels.units**2)
