"""How the engine compiles, without touching JAX's global settings."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar

import jax
import numpy as np

Tree = TypeVar("Tree")

# Threads work best on whole replications, so XLA's own splitting of small loops only adds
# waits. Its tree reductions and library calls double the time of sums over a few thousand rows.
CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# Where XLA still has its older emitters, they compile in half the time but vectorise less.
QUICK_TO_COMPILE = "xla_cpu_use_fusion_emitters", False


@cache
def _known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: value})()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(runs_long: bool) -> dict[str, Any]:
    """The CPU options that this release of XLA knows."""
    wanted = [*CPU_OPTIONS.items(), *([] if runs_long else [QUICK_TO_COMPILE])]
    on_cpu = jax.default_backend() == "cpu"
    return {name: value for name, value in wanted if on_cpu and _known(name, value)}


def on_host(arrays: Tree) -> Tree:
    return jax.tree.map(np.asarray, arrays)


def compiled(
    *static: str, runs_long: bool = False, wait: bool = True
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Like `jax.jit` with these static arguments, but returning NumPy arrays.

    Without `wait` it returns at once, and `on_host` then waits for the result.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @cache
        def jitted() -> Any:  # on first use, so that importing starts no backend
            options = compiler_options(runs_long)
            return jax.jit(function, static_argnames=static, compiler_options=options)

        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            result = jitted()(*args, **kwargs)
            return on_host(result) if wait else result

        return call

    return decorate


def capacity_for(count: int) -> int:
    """A buffer size for `count` labels. There are few, so new counts seldom recompile."""
    step = max(256, 2 ** (count.bit_length() - (1 if count <= 8192 else 3)))
    return max(1, -(-count // step)) * step
