"""Walk a traced JAX program (a jaxpr), and those nested in its loops, branches and calls."""

import os
from collections.abc import Iterator
from itertools import takewhile
from typing import Any, NamedTuple

import jax
import numpy as np

Program = Any  # a jaxpr, with or without its constants; the classes differ between JAX releases
Equation = Any
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep


class Origin(NamedTuple):
    library: list[str]  # the JAX functions that led to an equation, innermost first
    constants: tuple[object, ...]  # those written in the function that called them


def is_program(item: object) -> bool:
    return hasattr(item, "eqns")


def body(program: Program) -> Program:
    """The program without its constants."""
    return getattr(program, "jaxpr", program)


def nested(equation: Equation) -> Iterator[Program]:
    for value in equation.params.values():
        yield from filter(is_program, value if isinstance(value, tuple | list) else [value])


def as_numbers(constant: Any) -> np.ndarray:
    is_key = isinstance(constant, jax.Array) and jax.dtypes.issubdtype(
        constant.dtype, jax.dtypes.prng_key
    )
    return np.asarray(jax.random.key_data(constant) if is_key else constant)


def constants(program: Program) -> Iterator[np.ndarray]:
    yield from map(as_numbers, getattr(program, "consts", ()))
    for equation in body(program).eqns:
        yield from (as_numbers(each.val) for each in equation.invars if hasattr(each, "val"))
        for inner in nested(equation):
            yield from constants(inner)


def called(equation: Equation) -> Program | None:
    """The program that an equation runs once, as a call does."""
    if equation.primitive.name in ("scan", "reduce"):
        return None
    return equation.params.get("jaxpr", equation.params.get("call_jaxpr"))


def library_function(program: Program) -> str | None:
    """The name of the function that a program was traced from, if that is one of JAX's."""
    source = body(program).debug_info
    return source.func_name if (source.func_filename or "").startswith(_JAX_FOLDER) else None


def origin(equation: Equation) -> Origin:
    """Where an equation was written. Inside JAX's own programs that tells of their first use."""
    stack = equation.source_info.traceback
    codes = stack.raw_frames()[0] if stack else []
    library = list(takewhile(lambda code: code.co_filename.startswith(_JAX_FOLDER), codes))
    caller = codes[len(library)].co_consts if len(library) < len(codes) else ()
    return Origin([code.co_name for code in library], caller)
