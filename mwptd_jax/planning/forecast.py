"""From a pilot to the variance and the interval that each budget would give."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core import Control, Solution
from ..core.analysis import Analysis, ControlVariate, InHand
from ..core.calibration import labels_only_terms
from ..core.covariance import Influences
from ..core.estimator import proxy_gradients
from ..core.linalg import ratio
from ..core.phases import Population, TwoPhases
from ..core.score_test import Level, ScoreTest
from ..core.terms import Errors, Terms
from ..kernels.compiling import compiled
from ..sampling.record import Record
from ..sampling.scores import SoFar, influences
from ..sampling.wave import Scheme

# --------------------------------------------------------------------------------------------------
# What a pilot's labels say of the target: its influences, and where a design would sample.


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
    costs: Array | None = None  # (units,) like the scores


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
    """Fit the pilot's labels, at `slots`, and score every unit. `omega` is any tuning matrix."""
    objective, sample, count = scheme.objective, population.sample, population.sample.cheap.units
    record = Record.of_labels(slots, weights, jnp.ones(count), jnp.ones(count, bool))
    labelled = scheme.labelled(sample, population.gold_rows, record)._replace(weights=weights)
    proxy_fit = scheme.fit_proxy(sample, start)
    found = influences(scheme, proxy_fit, labelled, count, start)
    jacobian, bread = scheme.target.jacobian(found.theta), found.solution.inverse

    data = InHand(objective, sample, proxy_fit, labelled, record.units)
    imputed = cache(data.imputed)  # a score and a control variate may share their model

    @cache
    def on_labels(control: ControlVariate) -> Array:
        return control.on_labels(data, found.solution, found.theta, imputed)

    mix = _mix_of_controls(analysis.tuning, omega, jacobian)
    controls = jnp.stack([mix @ on_labels(each) for each in (uniform_control, analysis.control)])

    memory = scheme.start(sample, len(slots), start, proxy_fit)
    so_far = SoFar(objective, scheme.target, sample, proxy_fit, labelled, record, memory)
    first, given = jnp.ones(count), scheme.score.first(sample, memory, record.unlabelled)
    if given is not None and sample.prior is None:
        first = jnp.where(given.informed, given.values, 1.0)

    labels = TwoPhases.of(sample, record.units, weights)
    terms = _labels_only_terms(data, labels, found.theta, bread, analysis.varied)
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
        costs=sample.cost,
    )


def _mix_of_controls(tuning: str | None, omega: Array | None, jacobian: Array) -> Array:
    """The combinations of the parameters' control variates that can correct the target."""
    if omega is not None:
        return jacobian @ omega
    return jnp.eye(jacobian.shape[1]) if tuning == "full" else jacobian * (tuning != "zero")


def _labels_only_terms(
    data: InHand, labels: TwoPhases, theta: Array, bread: Array, varied: tuple[str, ...]
) -> Terms:
    gold, _, weights = data.labelled
    own = data.objective.around(gold, weights).gradients(theta, gold, bread)
    none = Control.none(*own.shape)
    plain = Influences(theta, bread, own, none, none.labelled, weights, own)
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


# --------------------------------------------------------------------------------------------------
# The variance that a design would give at other budgets, from the labels in hand.
#
# With q(x̃) = E[W² | x̃], the variance is (E[a²] + E[(q - 1)(a - ωb)²]) / N.


class Forecast(NamedTuple):
    """The variance and the interval that the target's estimate would have at some budget."""

    variance: Array
    variance_error: Array  # its standard error, from the pilot's own noise
    reach: Array | None  # of a calibrated interval, below and above


@compiled("scheme")
def forecasts(
    scheme: Scheme, pilot: Pilot, budgets: Array, wave_weights: Array, n: Array, level: Level
) -> Forecast:
    """The forecasts for uniform and then adaptive labelling, at each row of `budgets`.

    `budgets` is (budgets, waves). The pilot's scores are those of its own units, and then of a
    sample that stands for `n` units.
    """
    slots, points = len(pilot.influence), pilot.scores.shape[1]
    mass = jnp.where(jnp.arange(points) < slots, 0.0, n / (points - slots))

    def at(waves: Array) -> Forecast:
        adaptive = weight_moments(scheme, pilot.scores, mass, waves, wave_weights, pilot.costs)
        whole = n if pilot.costs is None else mass @ pilot.costs
        moments = jnp.stack([jnp.full(slots, whole / waves.sum()), adaptive[:slots]])
        return jax.vmap(forecast, (None, 0, 0, None, None))(
            pilot, pilot.controls, moments, n, level
        )

    return lax.map(at, budgets)


def weight_moments(
    sampler: Scheme,
    scores: Array,
    mass: Array,
    budgets: Array,
    shares: Array,
    costs: Array | None = None,
) -> Array:
    """E[W² | x̃] for points with these scores, each standing for `mass` units."""
    weighting, (first_score, score) = sampler.weighting, scores

    def wave(survival: Array, budget: Array) -> tuple[Array, Array]:
        chance = sampler.following_on(score, True, survival, mass * survival, costs, budget)
        return survival * (1 - chance), chance

    pilot = sampler.following(first_score, mass, costs, budgets[0])
    later = lax.scan(wave, 1 - pilot, budgets[1:])[1]
    return weighting.second_moment(jnp.concatenate([pilot[None], later]), shares)


def forecast(
    pilot: Pilot, control: Array, moments: Array, units: Array, level: Level | None = None
) -> Forecast:
    """The forecast for one design, whose E[W² | x̃] at the pilot's units are `moments`.

    `control` holds its control variates, as (k, labels).
    """
    terms, influence = pilot.terms, pilot.influence
    shares = terms.shares / terms.shares.sum()
    excess = shares * (moments - 1)
    slopes = jnp.where(pilot.is_tuned, _best_slopes(influence, control, excess), 1.0)
    residual, labels = influence - slopes @ control, jnp.sum(shares > 0)
    estimated = len(pilot.solution.params) + len(control) - 1
    unbiased = labels / jnp.maximum(labels - estimated, 1)
    parts = unbiased * (pilot.first_phase * influence**2 + (moments - 1) * residual**2) / units
    variance = shares @ parts
    # Each of the pilot's labels stands for `counts` of the study's, which weigh `moments`.
    counts = units * shares / moments
    sizes = jnp.sqrt(moments * jnp.maximum(moments - 1 + jnp.minimum(pilot.first_phase, 1), 0))
    observed, scale = -sizes * residual / units, ratio(sizes / units, terms.shares)
    each = ratio(jnp.ones_like(counts), counts)
    expected = terms._replace(
        errors=Errors(observed[None], (variance - counts @ observed**2)[None, None]),
        curvature=terms.curvature * each[None],
        changes=terms.changes * terms.on_trials(scale)[None, None],
        counts=counts,
        masses=terms.masses * each,
        undrawn=jnp.ones(len(counts)),  # `sizes` allows for a finite population
        leverage=terms.leverage * each,
    )
    error = jnp.sqrt(shares**2 @ (parts - variance) ** 2)
    return Forecast(variance, error, level and level.reach(ScoreTest.of(expected))[:, 0])


def _best_slopes(influence: Array, control: Array, weights: Array) -> Array:
    """The weighted regression's slopes. Controls may be collinear, as classes' shares are."""
    scale = ratio(1.0, jnp.sqrt(control**2 @ weights))
    scaled = scale[:, None] * control
    weighted = scaled * weights[None]
    return scale * (jnp.linalg.pinv(weighted @ scaled.T, 1e-10, True) @ weighted @ influence)
