"""Look inside a user's JAX function without running it."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from types import FunctionType
from typing import Any

import jax
import numpy as np

# Operations with a continuous second derivative wherever they are finite.
SMOOTH = frozenset(
    {"add", "add_any", "sub", "mul", "div", "neg", "integer_pow", "square", "dot_general"}
    | {"exp", "exp2", "expm1", "log", "log1p", "logistic", "erf", "erfc", "lgamma", "digamma"}
    | {"sin", "cos", "sinh", "cosh", "tanh", "atan", "asinh", "reduce_sum", "cumsum"}
    | {"reshape", "squeeze", "slice", "broadcast_in_dim", "transpose", "concatenate", "stack"}
    | {"unstack", "split", "rev", "iota", "copy"}
)
# Smooth functions that are built from kinked parts for the sake of rounding.
SMOOTH_WHOLES = frozenset(
    {"logaddexp", "softplus", "log_sigmoid", "log_softmax", "_logsumexp_impl"}
)
OWN_DERIVATIVE = "custom derivative"


@dataclass(frozen=True)
class Traced:
    """A function that equals another when both compute the same thing.

    Compiled code is cached by this identity. A function's own identity would not do: it
    stays the same when a global that the function reads has changed.
    """

    function: Callable[..., Any] = field(compare=False, repr=False)
    digest: str
    plainly_smooth: bool = field(compare=False)

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)


def trace(function: Callable[..., Any], *shapes: Any) -> Traced:
    program = jax.make_jaxpr(lambda *args: function(*args))(*shapes)  # new each time: no cache
    operations, description = set(_operations(program)), _describe(program)
    if OWN_DERIVATIVE in operations and isinstance(shapes[0], jax.ShapeDtypeStruct):
        # A user's derivative rule shows only in the derivative's program.
        description += _describe(jax.make_jaxpr(jax.jacrev(lambda *a: function(*a)))(*shapes))
    return Traced(function, _digest(description.encode()), operations <= SMOOTH)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _describe(item: Any) -> str:
    """A program, or a part of one, as text with every constant and no memory address."""
    if isinstance(item, tuple | list):
        return f"({','.join(map(_describe, item))})"
    if isinstance(item, np.ndarray | jax.Array):
        is_key = jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key)
        values = np.asarray(jax.random.key_data(item) if is_key else item)
        return f"{values.dtype}{values.shape}{_digest(values.tobytes())}"
    if not hasattr(item, "eqns"):
        is_derivative_rule = hasattr(item, "call_wrapped") or isinstance(item, FunctionType)
        return "" if is_derivative_rule else repr(item)
    jaxpr, numbers = getattr(item, "jaxpr", item), dict[Any, int]()

    def name(variable: Any) -> str:
        if hasattr(variable, "val"):
            return _describe(np.asarray(variable.val))
        return f"v{numbers.setdefault(variable, len(numbers))}{variable.aval.shape}"

    parts = [*map(name, [*jaxpr.constvars, *jaxpr.invars]), _describe(getattr(item, "consts", ()))]
    for equation in jaxpr.eqns:
        parts += [equation.primitive.name, *map(name, [*equation.invars, *equation.outvars])]
        parts += [_describe(value) for key, value in equation.params.items() if key != "name"]
    return " ".join([*parts, *map(name, jaxpr.outvars)])


def _operations(jaxpr: Any) -> Iterator[str]:
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        inner = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
        source = getattr(getattr(inner, "jaxpr", inner), "debug_info", None)
        if equation.params.get("name", getattr(source, "func_name", None)) in SMOOTH_WHOLES:
            continue
        if equation.primitive.name.startswith(("custom_jvp", "custom_vjp")):
            yield OWN_DERIVATIVE
        if equation.primitive.name == "convert_element_type":
            if equation.params["new_dtype"].kind != "f":
                yield "round"
        elif inner is None:
            yield equation.primitive.name
        else:
            yield from _operations(inner)


def doubles(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, np.float64)
