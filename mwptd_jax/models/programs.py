"""Read a traced JAX program (a jaxpr): its operations, its digest, and its derivative rules."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from itertools import takewhile
from types import CodeType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeGuard
from uuid import uuid4
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .. import kernels
from ..kernels.arithmetic import softplus

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

# --------------------------------------------------------------------------------------------------
# Walk a traced JAX program (a jaxpr), and those nested in its loops, branches and calls.
#
# Beside the jaxpr's documented fields, this reads two things that JAX keeps for its error messages:
# the function that a program was traced from, and the stack at each equation. The first says which
# known function to compare a program with. Both can excuse an index from its check.

Program: TypeAlias = "Jaxpr | ClosedJaxpr"  # the second has the values of its constants
Equation: TypeAlias = "JaxprEqn"
Operand: TypeAlias = "Var | Literal"
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_LIBRARY_FOLDERS = _JAX_FOLDER, os.path.dirname(kernels.__file__) + os.sep


class Origin(NamedTuple):
    """Where an equation was written."""

    library: list[str]  # the JAX functions that led to an equation, innermost first
    constants: tuple[object, ...]  # those written in the function that called them


def program_of(function: Callable[..., object], *arguments: object) -> Program:
    """A fresh trace of a function. JAX would reuse its last, though a global may have changed."""
    return jax.make_jaxpr(lambda *args: function(*args))(*arguments)


def is_program(item: object) -> TypeGuard[Program]:
    return hasattr(item, "eqns")


def is_literal(operand: Operand) -> TypeGuard[Literal]:
    return hasattr(operand, "val")


def shape_of(operand: Operand) -> tuple[int, ...]:
    return getattr(operand.aval, "shape", ())


def body(program: Program) -> Jaxpr:
    """The program without the values of its constants."""
    return program.jaxpr if hasattr(program, "jaxpr") else program


def closed_over(program: Program) -> list[jax.Array]:
    """The values of a program's constants."""
    return list(getattr(program, "consts", ()))


def nested(equation: Equation) -> Iterator[Program]:
    """The programs directly inside an equation, such as a loop's body."""
    for value in equation.params.values():
        yield from filter(is_program, value if isinstance(value, tuple | list) else [value])


def equations(program: Program) -> Iterator[Equation]:
    """A program's equations, at any depth."""
    for equation in body(program).eqns:
        yield equation
        for inner in nested(equation):
            yield from equations(inner)


def as_numbers(constant: object) -> np.ndarray:
    """A constant as a NumPy array. A random key gives its bits."""
    if isinstance(constant, jax.Array) and jax.dtypes.issubdtype(
        constant.dtype, jax.dtypes.prng_key
    ):
        constant = jax.random.key_data(constant)
    return np.asarray(constant)


def constants(program: Program) -> Iterator[np.ndarray]:
    """Every number that is written into a program, at any depth."""
    yield from map(as_numbers, closed_over(program))
    for equation in body(program).eqns:
        yield from (as_numbers(each.val) for each in equation.invars if is_literal(each))
        for inner in nested(equation):
            yield from constants(inner)


def called(equation: Equation) -> Program | None:
    """The program that an equation runs once, as a call does."""
    if equation.primitive.name in ("scan", "reduce"):
        return None
    return equation.params.get("jaxpr", equation.params.get("call_jaxpr"))


def has_derivative_rule(equation: Equation) -> bool:
    return equation.primitive.name.startswith(("custom_jvp", "custom_vjp"))


def library_function(program: Program) -> str | None:
    """The name of the function that a program was traced from, if that is JAX's or a kernel."""
    source = body(program).debug_info
    return source.func_name if (source.func_filename or "").startswith(_LIBRARY_FOLDERS) else None


def origin(equation: Equation) -> Origin:
    """Where an equation was written. Inside JAX's own programs that tells of their first use."""
    stack = equation.source_info.traceback
    codes: list[CodeType] = stack.raw_frames()[0] if stack else []
    library = list(takewhile(lambda code: code.co_filename.startswith(_JAX_FOLDER), codes))
    caller = codes[len(library)].co_consts if len(library) < len(codes) else ()
    return Origin([code.co_name for code in library], caller)


# --------------------------------------------------------------------------------------------------
# A digest of a traced program, which is equal only for programs that compute the same.
#
# The text that JAX prints would not do, as it leaves out the values of constants.

_DIGESTS: WeakKeyDictionary[Program, str] = WeakKeyDictionary()  # a program never changes


def digest(program: Program) -> str:
    """A hash of what a program computes, with the values of its constants.

    It leaves out derivative rules, which show only in the program of a derivative.
    """
    if (found := _DIGESTS.get(program)) is None:
        found = _DIGESTS[program] = hashlib.sha256(_program_text(program).encode()).hexdigest()
    return found


def unique_digest() -> str:
    """A digest that equals no other, for code that cannot be read."""
    return uuid4().hex


def equations_text(equations: Sequence[Equation]) -> str:
    """Text that is equal for runs of equations that compute the same from their inputs."""
    return " ".join(_described(equations, {}))


