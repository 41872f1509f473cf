"""Functions compiled with our options, in a bounded cache."""

import inspect
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cache, lru_cache, partial, wraps
from typing import Any, Literal, TypeVar

import jax
import numpy as np

from ..one_run import CURRENT, OneRun
from .store import ProgramStore, UnknownCodeError, described

Tree = TypeVar("Tree")

# Threads work best on whole replications, so XLA's own splitting of small loops only adds
# waits. Its tree reductions and library calls double the time of sums over a few thousand rows.
CPU_OPTIONS: dict[str, object] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# Where XLA still has its older emitters, they compile in half the time but vectorise less.
QUICK_TO_COMPILE: dict[str, object] = {"xla_cpu_use_fusion_emitters": False}
# Unoptimised code compiles in half the time again, and runs about ten times slower.
IN_HASTE = QUICK_TO_COMPILE | {"xla_backend_optimization_level": 0}
HASTE_UP_TO = 2**17  # numbers in the arguments; about there, the slower run costs what was saved
MOST_PROGRAMS = 48  # in memory; a study uses about a dozen

Effort = Literal["full", "quick", "haste"]
Static = tuple[tuple[str, Hashable], ...]
Function = Callable[..., Any]


@cache
def _known(*options: tuple[str, object]) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=dict(options))()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(effort: Effort) -> dict[str, Any]:
    """The CPU options that this release of XLA knows."""
    if jax.default_backend() != "cpu":
        return {}
    wanted = CPU_OPTIONS | {"full": {}, "quick": QUICK_TO_COMPILE, "haste": IN_HASTE}[effort]
    return wanted if _known(*wanted.items()) else dict(filter(_known, wanted.items()))


def on_host(arrays: Tree) -> Tree:
    return jax.tree.map(np.asarray, arrays)


def compiled(
    *static: str, runs_long: bool = False, wait: bool = True
) -> Callable[[Function], Function]:
    """Like `jax.jit` with these static arguments, but returning NumPy arrays.

    Without `wait` it returns at once, and `on_host` then waits for the result.
    """

    def decorate(function: Function) -> Function:
        names, effort = list(inspect.signature(function).parameters), _EFFORTS[runs_long]

        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            arrays = dict(zip(names, args, strict=False)) | kwargs
            fixed = tuple((name, arrays.pop(name)) for name in static if name in arrays)
            if (run := CURRENT.get()) is None:
                result = _jitted(function, fixed, effort)(**arrays)
            else:
                result = _for_one_run(run, function, fixed, effort, arrays)(**arrays)
            return on_host(result) if wait else result

        return call

    return decorate


_EFFORTS: dict[bool, Effort] = {True: "full", False: "quick"}


@lru_cache(maxsize=MOST_PROGRAMS)
def _jitted(function: Function, static: Static, effort: Effort) -> Any:
    """JAX's own caches hold a function weakly, so its programs go when it drops out here."""
    return jax.jit(partial(function, **dict(static)), compiler_options=compiler_options(effort))


def _for_one_run(
    run: OneRun, function: Function, static: Static, effort: Effort, arrays: dict[str, Any]
) -> Function:
    leaves, structure = jax.tree.flatten(arrays)
    if sum(map(np.size, leaves)) <= HASTE_UP_TO:
        effort = "haste"
    description = None
    with suppress(UnknownCodeError):
        name = f"{function.__module__}.{function.__qualname__}"
        shapes = structure, list(map(jax.typeof, leaves)), jax.dtypes.canonicalize_dtype(float)
        description = f"{name} {described(static)} {effort} {shapes}"
    run.announce("compiling")
    if run.cache is None or description is None:
        return _jitted(function, static, effort)
    store = ProgramStore(run.cache)
    if (program := store.load(description)) is None:
        program = _jitted(function, static, effort).lower(**arrays).compile()
        store.save(description, program)
    run.announce("computing")
    return program


def capacity_for(count: int) -> int:
    """A buffer size for `count` labels. There are few, so new counts seldom recompile."""
    step = max(256, 2 ** (count.bit_length() - (1 if count <= 8192 else 3)))
    return max(1, -(-count // step)) * step
