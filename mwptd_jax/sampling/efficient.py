"""The efficient method's waves: sample by the variance that the cheap columns leave over."""

import jax.numpy as jnp
from jax import Array, lax

from ..core import Status, minimise
from ..core.estimator import bread, fit_status
from ..core.linalg import ratio
from ..learning.folds import CrossFit, Fold
from .target import Target

UNIFORM_SHARE = 0.15  # of the score, as insurance against a wrong variance model
HALF_TRUSTED_AT = 150  # labels; a model from few of them has not met the rare errors yet


def inclusion_aims(cross_fit: CrossFit, target: Target, start: Array) -> tuple[Array, Array]:
    """What total inclusion probabilities should be proportional to; OK if any fold learned."""
    objective, (gold, _, weights) = cross_fit.objective, cross_fit.labelled
    labels = jnp.sum(weights > 0)
    units_per_label = cross_fit.sample.cheap.units / labels

    def deviation(fold: Fold) -> tuple[Array, Array]:
        shares = ratio(fold.others, fold.others.sum())
        solution = minimise(objective, gold, shares, start)
        status = fit_status(objective, solution, shares)
        theta = jnp.where(status == Status.OK, solution.params, start)
        matrix = target.jacobian(theta) @ bread(solution, status == Status.OK)
        influence = matrix @ objective.gradients(theta, gold)
        variance = fold.moments(theta, matrix)[1]
        own = influence**2 @ shares + variance.mean(axis=1) * units_per_label
        root = jnp.sqrt(ratio(jnp.array(target.importance), own) @ variance)
        informed = jnp.isfinite(root.mean()) & (root.mean() > 1e-6)
        return jnp.where(informed, root / root.mean(), 1.0)[None], status

    root, statuses = cross_fit.map(deviation)
    trust = (1 - UNIFORM_SHARE) * labels / (labels + HALF_TRUSTED_AT)
    return 1 - trust + trust * root[0], statuses.min()


def top_up(aim: Array, survival: Array, unlabelled: Array, budget: Array) -> Array:
    """Probabilities that raise each total inclusion probability toward a multiple of `aim`."""
    mask, slope, offset = jnp.asarray(unlabelled, float), aim / survival, 1 - 1 / survival

    def probabilities(log_multiple: Array) -> Array:
        return jnp.clip(jnp.exp(log_multiple) * slope + offset, 0, 1)

    def halve(_: int, bracket: Array) -> Array:
        middle = bracket.mean()
        return bracket.at[jnp.int32(probabilities(middle) @ mask > budget)].set(middle)

    return probabilities(lax.fori_loop(0, 20, halve, jnp.array([-25.0, 3.0]))[1])
