"""The few numbers that a simulation keeps of each fit."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import Estimate, Status
from ..core.intervals import Shape, Terms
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
    shape: Array | None = None  # (2, 14, d) of calibrated intervals: a packed `Shape`
    effective_labels: Array | None = None  # in a look


Chunk = tuple[np.ndarray, Outcome]  # the numbers of some replications, and their results


def outcome_of(
    result: Estimate, terms: Terms | None, count: Array, counts: Array | None
) -> Outcome:
    """Of one fit to `count` labels. `terms` are there if intervals are calibrated.

    `counts` says how many labels each term stands for, if not one.
    """
    status, packed = result.status, None
    if terms is not None:
        shape = Shape.of(stored(terms), counts)
        # Labels that all agree still give an interval, if other values were possible.
        rescued = (status == Status.ZERO_VARIANCE) & jnp.all(shape.unseen.max(axis=0) > 0)
        status, packed = jnp.where(rescued, jnp.int32(Status.OK), status), shape.packed()
    errors = jnp.sqrt(jnp.diag(result.covariance))
    return Outcome(result.params, errors, result.freedom, count, status, jnp.int32(0), packed)


def as_look(
    outcome: Outcome, target: Target, result: Estimate, terms: Terms | None, weights: Array
) -> Outcome:
    """With what a decision to stop needs: each target's first-order expansion, and Kish's count."""
    rows, packed = target.jacobian(result.params), outcome.shape
    errors = jnp.sqrt(jnp.diag(rows @ result.covariance @ rows.T))
    freedom = jnp.where(rows != 0, result.freedom[None], jnp.inf).min(axis=1)
    if terms is not None and packed is not None:
        # A target that is one parameter keeps that parameter's range.
        is_parameter = (jnp.sum(rows != 0, axis=1) == 1) & (rows.sum(axis=1) == 1)
        own = packed[:, jnp.argmax(rows, axis=1)]
        combined = jnp.where(is_parameter[None], own, Shape.of(terms.combined(rows)).packed())
        packed = jnp.concatenate([packed, combined], axis=1)
    return outcome._replace(
        estimate=jnp.concatenate([outcome.estimate, rows @ result.params]),
        se=jnp.concatenate([outcome.se, errors]),
        freedom=jnp.concatenate([outcome.freedom, freedom]),
        shape=packed,
        effective_labels=weights.sum() ** 2 / (weights @ weights),
    )
