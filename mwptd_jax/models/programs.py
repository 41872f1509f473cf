"""Walk a traced JAX program (a jaxpr), and those nested in its loops, branches and calls.

Beside the jaxpr's documented fields, this reads two things that JAX keeps for its error messages:
the function that a program was traced from, and the stack at each equation. The first says which
known function to compare a program with. Both can excuse an index from its check.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from itertools import takewhile
from types import CodeType
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeGuard

import jax
import numpy as np

from .. import kernels

if TYPE_CHECKING:  # slow to import
    from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

Program: TypeAlias = "Jaxpr | ClosedJaxpr"  # the second has the values of its constants
Equation: TypeAlias = "JaxprEqn"
Operand: TypeAlias = "Var | Literal"
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_LIBRARY_FOLDERS = _JAX_FOLDER, os.path.dirname(kernels.__file__) + os.sep


class Origin(NamedTuple):
    library: list[str]  # the JAX functions that led to an equation, innermost first
    constants: tuple[object, ...]  # those written in the function that called them


def program_of(function: Callable[..., object], *arguments: object) -> Program:
    """JAX would remember `function` itself, though a global may have changed."""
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
    for value in equation.params.values():
        yield from filter(is_program, value if isinstance(value, tuple | list) else [value])


def equations(program: Program) -> Iterator[Equation]:
    """Those at any depth."""
    for equation in body(program).eqns:
        yield equation
        for inner in nested(equation):
            yield from equations(inner)


def as_numbers(constant: object) -> np.ndarray:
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
