"""Run a user's loss with our `logaddexp` in place of JAX's, which is several times slower."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jax import Array

from ..kernels.softplus import logaddexp
from .operations import is_logaddexp
from .programs import (
    Equation,
    Program,
    body,
    called,
    closed_over,
    has_derivative_rule,
    library_function,
    program_of,
)


def has_logaddexp(program: Program) -> bool:
    return any(_replacement(equation) for equation in body(program).eqns)


def with_our_logaddexp(function: Callable[..., object], *args: object) -> object:
    """`function(*args)`, up to rounding."""
    program, shapes = jax.make_jaxpr(lambda: function(*args), return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), _run(program))


def _run(program: Program, *args: Array) -> list[Array]:
    replaced = body(program).replace(eqns=list(map(_replaced, body(program).eqns)))
    return jax.core.eval_jaxpr(replaced, closed_over(program), *args)


def _replacement(equation: Equation) -> Callable[..., object] | None:
    """For a call of `logaddexp`, or of one of JAX's functions that calls it, such as `softplus`."""
    inner = called(equation)
    if inner is None or library_function(inner) is None:
        return None
    if not has_derivative_rule(equation):
        return jax.jit(partial(_run, inner)) if has_logaddexp(inner) else None
    is_natural = is_logaddexp(inner) and library_function(inner) == "logaddexp"  # not to base 2
    kinds = [getattr(operand.aval, "dtype", None) for operand in equation.invars]
    return logaddexp if is_natural and kinds == [np.float64] * 2 else None


def _replaced(equation: Equation) -> Equation:
    function = _replacement(equation)
    if function is None:
        return equation
    (call,) = body(program_of(function, *(operand.aval for operand in equation.invars))).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
