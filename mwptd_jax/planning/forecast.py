"""The variance that a design would give at other budgets, from the labels in hand.

With q(x̃) = E[W² | x̃], the variance is (E[a²] + E[(q - 1)(a - ωb)²]) / N.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..compiling.programs import compiled
from ..core.levels import Level
from ..core.linalg import ratio
from ..core.score_test import ScoreTest
from ..core.terms import Errors
from ..sampling.budget import within_budget
from ..sampling.wave import Scheme
from .pilot import Pilot


class Forecast(NamedTuple):
    variance: Array
    variance_error: Array  # its standard error, from the pilot's own noise
    reach: Array | None  # of a calibrated interval, below and above


@compiled("scheme")
def forecasts(
    scheme: Scheme, pilot: Pilot, budgets: Array, wave_weights: Array, n: Array, level: Level
) -> Forecast:
    """For each row of the (budgets, waves) `budgets`: uniform labelling, then adaptive.

    The pilot's scores are those of its own units, and then of a sample that stands for `n` units.
    """
    slots, points = len(pilot.influence), pilot.scores.shape[1]
    mass = jnp.where(jnp.arange(points) < slots, 0.0, n / (points - slots))

    def at(waves: Array) -> Forecast:
        adaptive = weight_moments(scheme, pilot.scores, mass, waves, wave_weights)[:slots]
        moments = jnp.stack([jnp.full(slots, n / waves.sum()), adaptive])
        return jax.vmap(forecast, (None, 0, 0, None, None))(
            pilot, pilot.controls, moments, n, level
        )

    return lax.map(at, budgets)


def weight_moments(
    sampler: Scheme, scores: Array, mass: Array, budgets: Array, shares: Array
) -> Array:
    """E[W² | x̃] for points with these scores, each standing for `mass` units."""
    weighting, (first_score, score) = sampler.weighting, scores

    def wave(survival: Array, budget: Array) -> tuple[Array, Array]:
        remaining = mass * survival
        wanted = weighting.wanted(score, survival, remaining, budget)
        chance = within_budget(wanted, remaining, budget, sampler.overlap)
        return survival * (1 - chance), chance

    pilot = within_budget(first_score, mass, budgets[0], sampler.overlap)
    later = lax.scan(wave, 1 - pilot, budgets[1:])[1]
    return weighting.second_moment(jnp.concatenate([pilot[None], later]), shares)


def forecast(
    pilot: Pilot, control: Array, moments: Array, units: Array, level: Level | None = None
) -> Forecast:
    """For (k, labels) control variates, and `moments` E[W² | x̃] at the pilot's units."""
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
    """Those of the weighted regression. Controls may be collinear, as classes' shares are."""
    scale = ratio(1.0, jnp.sqrt(control**2 @ weights))
    scaled = scale[:, None] * control
    weighted = scaled * weights[None]
    return scale * (jnp.linalg.pinv(weighted @ scaled.T, 1e-10, True) @ weighted @ influence)
