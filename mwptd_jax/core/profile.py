"""The score test for a loss with kinks, whose terms are computed anew at each hypothesis.

That needs no density: for a quantile, it gives the interval between two order statistics.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .linalg import ratio
from .rows import Values
from .score_test import SIDES, unmet_terms
from .terms import Terms
from .tilting import Tilting

STEPS = 2 * np.sinh(0.06 * np.arange(97))  # in standard errors: 0, 0.12, 0.24, ..., 317
AT_ONCE = 6  # steps
FARTHEST = 10.0  # a deviate, after which no further step is taken
# A deviate that rises by more within one step has jumped, as at a tied value. The truth may be that
# very value, so the interval then takes in the whole step.
LARGEST_RISE = 0.25


def step_covariance(terms: Terms) -> Values:
    """The covariance that scales the steps. It stays positive if the proxy was never wrong."""
    return terms.covariance() + terms.without_control().covariance() / 100


def deviates(
    terms: Terms,
    terms_at: Callable[[Array, Array], tuple[Array, Array]],
    unit: Array,
    farthest: Array,
) -> Array:
    """The greatest deviate up to each step, as (2, d, steps).

    `terms_at(k, shift)` gives quantity k's terms, and their sum, at the estimate plus `shift`.
    """
    rest, effect = jnp.maximum(jnp.diag(terms.errors.rest), 0), terms.design_effect()
    unmet, paths = unmet_terms(terms)[0], ratio(terms.paths, jnp.diag(terms.paths)[:, None])

    def along(case: Array) -> Array:
        side, k = jnp.divmod(case, len(unit))
        sign = jnp.asarray(SIDES)[side, 0]

        def deviate(steps: Array) -> Array:
            observed, total = terms_at(k, -sign * steps * unit[k] * paths[k])
            # A row that crossed the kink one way shows that another could cross it the other way.
            squares = terms.counts * observed**2
            opposing = jnp.maximum(unmet[side, k], ratio(squares @ abs(observed), squares.sum()))
            test = Tilting(sign * observed, 0 * observed, terms.counts, rest[k])
            most = ratio(jnp.minimum(effect[k], 1), opposing, jnp.inf)
            return jnp.sqrt(test.pearson(jnp.maximum(sign * total, 0), most) / effect[k])

        def further(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            first, table = carry
            found = jax.vmap(deviate)(lax.dynamic_slice(STEPS, [first], [AT_ONCE]))
            found = jnp.minimum(jnp.nan_to_num(found), 1e3)
            return first + AT_ONCE, lax.dynamic_update_slice(table, found, [first])

        def unfinished(carry: tuple[Array, Array]) -> Array:
            return (carry[0] < len(STEPS)) & (carry[1].max() < farthest[k])

        start = jnp.int64(1), jnp.zeros(len(STEPS))
        return lax.cummax(lax.while_loop(unfinished, further, start)[1])

    return lax.map(along, jnp.arange(2 * len(unit))).reshape(2, len(unit), -1)


def _corners(table: Values) -> tuple[Values, np.ndarray]:
    """The deviates at the start and the end of each step, and the distances there."""
    xp = table.__array_namespace__()
    ends = xp.minimum(table[1:], table[:-1] + LARGEST_RISE)
    return xp.stack([table[:-1], ends], axis=1).ravel(), np.repeat(STEPS, 2)[1:-1]


def steps_to(table: Values, deviate: Values) -> Values:
    """How many standard errors away one side's test reaches `deviate`; infinite if never."""
    xp = table.__array_namespace__()
    steps = xp.where(deviate > 0, xp.interp(deviate, *_corners(table)), 0.0)
    return xp.where(deviate > table[-1], np.inf, steps)


def deviate_at(table: np.ndarray, steps: float) -> float:
    """The inverse of `steps_to`."""
    return float(np.interp(steps, *_corners(table)[::-1]))
