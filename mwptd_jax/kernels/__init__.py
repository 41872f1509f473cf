"""The inner loops whose best form depends on the hardware.

`cpu` has the forms for one replication on one core: they skip work with loops whose length depends
on the data. `dense` has those for a batch or an accelerator, where each such loop would be a round
trip to the host. Both meet one description, and the functions here choose between them.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
from jax.custom_batching import custom_vmap

from . import cpu, dense
from .compiling import is_for_one_core

Arrays = ParamSpec("Arrays")
Result = TypeVar("Result")


def _either(
    on_one_core: Callable[Arrays, Result], anywhere: Callable[Arrays, Result]
) -> Callable[Arrays, Result]:
    """The kernel that is `on_one_core` on a CPU, and `anywhere` under `vmap` or elsewhere."""
    chosen = custom_vmap(on_one_core)

    @chosen.def_vmap
    def in_batch(size: int, is_batched: list[bool], *arrays: jax.Array) -> tuple[Result, object]:
        axes = [0 if each else None for each in is_batched]
        batched: Callable[..., Result] = jax.vmap(anywhere, axes, axis_size=size)
        result = batched(*arrays)
        return result, jax.tree.map(lambda _: True, result)

    @wraps(anywhere)
    def call(*args: Arrays.args, **kwargs: Arrays.kwargs) -> Result:
        return (chosen if jax.default_backend() == "cpu" else anywhere)(*args, **kwargs)

    return call


def each(function: Callable[[Any], Result], stack: object) -> Result:
    """A function of each entry of a stack: in turn on one core, and side by side elsewhere."""
    return jax.lax.map(function, stack) if is_for_one_core() else jax.vmap(function)(stack)


@custom_vmap
def _factorised(matrices: jax.Array) -> tuple[jax.Array, jax.Array]:
    is_alone = matrices.ndim == 2 and jax.default_backend() == "cpu"
    return (dense.diagonalised if is_alone else dense.factorised)(matrices)


@_factorised.def_vmap
def _factorised_in_batch(size: int, is_batched: list[bool], matrices: jax.Array) -> tuple[Any, Any]:
    # The whole batch takes one branch. Under `vmap` itself, each matrix would take both.
    return _factorised(matrices), (True, True)


def factorised(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`dense.factorised` for one matrix. On one core, a small one is as quickly diagonalised."""
    return _factorised(matrix)


append_drawn = _either(cpu.append_drawn, dense.append_drawn)
nearest_labels = _either(cpu.nearest_labels, dense.nearest_labels)
tiling_order = _either(cpu.tiling_order, dense.tiling_order)
weighted_quantile = _either(cpu.weighted_quantile, dense.weighted_quantile)
