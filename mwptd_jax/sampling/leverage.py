"""What is known before any label: how far an error in each unit would move the target."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import Objective, ProxyFit, Rows
from ..core.linalg import ratio, spectrum
from ..core.roots import invert
from ..learning.scenarios import Scenarios
from .target import Target

# Insurance against wrong guesses, as shares of the score: one part is uniform, and one follows
# the leverage for all parameters, so that a rare level outside the target still gets labels.
UNIFORM_SHARE = EVERY_PARAMETER_SHARE = 0.15
DOUBT_SHARE = 0.5  # of the score follows a probability's own doubt, which may be miscalibrated
NORMAL_SLICES = np.array([-1.27, -0.32, 0.32, 1.27])  # the means of a normal's four quarters
REACH = 0.25  # of the way from a proxy toward those points, so that the slope is a local one


class Varied(NamedTuple):
    """An expensive entry, and the values that it is tried at."""

    name: str
    levels: tuple[tuple[float, ...], ...] = ()  # empty for a scale
    is_probability: bool = False


class Guess(NamedTuple):
    """Scores with a mean of one."""

    score: Array
    insurance: Array

    def insured(self, score: Array) -> Array:
        return self.insurance + (1 - UNIFORM_SHARE - EVERY_PARAMETER_SHARE) * score


def relative(score: Array) -> Array:
    """A score over its mean, if it has one."""
    mean = score.mean()
    return jnp.where(jnp.isfinite(mean) & (mean > 1e-6), score / mean, 1.0)


@dataclass(frozen=True)
class Leverage:
    """|H⁻¹ ∂∇loss/∂gold| at the proxy fit, as a spread over nearby values of the gold entries.

    A spread serves categories and kinked losses too, which have no such derivative. With no
    proxy, the loss is taken at zero: that suits a regression whose outcome alone is expensive.
    """

    entries: tuple[Varied, ...]

    def __call__(
        self, objective: Objective, target: Target, cheap: Rows, proxy_fit: ProxyFit | None
    ) -> Guess:
        if proxy_fit is not None:
            theta, outer = proxy_fit.solution.params, proxy_fit.bread
        else:
            theta, shares = jnp.zeros(objective.size), cheap.spread(jnp.ones(cheap.units))
            hessian = objective.expand(theta, cheap.columns, shares)[1]
            symmetric = objective.has_value
            outer = spectrum(hessian).strict_inverse() if symmetric else invert(hessian).inverse
        objective = objective.around(cheap, jnp.ones(cheap.units))
        matrix, count = jnp.concatenate([target.jacobian(theta) @ outer, outer]), len(target)
        spreads = jnp.zeros((len(matrix), cheap.units))
        for entry in self.entries:
            tried, reach = _tried_values(entry, cheap.columns[entry.name], objective.smooth)
            spread = tried.gradient_moments(objective, cheap, theta, matrix)[1] / reach**2
            if entry.is_probability:
                chance = cheap.columns[entry.name]
                doubt = cheap.collect(jnp.stack([chance * (1 - chance), jnp.ones_like(chance)]))
                doubt = relative(jnp.sqrt(ratio(*doubt)))
                spread *= (1 - DOUBT_SHARE + DOUBT_SHARE * doubt)[None] ** 2
            spreads += spread
        spreads = ratio(spreads, spreads.mean(axis=1, keepdims=True))
        importance = np.array(target.importance) / sum(target.importance)
        everything = relative(jnp.sqrt(spreads[count:].mean(axis=0)))
        score = relative(jnp.sqrt(importance @ spreads[:count]))
        return Guess(score, UNIFORM_SHARE + EVERY_PARAMETER_SHARE * everything)


def _tried_values(entry: Varied, values: Array, smooth: bool) -> tuple[Scenarios, float]:
    reach = 1.0
    if entry.levels:
        points = jnp.array(entry.levels).reshape(-1, *values.shape[1:])
    elif not smooth:  # the points have to lie on both sides of every row's kink
        points = jnp.stack([values.min(axis=0), values.max(axis=0)])
    else:
        steps = jnp.tensordot(NORMAL_SLICES, values.std(axis=0), 0) + values.mean(axis=0)[None]
        points, reach = jnp.clip(steps, values.min(axis=0)[None], values.max(axis=0)[None]), REACH

    def at(number: Array) -> tuple[dict[str, Array], Array]:
        moved = (1 - reach) * values + reach * points[number][None]
        return {entry.name: moved}, jnp.full(len(values), 1 / len(points))

    return Scenarios(len(points), at), reach
