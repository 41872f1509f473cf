"""Have XLA compile a function as one kernel, where it would dispatch each operation of each turn.

The mark is the one that XLA itself puts on loops over tiny arrays. It changes the speed alone.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from .options import Effort, compiler_options

Arrays = ParamSpec("Arrays")
Result = TypeVar("Result")
# A marked kernel does not link if XLA shares its loops among threads, as it does by default.
# So this holds the effort while a program is traced for our own options, and otherwise None.
traced_for = jax.make_user_context(None)


def can_mark() -> bool:
    return traced_for.value is not None and _marks_work(traced_for.value)


def one_kernel(function: Callable[Arrays, Result]) -> Callable[Arrays, Result]:
    """The function cannot hold a scatter, a sort or `stored`. Like `stored`, it is not fused."""
    whole: Callable[..., Result] = jax.jit(function)

    @wraps(function)
    def call(*args: Arrays.args, **kwargs: Arrays.kwargs) -> Result:
        if can_mark():
            return _marked(whole(*args, **kwargs))
        return lax.optimization_barrier(whole(*args, **kwargs))

    return call


def _marked(result: Result) -> Result:
    (first, *others), tree = jax.tree.flatten(result)
    marked = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(tree, [marked, *others])


@cache
def _marks_work(effort: Effort) -> bool:
    """Whether this release of XLA can compile a large marked function."""
    if jax.default_backend() != "cpu":
        return False
    trial = jax.jit(
        lambda x: _marked(jax.jit(lambda x: x * x + 1)(x)),
        compiler_options=compiler_options(effort),
    )
    try:
        trial.lower(jax.ShapeDtypeStruct((2**22,), np.float32)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
