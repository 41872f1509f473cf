"""Recognise a user's JAX function by what it computes, so that it compiles only once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..compiling.options import IS_TESTED_JAX
from .digests import digest, unique_digest
from .indexing import unguarded_indexing
from .operations import DERIVATIVE_RULE, SMOOTH, operations
from .programs import has_user_function, program_of
from .substitution import has_logaddexp, with_our_logaddexp

_TRACE = jax.make_user_context()  # JAX reuses no trace that it made under another value of this


@dataclass(frozen=True)
class Traced:
    """A function that equals another when both compute the same thing.

    Compiled code is cached by this identity. A function's own identity would not do: it
    stays the same when a global that the function reads has changed. A function with a part
    that cannot be seen into, such as a callback, equals no other.
    """

    function: Callable[..., Any] = field(compare=False, repr=False)
    digest: str
    plainly_smooth: bool = field(compare=False)
    indexes: bool = field(compare=False)  # with an index that could be out of range
    nests: bool = field(compare=False)  # another function of the user's, as in lax.scan
    has_logaddexp: bool = field(compare=False, default=False)  # which ours can replace

    def __call__(self, *args: object) -> Any:  # an array for a loss, columns for a population
        function = partial(_afresh, self.function) if self.nests else self.function
        return with_our_logaddexp(function, *args) if self.has_logaddexp else function(*args)


def _afresh(function: Callable[..., object], *args: object) -> object:
    """JAX remembers what is passed to `jit`, `cond` or `scan`, with the globals that it read."""
    with _TRACE(object()):
        return function(*args)


def trace(function: Callable[..., object], *shapes: object, differentiated: bool = True) -> Traced:
    """`differentiated` says that derivatives will be taken in the first argument."""
    program = program_of(function, *shapes)
    current = function
    if nests := has_user_function(program):
        current = partial(_afresh, function)
        program = program_of(current, *shapes)
    kinds = set(operations(program))
    # Some guards of an index show only in the calling code, and not in the program's digest.
    unguarded = len(list(unguarded_indexing(program)))
    digests = [digest(program), str(unguarded)]
    differentiated &= isinstance(shapes[0], jax.ShapeDtypeStruct)  # and not a random key
    if differentiated and DERIVATIVE_RULE in kinds:
        digests.append(_digest_of_derivatives(current, shapes))
    smooth = kinds <= SMOOTH
    replaceable = IS_TESTED_JAX and smooth and has_logaddexp(program)
    return Traced(function, " ".join(digests), smooth, unguarded > 0, nests, replaceable)


def trace_any_length(function: Callable[..., object], *sizes: Sequence[object]) -> Traced:
    """For a function of many rows, in which a setting such as `min(k, rows)` hides at one size."""
    traced = [trace(function, *shapes, differentiated=False) for shapes in sizes]
    return replace(traced[0], digest=" ".join(each.digest for each in traced))


def _digest_of_derivatives(function: Callable[..., object], shapes: Sequence[object]) -> str:
    """Derivative rules, and the rules within them, show only in the derivatives' programs."""

    def twice(point: Array, *others: object) -> object:
        gradient = jax.value_and_grad(lambda point: jnp.asarray(function(point, *others)).sum())
        return jax.jvp(gradient, [point], [point])

    try:
        return digest(program_of(twice, *shapes))
    except Exception:  # a derivative that is missing may never be needed
        return unique_digest()


def doubles(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, np.float64)
