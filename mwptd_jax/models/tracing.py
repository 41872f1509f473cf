"""Look inside a user's JAX function without running it."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any
from uuid import uuid4

import jax
import jax.numpy as jnp
import numpy as np

from .indexing import unguarded_indexing
from .programs import (
    Equation,
    Program,
    as_numbers,
    body,
    called,
    is_program,
    library_function,
    nested,
    origin,
)

# Operations with a continuous second derivative wherever they are finite.
SMOOTH = frozenset(
    {"add", "add_any", "sub", "mul", "div", "neg", "integer_pow", "square", "dot_general"}
    | {"exp", "exp2", "expm1", "log", "log1p", "logistic", "erf", "erfc", "lgamma", "digamma"}
    | {"sin", "cos", "sinh", "cosh", "tanh", "atan", "asinh", "reduce_sum", "cumsum"}
    | {"reshape", "squeeze", "slice", "broadcast_in_dim", "transpose", "concatenate", "stack"}
    | {"unstack", "split", "rev", "iota", "copy", "scan"}
)
# JAX's public functions that are smooth, but built from kinked parts for the sake of rounding.
SMOOTH_WHOLES = frozenset(
    {"logaddexp", "logaddexp2", "logsumexp", "logmeanexp"}
    | {"softmax", "log_softmax", "softplus", "log_sigmoid"}
)
OWN_DERIVATIVE = "custom derivative"


@dataclass(frozen=True)
class Traced:
    """A function that equals another when both compute the same thing.

    Compiled code is cached by this identity. A function's own identity would not do: it
    stays the same when a global that the function reads has changed. A function with a part
    that cannot be seen into, such as a callback, equals no other.
    """

    function: Callable[..., Any] = field(compare=False, repr=False)
    digest: str
    plainly_smooth: bool = field(compare=False)
    indexes: bool = field(compare=False)  # with an index that could be out of range

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)


def trace(function: Callable[..., Any], *shapes: Any, differentiated: bool = True) -> Traced:
    """`differentiated` says that derivatives will be taken in the first argument."""
    program = jax.make_jaxpr(lambda *args: function(*args))(*shapes)  # new each time: no cache
    operations, indexing = set(_operations(program)), list(unguarded_indexing(program))
    description = f"{_describe(program)} {len(indexing)}"
    differentiated &= isinstance(shapes[0], jax.ShapeDtypeStruct)  # and not a random key
    if differentiated and OWN_DERIVATIVE in operations:
        description += _describe_derivatives(function, shapes)
    return Traced(function, _digest(description.encode()), operations <= SMOOTH, bool(indexing))


def trace_any_length(function: Callable[..., Any], *sizes: tuple[Any, ...]) -> Traced:
    """For a function of many rows, in which a setting such as `min(k, rows)` hides at one size."""
    traced = [trace(function, *shapes, differentiated=False) for shapes in sizes]
    return replace(traced[0], digest=" ".join(each.digest for each in traced))


def _describe_derivatives(function: Callable[..., Any], shapes: tuple[Any, ...]) -> str:
    """Derivative rules, and the rules within them, show only in the derivatives' programs."""

    def twice(point: Any, *others: Any) -> Any:
        gradient = jax.value_and_grad(lambda point: jnp.sum(function(point, *others)))
        return jax.jvp(gradient, [point], [point])

    try:
        return _describe(jax.make_jaxpr(twice)(*shapes))
    except Exception:  # a derivative that is missing may never be needed
        return uuid4().hex


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _describe(item: Any) -> str:
    """A program, or a part of one, as text with every constant; unique where it cannot be read."""
    if isinstance(item, tuple | list):
        return f"({','.join(map(_describe, item))})"
    if isinstance(item, np.ndarray | jax.Array):
        values = as_numbers(item)
        return f"{values.dtype}{values.shape}{_digest(values.tobytes())}"
    if not is_program(item):
        is_code = callable(item) and not isinstance(item, type | jax.sharding.Mesh)
        return uuid4().hex if is_code or " at 0x" in (text := repr(item)) else text
    jaxpr, numbers = body(item), dict[Any, int]()

    def name(variable: Any) -> str:
        if hasattr(variable, "val"):
            return _describe(as_numbers(variable.val))
        return f"v{numbers.setdefault(variable, len(numbers))}{variable.aval.shape}"

    parts = [*map(name, [*jaxpr.constvars, *jaxpr.invars]), _describe(getattr(item, "consts", ()))]
    for equation in jaxpr.eqns:
        parts += [equation.primitive.name, *map(name, [*equation.invars, *equation.outvars])]
        parts += map(_describe, _settings(equation))
    return " ".join([*parts, *map(name, jaxpr.outvars)])


def _settings(equation: Equation) -> list[Any]:
    """What decides an equation's values, beside its inputs."""
    if _has_own_derivative(equation):
        return list(nested(equation))
    # `impl` is a kind of random key, which its name identifies.
    return [str(v) if key == "impl" else v for key, v in equation.params.items() if key != "name"]


def _has_own_derivative(equation: Equation) -> bool:
    return equation.primitive.name.startswith(("custom_jvp", "custom_vjp"))


def _operations(program: Program, within_library: bool = False) -> Iterator[str]:
    """The kinds of operation in a program, apart from the parts of smooth wholes."""
    function = library_function(program)
    if function in SMOOTH_WHOLES:
        return
    within_library |= function is not None
    for equation in body(program).eqns:
        name = equation.primitive.name
        if name == "convert_element_type" and equation.params["new_dtype"].kind == "f":
            continue
        if name not in SMOOTH and not within_library and _is_part_of_smooth_whole(equation):
            continue
        if _has_own_derivative(equation):
            if _is_logaddexp(called(equation)):
                continue
            yield OWN_DERIVATIVE
        elif called(equation) is None:
            yield name
        for inner in nested(equation):
            yield from _operations(inner, within_library)


def _is_part_of_smooth_whole(equation: Equation) -> bool:
    return not SMOOTH_WHOLES.isdisjoint(origin(equation).library)


def _is_logaddexp(program: Program) -> bool:
    """JAX's own, whose call leaves no other trace; a user's rule for it would wrap JAX's rule."""
    is_named = library_function(program) in ("logaddexp", "logaddexp2")
    return is_named and not any(_has_own_derivative(e) or called(e) for e in body(program).eqns)


def doubles(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, np.float64)
