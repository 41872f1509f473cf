"""The one place that imports jaxopt, and the loop that drives our solvers."""

import warnings
from collections.abc import Callable
from typing import Protocol, TypeVar

from jax import Array, lax

from .rows import Columns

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
