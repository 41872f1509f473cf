"""Recognise a user's JAX function by what it computes, so that it compiles only once."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..errors import InputError
from ..kernels.compiling import note_callback, traces_of
from .indexing import unguarded_indexing
from .programs import (
    DERIVATIVE_RULE,
    SMOOTH,
    Program,
    closed_over,
    coarseness,
    digest,
    equations,
    has_reverse_rule,
    operations,
    program_of,
    unique_digest,
    with_forward_mode,
)

MOST_SEARCHED = 64  # entries of a list; a longer one is a column, whose cells are alike
TRANSFORMED = (
    "A function that was passed reads a JAX tracer from outside, so the call is under jax.grad, "
    "jit or vmap. fit, Study and simulate cannot be transformed, as they check their results in "
    "Python. mw.estimate and mw.replication can, and so can the functions of mwptd_jax.core."
)
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_TRACERS_ALLOWED = ContextVar("tracers_allowed", default=False)


def has_tracers(tree: object) -> bool:
    """Whether a pytree, or the list of a program's constants, holds a JAX tracer."""
    if isinstance(tree, Mapping):  # whose keys JAX might not be able to sort
        return any(map(has_tracers, tree.values()))
    if isinstance(tree, list | tuple):
        return any(map(has_tracers, tree[:MOST_SEARCHED]))
    return isinstance(tree, jax.core.Tracer)


