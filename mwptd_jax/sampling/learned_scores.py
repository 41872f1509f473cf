"""Scores from a model of the gold values: the error that the control variate will leave over."""

import jax.numpy as jnp
from jax import Array

from ..core import ProxyFit, Status, minimise
from ..core.estimator import fit_status, proxy_gradients
from ..core.linalg import ratio
from ..learning.learned import Imputed
from .leverage import Guess
from .target import Target

HALF_TRUSTED_AT = 75  # labels; a model from few of them has not met the rare errors yet


def learned_scores(
    imputed: Imputed,
    target: Target,
    guess: Guess,
    proxy_fit: ProxyFit | None,
    start: Array,
    proxy_is_control: bool,
) -> tuple[Array, Array]:
    """√ρ, discounted toward the guess that needed no labels; and the status of the fit behind it.

    ρ is the predicted mean of (a - ωb)² if the proxy is the control variate, and otherwise the
    predicted variance of a.
    """
    objective, (gold, _, weights), count = imputed.objective, imputed.labelled, imputed.cheap.units
    solution = minimise(objective, gold, weights / count, start)
    labels = jnp.sum(weights > 0)
    status = fit_status(objective, solution, labels)
    fitted = status == Status.OK
    theta = jnp.where(fitted, solution.params, start)
    outer = imputed.bread(solution, theta)
    jacobian = target.jacobian(theta)
    # After separation, labels are wanted in the rows that inform the parameters which ran off.
    separated, runaway = status == Status.SEPARATION, solution.blame * solution.params
    matrix = jnp.where(separated, runaway[None], jacobian @ outer)
    mean, variance = imputed.moments(theta, matrix)
    mean -= mean.mean(axis=1, keepdims=True)
    rho = variance
    if proxy_is_control:
        left = mean
        if proxy_fit is not None:
            control = (
                jacobian @ proxy_fit.bread @ proxy_gradients(objective, proxy_fit, imputed.cheap)
            )
            omega = ratio(jnp.sum(mean * control, axis=1), jnp.sum(control**2, axis=1))
            left -= omega[:, None] * control
        rho += left**2
    # Each quantity counts in proportion to its importance over its variance.
    own = jnp.mean(mean**2 + variance + rho * (count / labels - 1), axis=1)
    importance = jnp.array(target.importance) / sum(target.importance)
    root = jnp.sqrt(ratio(importance, own) @ rho)
    typical = imputed.fold_means(root[None])[0]
    learned = jnp.where(jnp.isfinite(typical) & (typical > 1e-6), root / typical, guess.score)
    trust = labels / (labels + HALF_TRUSTED_AT)
    score = guess.insured(guess.score + trust * (learned - guess.score))
    return jnp.where(fitted | separated, score, 1.0), status
