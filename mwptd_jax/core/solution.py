"""What all solvers share: how they loop, how they end, and what they return."""

import warnings
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .rows import Columns


class Status(IntEnum):
    """How a minimisation or a replication ended. Failure is data, so it stops no batch."""

    OK = 0
    NOT_CONVERGED = 1
    NOT_FINITE = 2
    SINGULAR = 3  # the curvature has a null or negative direction
    IDLE_PARAMETER = 4  # converged, but no row informs some parameter
    SEPARATION = 5  # the loss keeps falling as parameters run off to infinity
    TOO_FEW_LABELS = 6
    ZERO_VARIANCE = 7
    OVERFLOW = 8  # more rows than a fixed-size buffer holds
    RULE_NOT_FINITE = 9  # a wave's rule gave NaN or infinity, or a negative score
    # `fit` raises for these, or mends them. Only the pure functions return them.
    BAD_WEIGHTS = 10
    KINKED = 11  # the loss was taken for smooth, and is not
    FAULTY_LOSS = 12  # an index out of range, a stopped gradient, or an objective's unused weights


def first_failure(*checks: tuple[ArrayLike, ArrayLike]) -> Array:
    """The status of the first (condition, status) pair whose condition holds, else OK."""
    status = jnp.int32(Status.OK)
    for failed, code in reversed(checks):
        status = jnp.where(failed, jnp.int32(code), status)
    return status


class Solution(NamedTuple):
    """What every solver returns: the parameters, the curvature there, and how it ended."""

    params: Array
    hessian: Array
    inverse: Array  # of the Hessian; meaningful only if the status allows
    status: Array
    iterations: Array
    blame: Array  # on failure, each parameter's part in it
    tied: Array  # the minimum sits on a heavily tied kink


# --------------------------------------------------------------------------------------------------
# The one place that imports jaxopt, and the loop that drives our solvers.

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
    import jaxopt as jaxopt
    from jaxopt.base import IterativeSolver as IterativeSolver
    from jaxopt.base import OptStep as OptStep

ValueAndGradient = Callable[[Array], tuple[Array, Array]]


class SolverState(Protocol):
    @property
    def iter_num(self) -> Array: ...
    @property
    def error(self) -> Array: ...


State = TypeVar("State", bound=SolverState)


def iterate(
    solver: IterativeSolver, start: Array, state: State, *data: Columns | Array
) -> tuple[Array, State]:
    """Update from a first state until the solver's error meets its tolerance.

    jaxopt's own `run` compiles the update twice. Like it, this also stops on NaN, so the
    caller has to check the answer.
    """

    def unfinished(step: tuple[Array, State]) -> Array:
        return (step[1].error > solver.tol) & (step[1].iter_num < solver.maxiter)

    return lax.while_loop(unfinished, lambda step: (*solver.update(*step, *data),), (start, state))
