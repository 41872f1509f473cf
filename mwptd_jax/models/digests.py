"""A digest of a traced program, which is equal only for programs that compute the same.

The text that JAX prints would not do, as it leaves out the values of constants.
"""

import hashlib
from uuid import uuid4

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


def digest(program: Program) -> str:
    """It leaves out derivative rules, which show only in the program of a derivative."""
    return hashlib.sha256(_program_text(program).encode()).hexdigest()


def unique_digest() -> str:
    """For code that cannot be read, and so must equal no other."""
    return uuid4().hex


def _program_text(program: Program) -> str:
    jaxpr, numbers = body(program), dict[Operand, int]()

    def name(operand: Operand) -> str:
        if is_literal(operand):
            return _array_text(operand.val)
        return f"v{numbers.setdefault(operand, len(numbers))}{shape_of(operand)}"

    parts = [*map(name, [*jaxpr.constvars, *jaxpr.invars]), *map(_array_text, closed_over(program))]
    for equation in jaxpr.eqns:
        parts += [equation.primitive.name, *map(name, [*equation.invars, *equation.outvars])]
        parts.append(_setting_text(_settings(equation)))
    return " ".join([*parts, *map(name, jaxpr.outvars)])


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
    if isinstance(setting, tuple | list):
        return f"({','.join(map(_setting_text, setting))})"
    if isinstance(setting, np.ndarray | jax.Array):
        return _array_text(setting)
    if is_program(setting):
        return f"[{_program_text(setting)}]"
    if callable(setting) and not isinstance(setting, type | jax.sharding.Mesh):
        return unique_digest()  # such as a callback
    text = repr(setting)
    return unique_digest() if " at 0x" in text else text  # an address does not show the content
