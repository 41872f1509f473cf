"""The few numbers that a simulation keeps of each fit."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core import Estimate, Status
from ..core.levels import Level
from ..core.terms import Terms
from ..core.weaknesses import without_variation
from ..kernels.products import stored
from ..sampling.target import Target


class Outcome(NamedTuple):
    """Each field leads with an axis of two: the design, then the uniform baseline.

    In a look, the targets' quantities follow the parameters.
    """

    estimate: Array
    se: Array
    freedom: Array
    labels: Array
    status: Array
    uninformed_waves: Array  # waves left uniform because the fit before them failed
    ends: Array | None = None  # (2, levels, 2, d) of calibrated intervals
    warned: Array | None = None  # (2, d) whether an interval has any of the `Weaknesses`


Chunk = tuple[np.ndarray, Outcome]  # the numbers of some replications, and their results


def outcome_of(
    result: Estimate, terms: Terms, levels: Level | None, warned: Array, count: Array
) -> Outcome:
    """Of one fit to `count` labels. Intervals are calibrated if there are `levels`."""
    errors = jnp.sqrt(jnp.diag(result.covariance))
    outcome = Outcome(result.params, errors, result.freedom, count, result.status, jnp.int32(0))
    if levels is None:
        return outcome
    return outcome._replace(
        status=jnp.where(has_interval(result, terms), jnp.int32(Status.OK), result.status),
        ends=_ends(stored(terms), result.params, levels),
        warned=warned,
    )


def has_interval(result: Estimate, terms: Terms) -> Array:
    """Labels that all agree still give a calibrated interval, if other values were possible."""
    rescued = (result.status == Status.ZERO_VARIANCE) & ~without_variation(result, terms)[1].any()
    return rescued | (result.status == Status.OK)


def _ends(terms: Terms, estimate: Array, levels: Level) -> Array:
    return lax.map(lambda level: level.ends(terms, estimate), levels)


def as_look(
    outcome: Outcome,
    target: Target,
    result: Estimate,
    terms: Terms,
    levels: Level | None,
    warned: Array,
) -> Outcome:
    """With what a decision to stop needs: the interval of each target's first-order expansion."""
    rows, ends = target.jacobian(result.params), outcome.ends
    errors = jnp.sqrt(jnp.diag(rows @ result.covariance @ rows.T))
    freedom = jnp.where(rows != 0, result.freedom[None], jnp.inf).min(axis=1)
    if ends is not None and levels is not None:
        # A target that is one parameter keeps that parameter's range.
        is_parameter = (jnp.sum(rows != 0, axis=1) == 1) & (rows.sum(axis=1) == 1)
        combined = _ends(terms.combined(rows), rows @ result.params, levels)
        combined = jnp.where(
            is_parameter[None, None], ends[..., jnp.argmax(rows, axis=1)], combined
        )
        ends = jnp.concatenate([ends, combined], axis=2)
    return outcome._replace(
        estimate=jnp.concatenate([outcome.estimate, rows @ result.params]),
        se=jnp.concatenate([outcome.se, errors]),
        freedom=jnp.concatenate([outcome.freedom, freedom]),
        ends=ends,
        warned=jnp.concatenate([warned, ((rows != 0) & warned[None]).any(axis=1)]),
    )
