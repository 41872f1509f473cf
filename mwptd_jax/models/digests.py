"""A digest of a traced program, which is equal only for programs that compute the same.

The text that JAX prints would not do, as it leaves out the values of constants.
"""

import hashlib
from collections.abc import Iterator, Sequence
from functools import partial
from uuid import uuid4
from weakref import WeakKeyDictionary

import jax
import numpy as np

from .programs import (
    Equation,
    Operand,
    Program,
    as_numbers,
    body,
    closed_over,
    has_derivative_rule,
    is_literal,
    is_program,
    nested,
    shape_of,
)

_DIGESTS: WeakKeyDictionary[Program, str] = WeakKeyDictionary()  # a program never changes


def digest(program: Program) -> str:
    """It leaves out derivative rules, which show only in the program of a derivative."""
    if (found := _DIGESTS.get(program)) is None:
        found = _DIGESTS[program] = hashlib.sha256(_program_text(program).encode()).hexdigest()
    return found


def unique_digest() -> str:
    """For code that cannot be read, and so must equal no other."""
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
