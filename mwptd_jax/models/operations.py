"""The kinds of operation in a traced program, which show what care its fit needs."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..kernels.softplus import softplus
from .digests import digest, equations_text
from .programs import (
    Equation,
    Operand,
    Program,
    body,
    called,
    has_derivative_rule,
    is_literal,
    library_function,
    nested,
    program_of,
)

# Smooth operations that give finite numbers for any finite ones, short of overflow.
UNIVERSAL = frozenset(
    {"add", "add_any", "sub", "mul", "neg", "integer_pow", "square", "dot_general"}
    | {"exp", "exp2", "expm1", "logistic", "erf", "erfc"}
    | {"sin", "cos", "sinh", "cosh", "tanh", "atan", "asinh", "reduce_sum", "cumsum"}
    | {"reshape", "squeeze", "slice", "broadcast_in_dim", "transpose", "concatenate", "stack"}
    | {"unstack", "split", "rev", "iota", "copy", "scan"}
)
# Operations with a continuous second derivative wherever they are finite.
SMOOTH = UNIVERSAL | {"div", "log", "log1p", "lgamma", "digamma"}
DERIVATIVE_RULE = "derivative rule"

# Functions that are smooth, but built from kinked parts for the sake of rounding. These are one
# call in a program, which has the name given here.
_SMOOTH_CALLS: dict[str | None, Callable[..., object]] = {
    "logaddexp": jnp.logaddexp,
    "logaddexp2": jnp.logaddexp2,
    "logmeanexp": jax.nn.logmeanexp,
    "log_softmax": jax.nn.log_softmax,
    "log_sigmoid": jax.nn.log_sigmoid,
    "softplus": jax.nn.softplus,
    "fast_softplus": softplus,
}
# These are a run of equations, which begins with a maximum over their axes.
_SMOOTH_RUNS = (jax.nn.softmax, jax.nn.logsumexp, partial(jax.nn.logsumexp, keepdims=True))


def operations(program: Program) -> Iterator[str]:
    """Their names at any depth, apart from those inside the smooth functions above."""
    equations, place = body(program).eqns, 0
    while place < len(equations):
        equation, known = equations[place], _smooth_run(program, place)
        place += known or 1
        if known or _is_smooth_call(equation):
            continue
        name = equation.primitive.name
        if name == "convert_element_type" and equation.params["new_dtype"].kind == "f":
            continue
        if has_derivative_rule(equation):
            yield DERIVATIVE_RULE
        elif called(equation) is None:
            yield name
        for inner in nested(equation):
            yield from operations(inner)


def _is_smooth_call(equation: Equation) -> bool:
    """Its origin only says which function to compare it with."""
    inner = called(equation)
    if inner is None or (name := library_function(inner)) not in _SMOOTH_CALLS:
        return False
    return digest(inner) in _digests_of(name, *(operand.aval for operand in equation.invars))


@lru_cache(maxsize=128)
def _digests_of(name: str, *kinds: Any) -> set[str]:
    function = _SMOOTH_CALLS[name]
    forms = [function]
    if name in ("log_softmax", "logmeanexp"):
        forms += [partial(function, axis=axis) for axis in range(kinds[0].ndim)]
    found = set()
    for form in forms:
        try:
            equations = body(program_of(form, *kinds)).eqns
        except (TypeError, ValueError):  # the call had further arguments, such as a mask
            continue
        found |= {digest(inner) for equation in equations for inner in nested(equation)}
    return found


def _smooth_run(program: Program, place: int) -> int:
    """How many equations from this one on are those of a smooth function, if any are."""
    jaxpr = body(program)
    first = jaxpr.eqns[place]
    if first.primitive.name != "reduce_max":
        return 0
    for length, text in _runs_of(first.invars[0].aval, tuple(first.params["axes"])):
        run, later = jaxpr.eqns[place : place + length], jaxpr.eqns[place + length :]
        if equations_text(run) == text:
            read = _variables([*jaxpr.outvars, *(v for each in later for v in each.invars)])
            return length if read.isdisjoint(v for each in run[:-1] for v in each.outvars) else 0
    return 0


@lru_cache(maxsize=128)
def _runs_of(kind: object, axes: tuple[int, ...]) -> list[tuple[int, str]]:
    """The longest first."""
    runs = [body(program_of(partial(each, axis=axes), kind)).eqns for each in _SMOOTH_RUNS]
    return sorted(((len(run), equations_text(run)) for run in runs), reverse=True)


def _variables(operands: Sequence[Operand]) -> set[Operand]:
    return {operand for operand in operands if not is_literal(operand)}


def coarseness(program: Program) -> float:
    """The relative rounding of what depends on the first argument, if it is above float64's."""
    jaxpr = body(program)
    moving, found = set[Operand](jaxpr.invars[:1]), 0.0
    for equation in jaxpr.eqns:
        if not moving.isdisjoint(_variables(equation.invars)):
            moving.update(equation.outvars)
            found = max(found, *_roundings(equation), 0.0)
    return found


def _roundings(equation: Equation) -> Iterator[float]:
    """Of the equation's results. Those within its programs all count."""
    for result in equation.outvars:
        kind = getattr(result.aval, "dtype", np.float64)
        if kind != np.float64 and jax.dtypes.issubdtype(kind, jnp.floating):
            yield float(jnp.finfo(kind).eps)
    for inner in () if _is_smooth_call(equation) else nested(equation):
        for each in body(inner).eqns:
            yield from _roundings(each)
