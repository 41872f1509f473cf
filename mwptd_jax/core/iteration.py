"""The one place that imports jaxopt, and the loop that drives its solvers."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
    import jaxopt
    import jaxopt.base

HAND_OVER = 1e-5  # the gradient at which a first-order solver leaves the rest to Newton
IterativeSolver: Any = jaxopt.base.IterativeSolver
OptStep = jaxopt.OptStep
ValueAndGradient = Callable[[Array], tuple[Array, Array]]


def iterate(solver: Any, start: Array, *args: Any) -> tuple[Array, Any]:
    """Update until the solver's error meets its tolerance.

    jaxopt's own `run` compiles the update twice. Like it, this also stops on NaN, so the
    caller has to check the answer.
    """

    def unfinished(step: tuple[Array, Any]) -> Array:
        return (step[1].error > solver.tol) & (step[1].iter_num < solver.maxiter)

    def update(step: tuple[Array, Any]) -> tuple[Array, Any]:
        return tuple(solver.update(*step, *args))

    first = (start, solver.init_state(start, *args))
    return lax.while_loop(unfinished, update, first)


def limited_memory_bfgs(
    function: ValueAndGradient, start: Array, bounds: tuple[Array, Array] | None
) -> Array:
    """L-BFGS, or L-BFGS-B within bounds, on a problem scaled to order one."""
    options = {"value_and_grad": True, "tol": HAND_OVER, "maxiter": 500, "implicit_diff": False}
    # jaxopt's default line search prints from the host when it fails.
    options |= {"linesearch": "backtracking", "unroll": False}  # type: ignore[dict-item]
    if bounds is None:
        return jaxopt.LBFGS(function, **options).run(start).params
    return jaxopt.LBFGSB(function, **options).run(start, bounds).params


def optax_descent(function: ValueAndGradient, start: Array, optimiser: Any) -> Array:
    """Full-batch steps of an optax optimiser."""

    class WithLineSearchInputs:
        """optax's line searches need the loss, which jaxopt does not hand over."""

        init = staticmethod(optimiser.init)

        @staticmethod
        def update(gradient: Array, state: Any, theta: Array) -> Any:
            import optax

            return optax.with_extra_args_support(optimiser).update(
                gradient,
                state,
                theta,
                value=function(theta)[0],
                grad=gradient,
                value_fn=with_gradient(function),
            )

    solver = jaxopt.OptaxSolver(
        function,
        WithLineSearchInputs,
        value_and_grad=True,
        tol=HAND_OVER,
        maxiter=2000,
        implicit_diff=False,
        unroll=False,
    )
    return solver.run(start).params


def with_gradient(function: ValueAndGradient) -> Callable[[Array], Array]:
    """The value alone, differentiated by the gradient that `function` supplies."""
    value = jax.custom_jvp(lambda theta: function(theta)[0])
    value.defjvps(lambda tangent, _, theta: jnp.vdot(function(theta)[1], tangent))
    return value
