"""From scores to probabilities that spend a wave's budget."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..core.linalg import ratio
from ..kernels.products import stored

FLOOR_SHARE = 0.01  # the paper's overlap bound, as a share of the uniform probability


def within_budget(
    score: Array, unlabelled: Array, budget: ArrayLike, overlap: float | None = None
) -> Array:
    """Probabilities in [f, 1 - f] that follow `score` and sum to `budget` over `unlabelled`.

    Scale, clip, then shrink linearly toward the bound that restores the sum. The bound f is
    `overlap`, by default a hundredth of the uniform probability. `unlabelled` is a mask, or the
    number of units that each score stands for.
    """
    mask = jnp.asarray(unlabelled, float)
    count = jnp.maximum(mask.sum(), 1.0)
    # Earlier waves can leave fewer rows than planned; then label nearly all of them.
    rate = jnp.minimum(budget / count, 1 / (1 + FLOOR_SHARE))
    floor = FLOOR_SHARE * rate if overlap is None else jnp.minimum(overlap, rate)
    rate = jnp.minimum(rate, 1 - floor)
    score = stored(score)
    total = jnp.sum(score * mask)
    is_usable, factor = stored((jnp.isfinite(total) & (total > 0), rate * count / total))
    scaled = jnp.where(is_usable, score * factor, rate)
    clipped = jnp.clip(scaled, floor, 1 - floor)
    spent = jnp.sum(clipped * mask) / count
    anchor = jnp.where(spent > rate, floor, 1 - floor)
    slope = jnp.minimum(ratio(jnp.abs(rate - anchor), jnp.abs(spent - anchor)), 1.0)
    return stored(anchor + slope * (clipped - anchor))