def _program_text(program: Program) -> str:
    jaxpr, numbers = body(program), dict[Operand, int]()
    name = partial(_name, numbers)
    parts = [*map(name, [*jaxpr.constvars, *jaxpr.invars]), *map(_array_text, closed_over(program))]
    return " ".join([*parts, *_described(jaxpr.eqns, numbers), *map(name, jaxpr.outvars)])


def _described(equations: Sequence[Equation], numbers: dict[Operand, int]) -> Iterator[str]:
    for equation in equations:
        yield equation.primitive.name
        yield from (_name(numbers, each) for each in [*equation.invars, *equation.outvars])
        yield _setting_text(_settings(equation))


def _name(numbers: dict[Operand, int], operand: Operand) -> str:
    """An operand as text: a literal by its value, and a variable by its order of appearance."""
    if is_literal(operand):
        return _array_text(operand.val)
    return f"v{numbers.setdefault(operand, len(numbers))}{shape_of(operand)}"


def _settings(equation: Equation) -> list[object]:
    """What decides an equation's values, beside its inputs."""
    if has_derivative_rule(equation):
        return list(nested(equation))
    # `impl` is a kind of random key, which its name identifies.
    return [str(v) if key == "impl" else v for key, v in equation.params.items() if key != "name"]


def _array_text(constant: object) -> str:
    values = as_numbers(constant)
    content = hashlib.sha256(values.tobytes()).hexdigest()
    return f"{values.dtype.type.__name__}{values.shape}{content}"


def _setting_text(setting: object) -> str:
    if setting is None or type(setting) in (int, bool, str):  # as most are
        return repr(setting)
    if isinstance(setting, tuple | list):
        return f"({','.join(map(_setting_text, setting))})"
    if isinstance(setting, np.ndarray | jax.Array):
        return _array_text(setting)
    if is_program(setting):
        return f"[{digest(setting)}]"
    if callable(setting) and not isinstance(setting, type | jax.sharding.Mesh):
        return unique_digest()  # such as a callback
    text = repr(setting)
    return unique_digest() if " at 0x" in text else text  # an address does not show the content


# --------------------------------------------------------------------------------------------------
# The kinds of operation in a traced program, which show what care its fit needs.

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
    """The names of a program's operations at any depth, but for those in known smooth functions."""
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
    """Whether an equation calls one of `_SMOOTH_CALLS`. Its name only says which to compare."""
    inner = called(equation)
    if inner is None or (name := library_function(inner)) not in _SMOOTH_CALLS:
        return False
    return digest(inner) in _digests_of(name, *(operand.aval for operand in equation.invars))


@lru_cache(maxsize=128)
def _digests_of(name: str, *kinds: Any) -> set[str]:
    """The digests of the programs that a known smooth function has for such arguments."""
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
    if first.primitive.name != "reduce_max" or not _is_float(first.invars[0]):
        return 0
    for length, text in _runs_of(first.invars[0].aval, tuple(first.params["axes"])):
        run, later = jaxpr.eqns[place : place + length], jaxpr.eqns[place + length :]
        if equations_text(run) == text:
            read = _variables([*jaxpr.outvars, *(v for each in later for v in each.invars)])
            return length if read.isdisjoint(v for each in run[:-1] for v in each.outvars) else 0
    return 0


def _is_float(operand: Operand) -> bool:
    return bool(jnp.issubdtype(getattr(operand.aval, "dtype", int), jnp.floating))


@lru_cache(maxsize=128)
def _runs_of(kind: object, axes: tuple[int, ...]) -> list[tuple[int, str]]:
    """The length and the text of each of `_SMOOTH_RUNS` over these axes, the longest first."""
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
    """The relative rounding of each result coarser than float64, in nested programs too."""
    for result in equation.outvars:
        kind = getattr(result.aval, "dtype", np.float64)
        if kind != np.float64 and jax.dtypes.issubdtype(kind, jnp.floating):
            yield float(jnp.finfo(kind).eps)
    for inner in () if _is_smooth_call(equation) else nested(equation):
        for each in body(inner).eqns:
            yield from _roundings(each)


# --------------------------------------------------------------------------------------------------
# Forward derivatives for a function whose rules are for reverse mode alone (`custom_vjp`).

Function = Callable[..., Any]


def has_reverse_rule(program: Program) -> bool:
    return any(each.primitive.name.startswith("custom_vjp") for each in equations(program))


def with_forward_mode(function: Function) -> Function:
    """A function of one array result, given a forward rule that is made from reverse mode."""
    return partial(_on_trees, function)


def _on_trees(function: Function, *args: object) -> Array:
    leaves, structure = jax.tree.flatten(args)
    return _with_rule(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))(*leaves)


def _with_rule(function: Function) -> Function:
    """The function with a `custom_jvp` that multiplies by its reverse-mode Jacobians."""
    ruled = jax.custom_jvp(function)

    @partial(ruled.defjvp, symbolic_zeros=True)
    def rule(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
        value = ruled(*primals)
        change = jnp.zeros_like(value)
        for place, tangent in enumerate(tangents):
            if not isinstance(tangent, SymbolicZero):
                jacobian = jax.jacrev(function, place)
                if has_reverse_rule(program_of(jacobian, *primals)):
                    jacobian = _with_rule(jacobian)
                change += jnp.tensordot(jacobian(*primals), tangent, jnp.ndim(tangent))
        return value, change

    return ruled
