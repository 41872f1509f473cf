"""Cox's (1972) weighted partial likelihood with Efron's (1977) ties, from one sort."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .joint import COUNTS_ABOVE

# Times this close, as a share of their mean, are tied: a difference of dates is seldom exact.
TIED_WITHIN = 1e-9


def partial_loss(
    predictor: Array, time: Array, event: Array, stratum: Array | None, weights: Array
) -> Array:
    """Minus the log partial likelihood. `event` may be a probability.

    As in R's survival package, the k-th of d tied events has their mean weight, and k/d of their
    risk taken out of its risk set.
    """
    count = len(time)
    place = jnp.arange(count, dtype=jnp.int32)
    keys = [lax.stop_gradient(key) for key in ([-time] if stratum is None else [stratum, -time])]
    *keys, order = lax.sort([*keys, place], num_keys=len(keys), is_stable=False)
    predictor, event, weights = (values[order] for values in (predictor, event, weights))
    gaps = [jnp.abs(jnp.diff(key, prepend=jnp.inf)) for key in keys]
    opens = [gap > 0 for gap in gaps[:-1]] + [gaps[-1] > TIED_WITHIN * jnp.abs(keys[-1]).mean()]
    # Each row's first row of its stratum, and of those tied with it.
    first = None if stratum is None else lax.cummax(jnp.where(opens[0], place, 0))
    tie = lax.cummax(jnp.where(opens[0] | opens[-1], place, 0))

    def within(start: Array, values: Array) -> Array:
        return jax.ops.segment_sum(values, start, count, indices_are_sorted=True)[start]

    def at_risk(values: Array) -> Array:
        sums = jax.ops.segment_sum(values, tie, count, indices_are_sorted=True)
        running = jnp.cumsum(sums)
        return running[tie] if first is None else running[tie] - (running - sums)[first]

    counts = weights > COUNTS_ABOVE
    # Only differences within a risk set count. Taken first, they leave no rounding error to be
    # mistaken for information on a term that has none.
    start = jnp.zeros_like(place) if first is None else first
    latest = jax.ops.segment_min(jnp.where(counts, place, count - 1), start, count)[start]
    last_tie = jax.ops.segment_max(jnp.where(event > 0, tie, -1), start, count)[start]
    predictor = jnp.where(tie <= last_tie, predictor - predictor[latest], 0.0)
    # Constants cancel. With each stratum's risk adding up to one, its running sum keeps its digits.
    predictor -= lax.stop_gradient(jnp.max(jnp.where(counts, predictor, -jnp.inf)))
    predictor = jnp.where(counts, predictor, jnp.minimum(predictor, 30.0))
    if first is not None:
        whole = lax.stop_gradient(within(first, counts * weights * jnp.exp(predictor)))
        predictor -= jnp.log(jnp.where(whole > 0, whole, 1.0))
    risk, failing = weights * jnp.exp(predictor), weights * event
    failed = 1.0 * (counts & (event > 0))
    earlier, tied = jnp.cumsum(failed) - failed, within(tie, failed)
    taken_out = (earlier - earlier[tie]) / jnp.maximum(tied, 1) * within(tie, risk * event)
    share = jnp.where(tied > 0, failed * within(tie, failing) / jnp.maximum(tied, 1), failing)
    # A row of no weight that outlives all others has nothing to be compared with.
    compared = at_risk(1.0 * counts) > 0
    exposed = jnp.where(compared & (share > 0), at_risk(risk) - failed * taken_out, 1.0)
    return jnp.sum(jnp.where(compared, share * jnp.log(exposed) - failing * predictor, 0.0))
