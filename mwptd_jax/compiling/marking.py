"""Have XLA compile a function as one kernel, where it would dispatch each operation of each turn.

The mark is the one that XLA itself puts on loops over tiny arrays. It changes the speed alone.
"""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import jax
from jax import lax

from .options import IS_TESTED_JAX

Arrays = ParamSpec("Arrays")
Result = TypeVar("Result")
# A marked kernel does not link if XLA shares its loops among threads, as it does by default.
# So this holds the effort while a program is traced for our own options, and otherwise None.
traced_for = jax.make_user_context(None)
_within_kernel = jax.make_user_context(False)


def can_mark() -> bool:
    return IS_TESTED_JAX and traced_for.value is not None and jax.default_backend() == "cpu"


def one_kernel(function: Callable[Arrays, Result]) -> Callable[Arrays, Result]:
    """The function cannot hold a scatter, a sort or `stored`. Like `stored`, it is not fused."""
    whole: Callable[..., Result] = jax.jit(function)
    outermost = jax.jit(lambda args, kwargs: _marked(whole(*args, **kwargs)))

    @wraps(function)
    def call(*args: Arrays.args, **kwargs: Arrays.kwargs) -> Result:
        if not can_mark():
            return lax.optimization_barrier(whole(*args, **kwargs))
        if _within_kernel.value:
            return _marked(whole(*args, **kwargs))
        # XLA aborts if the outermost kernel has an argument that it never reads. So this one only
        # passes its arguments on, and the barrier keeps constants from taking their place.
        with _within_kernel(True):
            return _marked(outermost(*lax.optimization_barrier((args, kwargs))))

    return call


def _marked(result: Result) -> Result:
    from jax.experimental.xla_metadata import set_xla_metadata  # a later JAX may move it

    (first, *others), tree = jax.tree.flatten(result)
    marked = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(tree, [marked, *others])
