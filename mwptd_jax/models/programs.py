"""Walk a traced JAX program (a jaxpr), and those nested in its loops, branches and calls."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

Program = Any  # a jaxpr, with or without its constants; the classes differ between JAX releases
Equation = Any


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
