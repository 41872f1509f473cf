"""Functions compiled with our options, in a bounded cache."""

import inspect
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import lru_cache, partial, wraps
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax.stages import Compiled, Wrapped
from jax.tree_util import PyTreeDef

from ..one_run import CURRENT
from .options import Effort, compiler_options
from .store import ProgramStore, UnknownCodeError, described

Tree = TypeVar("Tree")
Static = tuple[tuple[str, Hashable], ...]
# Its arrays are JAX's inside and NumPy's outside, so one signature cannot describe both.
Function = Callable[..., Any]

HASTE_UP_TO = 2**17  # numbers in the arguments; about there, the slower run costs what was saved
MOST_PROGRAMS = 32  # in memory; a study uses about a dozen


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
) -> Function:
    """The function with its static arguments, for keyword arguments like `arrays`."""
    if (run := CURRENT.get()) is None:
        return partial(jitted(function, static, effort), static)
    run.announce("compiling")
    leaves, structure = jax.tree.flatten(arrays)
    shapes = (jax.ShapeDtypeStruct(np.shape(leaf), jax.typeof(leaf).dtype) for leaf in leaves)
    precision = jax.dtypes.canonicalize_dtype(float)
    found = _kept(run.cache, function, static, effort, precision, structure, *shapes)
    run.announce("computing")
    return found


@lru_cache(maxsize=MOST_PROGRAMS)
def jitted(function: Function, static: Static, effort: Effort) -> Wrapped:
    """JAX's own caches hold a function weakly, so its programs go when it drops out here.

    The result takes `static` again. A new shape must trace the caller's own values: the equal ones
    in this cache's key may hold a user's function whose globals have changed since.
    """

    def run(static: Static, /, **arrays: object) -> object:
        return function(**dict(static), **arrays)

    return jax.jit(run, static_argnums=0, compiler_options=compiler_options(effort))


@lru_cache(maxsize=MOST_PROGRAMS)
def _kept(
    folder: Path | None,
    function: Function,
    static: Static,
    effort: Effort,
    precision: object,
    structure: PyTreeDef,
    *shapes: jax.ShapeDtypeStruct,
) -> Compiled:
    """From the folder, or else compiled and put there. A user's loss is known by its digest."""

    def compile_now() -> Compiled:
        return (
            jitted(function, static, effort).lower(static, **structure.unflatten(shapes)).compile()
        )

    description = None
    with suppress(UnknownCodeError):
        description = described((function, static, effort, str((precision, structure, shapes))))
    # A program that came from JAX's own cache has lost its machine code when stored again.
    if folder is None or description is None or jax.config.values["jax_compilation_cache_dir"]:
        return compile_now()
    store = ProgramStore(folder)
    if (found := store.load(description)) is None:
        store.save(description, found := compile_now())
    return found
