"""Failure as data, so that one bad replication does not stop a batch."""

from enum import IntEnum

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Status(IntEnum):
    """How a minimisation or a replication ended."""

    OK = 0
    NOT_CONVERGED = 1
    NOT_FINITE = 2
    SINGULAR = 3  # the curvature has a null or negative direction
    IDLE_PARAMETER = 4  # converged, but no row informs some parameter
    SEPARATION = 5  # the loss keeps falling as parameters run off to infinity
    TOO_FEW_LABELS = 6
    ZERO_VARIANCE = 7
    OVERFLOW = 8  # more rows than a fixed-size buffer holds
    RULE_NOT_FINITE = 9  # a wave's rule gave NaN or infinity


def first_failure(*checks: tuple[ArrayLike, ArrayLike]) -> Array:
    """The status of the first (condition, status) pair whose condition holds, else OK."""
    status = jnp.int32(Status.OK)
    for failed, code in reversed(checks):
        status = jnp.where(failed, jnp.int32(code), status)
    return status