def not_transformed(
    instead: str,
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Mark a function that runs in Python: it refuses tracers, and names the one to use instead."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(function)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            if has_tracers((args, kwargs)):
                raise InputError(
                    f"{function.__name__} checks its input and its results in Python, so it cannot "
                    f"take the tracers of jax.jit, vmap or grad. Use {instead}, which can."
                )
            with jax.core.eval_context():  # under `jit`, plain numbers would become tracers
                return function(*args, **kwargs)

        return call

    return decorate


@contextmanager
def allowing_tracers() -> Iterator[None]:
    """Let the functions that are traced in this block read tracers from outside."""
    token = _TRACERS_ALLOWED.set(True)
    try:
        yield
    finally:
        _TRACERS_ALLOWED.reset(token)


@dataclass(frozen=True)
class Traced:
    """A function that equals another when both compute the same thing.

    Compiled code is cached by this identity. A function's own identity would not do: it
    stays the same when a global that the function reads has changed. A function with a part
    that cannot be seen into, such as a callback, equals no other.
    """

    function: Callable[..., Any] = field(compare=False, repr=False)
    digest: str
    operations: frozenset[str] = field(compare=False, repr=False)
    indexes: bool = field(compare=False)  # with an index that could be out of range
    calls_back: bool = field(compare=False)  # into Python
    rounding: float = field(compare=False)  # relative, if that is coarser than float64's
    era: Hashable = field(compare=False, repr=False)  # of the traces that JAX may reuse for it
    is_reverse_only: bool = field(compare=False)
    shapes: "_Shapes | None" = field(default=None, hash=False)  # if it takes several
    is_open: bool = field(default=False, compare=False)  # it reads a tracer from outside

    @property
    def plainly_smooth(self) -> bool:
        """Whether all its operations are smooth, so that the data need not be tested for a kink."""
        return self.operations <= SMOOTH

    def __call__(self, *args: object) -> Any:  # an array for a loss, columns for a population
        if self.calls_back:
            note_callback()
        if self.shapes is not None:
            return self.shapes.at(args)(*args)
        function = partial(in_era, self.era, self.function)
        return (with_forward_mode(function) if self.is_reverse_only else function)(*args)


def in_era(era: Hashable, function: Callable[..., Any], *args: object) -> Any:
    """The function's value. In a new era, it is out of reach of every trace that JAX has kept."""
    with traces_of(era):
        return function(*args)


def trace(function: Callable[..., object], *shapes: object, differentiated: bool = True) -> Traced:
    """A function as a `Traced`, for arguments of these shapes alone.

    `differentiated` says that derivatives will be taken in the first argument.
    """
    era = object()
    program = program_of(partial(in_era, era, function), *shapes)
    is_open = any(map(has_tracers, closed_over(program)))
    if is_open and not _TRACERS_ALLOWED.get():
        raise InputError(TRANSFORMED)
    kinds = frozenset(operations(program))
    # Some guards of an index show only in the calling code, and not in the program's digest.
    unguarded = 0 if kinds <= SMOOTH else len(list(unguarded_indexing(program)))
    differentiated &= isinstance(shapes[0], jax.ShapeDtypeStruct)  # and not a random key
    differentiated &= DERIVATIVE_RULE in kinds
    traced = Traced(
        function,
        unique_digest() if is_open else f"{digest(program)} {unguarded}",
        kinds,
        indexes=unguarded > 0,
        calls_back=_calls_back(kinds),
        rounding=coarseness(program),
        era=era,
        is_reverse_only=differentiated and has_reverse_rule(program),
        is_open=is_open,
    )
    if is_open or not differentiated:
        return traced
    try:
        program = _program_of_derivatives(traced, shapes)
    except Exception:  # a derivative that is missing may never be needed
        return replace(traced, digest=unique_digest(), calls_back=True)
    calls_back = traced.calls_back or _calls_back(
        each.primitive.name for each in equations(program)
    )
    return replace(traced, digest=f"{traced.digest} {digest(program)}", calls_back=calls_back)


def _calls_back(names: Iterable[str]) -> bool:
    return any(name.endswith(("callback", "debug_print")) for name in names)


def _program_of_derivatives(function: Callable[..., object], shapes: Sequence[object]) -> Program:
    """The program of the three derivatives that a fit takes. Derivative rules show only there."""

    def thrice(point: Array, *others: object) -> object:
        gradient = jax.value_and_grad(lambda point: jnp.asarray(function(point, *others)).sum())
        return jax.jvp(lambda point: jax.jvp(gradient, [point], [point]), [point], [point])

    return program_of(partial(in_era, object(), thrice), *shapes)  # rules run after the function


def trace_any_length(
    function: Callable[..., object], *shapes: object, differentiated: bool = False
) -> Traced:
    """A function of many rows as a `Traced`. It may compute something else for each length."""
    first = trace(function, *shapes, differentiated=differentiated)
    return replace(first, shapes=_Shapes(function, differentiated))


class _Shapes:
    """A function's traces, one for each shape of its arguments.

    Two are equal if they agree on every shape with which either was called, and so compiled.
    """

    def __init__(self, function: Callable[..., object], differentiated: bool) -> None:
        self._trace = partial(trace, function, differentiated=differentiated)
        self._traces: dict[Hashable, Traced] = {}
        self._called: set[Hashable] = set()

    def at(self, args: tuple[object, ...]) -> Traced:
        """The trace for arguments of these shapes, which from now on counts in comparisons."""
        leaves, structure = jax.tree.flatten(args)
        kinds = structure, tuple((np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
        found = self._traced(kinds)
        self._called.add(kinds)
        return found

    def _traced(self, kinds: Any) -> Traced:
        if kinds not in self._traces:
            structure, leaves = kinds
            shapes = structure.unflatten(jax.ShapeDtypeStruct(*leaf) for leaf in leaves)
            with jax.enable_x64(True):
                self._traces[kinds] = self._trace(*shapes)
        return self._traces[kinds]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Shapes):
            return NotImplemented
        try:
            return all(self._traced(k) == other._traced(k) for k in self._called | other._called)
        except Exception:  # one of them cannot take a shape that the other took
            return False


def doubles(*shape: int) -> jax.ShapeDtypeStruct:
    """The shape and type of a float64 array, to trace with."""
    return jax.ShapeDtypeStruct(shape, np.float64)
