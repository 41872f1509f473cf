"""The kinds of operation in a traced program, which show whether it can have a kink."""

from collections.abc import Iterator

from .programs import (
    Equation,
    Program,
    body,
    called,
    has_derivative_rule,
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
SMOOTH_FUNCTIONS = frozenset(
    {"logaddexp", "logaddexp2", "logsumexp", "logmeanexp"}
    | {"softmax", "log_softmax", "softplus", "log_sigmoid"}
)
DERIVATIVE_RULE = "derivative rule"


def operations(program: Program, within_library: bool = False) -> Iterator[str]:
    """Their names at any depth, apart from those inside `SMOOTH_FUNCTIONS`."""
    function = library_function(program)
    if function in SMOOTH_FUNCTIONS:
        return
    within_library |= function is not None
    for equation in body(program).eqns:
        name = equation.primitive.name
        if name == "convert_element_type" and equation.params["new_dtype"].kind == "f":
            continue
        if name not in SMOOTH and not within_library and _is_in_smooth_function(equation):
            continue
        if has_derivative_rule(equation):
            if is_logaddexp(called(equation)):
                continue
            yield DERIVATIVE_RULE
        elif called(equation) is None:
            yield name
        for inner in nested(equation):
            yield from operations(inner, within_library)


def _is_in_smooth_function(equation: Equation) -> bool:
    return not SMOOTH_FUNCTIONS.isdisjoint(origin(equation).library)


def is_logaddexp(program: "Program | None") -> bool:
    """JAX's own, whose call leaves no other trace; a user's rule for it would wrap JAX's rule."""
    if program is None or library_function(program) not in ("logaddexp", "logaddexp2"):
        return False
    return not any(has_derivative_rule(each) or called(each) for each in body(program).eqns)
