"""Forward derivatives for a function whose rules are for reverse mode alone (`custom_vjp`)."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .programs import Program, equations, program_of

Function = Callable[..., Any]


def has_reverse_rule(program: Program) -> bool:
    return any(each.primitive.name.startswith("custom_vjp") for each in equations(program))


def with_forward_mode(function: Function) -> Function:
    """The same function, which returns one array. Its Jacobians all come from reverse mode."""
    return partial(_on_trees, function)


def _on_trees(function: Function, *args: object) -> Array:
    leaves, structure = jax.tree.flatten(args)
    return _with_rule(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))(*leaves)


def _with_rule(function: Function) -> Function:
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
