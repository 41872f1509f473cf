"""Look inside a user's JAX function without running it."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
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
    traced = jax.jit(lambda *args: function(*args)).trace(*shapes)  # new each time: no cache
    digest = hashlib.sha256(traced.lower().as_text().encode())
    for constant in traced.jaxpr.consts:
        digest.update(np.asarray(constant).tobytes())
    return Traced(function, digest.hexdigest(), set(_operations(traced.jaxpr)) <= SMOOTH)


def _operations(jaxpr: Any) -> Iterator[str]:
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        inner = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
        source = getattr(getattr(inner, "jaxpr", inner), "debug_info", None)
        if equation.params.get("name", getattr(source, "func_name", None)) in SMOOTH_WHOLES:
            continue
        if equation.primitive.name == "convert_element_type":
            if equation.params["new_dtype"].kind != "f":
                yield "round"
        elif inner is None:
            yield equation.primitive.name
        else:
            yield from _operations(inner)


def doubles(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, np.float64)
