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
from ..sampling import Sampler
from ..sampling.budget import within_budget
from ..sampling.efficient import top_up
from .pilot import Pilot


class Forecast(NamedTuple):
    variance: Array
    variance_error: Array  # its standard error, from the pilot's own noise
    reach: Array | None  # of a calibrated interval, below and above


@compiled("sampler")
def forecasts(
    sampler: Sampler, pilot: Pilot, budgets: Array, wave_weights: Array, n: Array, level: Level
) -> Forecast:
    """For each row of the (budgets, waves) `budgets`: uniform labelling, then adaptive.

    The pilot's scores are those of its own units, and then of a sample that stands for `n` units.
    """
    slots, points = len(pilot.influence), pilot.scores.shape[1]
    mass = jnp.where(jnp.arange(points) < slots, 0.0, n / (points - slots))
    controls = jnp.stack([pilot.uniform_control, pilot.design_control])

    def at(waves: Array) -> Forecast:
        adaptive = weight_moments(sampler, pilot.scores, mass, waves, wave_weights)[:slots]
        moments = jnp.stack([jnp.full(slots, n / waves.sum()), adaptive])
        return jax.vmap(forecast, (None, 0, 0, None, None))(pilot, controls, moments, n, level)

    return lax.map(at, budgets)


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


def forecast(
    pilot: Pilot, control: Array, moments: Array, units: Array, level: Level | None = None
) -> Forecast:
    """For one control variate, and `moments` E[W² | x̃] at the pilot's units."""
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
