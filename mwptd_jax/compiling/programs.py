"""Functions compiled with our options, in a bounded cache."""

import inspect
import threading
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import lru_cache, partial, wraps
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import NamedSharding, Sharding
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from ..one_run import CURRENT, step
from .options import Effort, compiler_options
from .scopes import doubles_in_every_thread, noting_callbacks, traces_of
from .store import ProgramStore, UnknownCodeError, can_store, described

Tree = TypeVar("Tree")
Static = tuple[tuple[str, Hashable], ...]
# Its arrays are JAX's inside and NumPy's outside, so one signature cannot describe both.
Function = Callable[..., Any]

HASTE_UP_TO = 2**17  # numbers in the arguments; about there, the slower run costs what was saved
MOST_PROGRAMS = 64  # in memory; a fit uses up to four, and a study about a dozen
_COMPILING = threading.RLock()


class Kind(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    sharding: Sharding | None


class Signature(NamedTuple):
    """All that a program depends on of its arrays, and of JAX's settings."""

    structure: PyTreeDef
    kinds: tuple[Kind, ...]
    precision: object  # of a Python float
    random_bits: object  # this setting changes `jax.random`'s numbers, but no function's digest

    def arrays(self) -> dict[str, object]:
        shapes = (jax.ShapeDtypeStruct(k.shape, k.dtype, sharding=k.sharding) for k in self.kinds)
        return self.structure.unflatten(shapes)


class Program(NamedTuple):
    """Compiled code, to be called with keyword arguments."""

    compiled: Compiled
    calls_back: bool = False  # into a user's Python code

    def __call__(self, **arrays: object) -> Any:
        with jax.disable_jit(False):  # a user's setting for debugging, which JAX would refuse
            if not self.calls_back:
                return self.compiled(**arrays)
            with doubles_in_every_thread:
                return jax.block_until_ready(self.compiled(**arrays))


def on_host(arrays: Tree) -> Tree:
    return jax.tree.map(np.asarray, arrays)


def compiled(
    *static: str, runs_long: bool = False, wait: bool = True
) -> Callable[[Function], Function]:
    """Like `jax.jit` with these static arguments, but returning NumPy arrays.

    Without `wait` it returns at once, and `on_host` then waits for the result.
    """

    def decorate(function: Function) -> Function:
        names = list(inspect.signature(function).parameters)

        @wraps(function)
        def call(*args: object, **kwargs: object) -> object:
            arrays = dict(zip(names, args, strict=False)) | kwargs
            fixed = tuple((name, arrays.pop(name)) for name in static if name in arrays)
            effort: Effort = "full" if runs_long else "quick"
            if CURRENT.get() and sum(map(np.size, jax.tree.leaves(arrays))) <= HASTE_UP_TO:
                effort = "haste"
            result = program(function, fixed, effort, arrays)(**arrays)
            return on_host(result) if wait else result

        return call

    return decorate


def program(
    function: Function, static: Static, effort: Effort, arrays: dict[str, object]
) -> Program:
    """The function with its static arguments, compiled for keyword arguments like `arrays`."""
    leaves, structure = jax.tree.flatten(arrays)
    signature = Signature(
        structure,
        tuple(map(_kind, leaves)),
        precision=jax.dtypes.canonicalize_dtype(float),
        random_bits=getattr(jax.config, "jax_threefry_partitionable", None),
    )
    run = CURRENT.get()
    with _COMPILING:  # threads that want the same program wait for one compilation
        return _kept(function, static, effort, signature, run and run.cache)


def _kind(leaf: jax.Array | np.ndarray | float) -> Kind:
    if isinstance(leaf, jax.Array):
        is_spread = isinstance(leaf.sharding, NamedSharding)
        return Kind(leaf.shape, leaf.dtype, leaf.sharding if is_spread else None)
    array = np.asarray(leaf)
    return Kind(array.shape, array.dtype, None)


def lowered(
    function: Function, static: Static, effort: Effort, arrays: dict[str, object]
) -> Lowered:
    """JAX's own caches hold this new function weakly, so its program goes when ours drops it."""
    with traces_of(object()):  # a user's derivative rules, too, read their present globals
        options = compiler_options(effort)
        return jax.jit(partial(function, **dict(static)), compiler_options=options).lower(**arrays)


@lru_cache(maxsize=MOST_PROGRAMS)
def _kept(
    function: Function, static: Static, effort: Effort, signature: Signature, folder: Path | None
) -> Program:
    """From the folder, or else compiled and put there. A user's loss is known by its digest.

    A function of many rows has no description, as only tracing shows which lengths it gets.
    """
    description = None
    if folder is not None and can_store():
        with suppress(UnknownCodeError):
            description = described((function, static, effort, str(signature)))
    if folder and description and (found := ProgramStore(folder).load(description)):
        return Program(found)
    with step("compiling"), noting_callbacks() as callbacks:
        source = lowered(function, static, effort, signature.arrays())
        found = source.compile()
    # A call back into Python is an address in this process.
    if folder and description and "callback" not in source.as_text():
        ProgramStore(folder).save(description, found)
    return Program(found, bool(callbacks))
