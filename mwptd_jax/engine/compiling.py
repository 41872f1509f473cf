"""How the engine compiles, without touching JAX's global settings."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax

# Threads work best on whole replications; XLA's own splitting of small loops only adds waits.
CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


@cache
def compiler_options() -> dict[str, Any]:
    """The CPU options that this release of XLA knows."""
    known = {}
    for name, value in CPU_OPTIONS.items() if jax.default_backend() == "cpu" else ():
        try:
            jax.jit(lambda: 0, compiler_options={name: value})()
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def compiled(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Like `jax.jit` with these static arguments, but returning NumPy arrays."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @cache
        def jitted() -> Any:  # on first use, so that importing starts no backend
            return jax.jit(function, static_argnames=static, compiler_options=compiler_options())

        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            return jax.device_get(jitted()(*args, **kwargs))

        return call

    return decorate


def capacity_for(count: int) -> int:
    """A buffer size for `count` labels. There are few, so new counts seldom recompile."""
    step = max(256, 2 ** (count.bit_length() - (1 if count <= 8192 else 3)))
    return max(1, -(-count // step)) * step
