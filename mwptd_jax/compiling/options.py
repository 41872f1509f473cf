"""XLA's options for each compilation: how much effort it spends, and what suits a CPU."""

from functools import cache
from typing import Literal

import jax

Effort = Literal["full", "quick", "haste"]
Options = dict[str, object]

# Threads work best on whole replications, so XLA's own splitting of small loops only adds
# waits. Its tree reductions and library calls double the time of sums over a few thousand rows.
# Its last pass named here would drop the barriers of `kernels.products.stored` before they act.
FULL: Options = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": (
        "cpu-parallel-task-assigner,tree_reduction_rewriter,cse_barrier_expander"
    ),
    "xla_cpu_experimental_xnn_fusion_type": "",
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# Where XLA still has its older emitters, they compile in half the time but vectorise less.
QUICK: Options = FULL | {"xla_cpu_use_fusion_emitters": False}
# Unoptimised code compiles in half the time again, and runs about ten times slower.
HASTE: Options = QUICK | {"xla_backend_optimization_level": 0}


@cache
def _known(*options: tuple[str, object]) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=dict(options))()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(effort: Effort) -> Options:
    """The CPU options that this release of XLA knows."""
    if jax.default_backend() != "cpu":
        return {}
    wanted = {"full": FULL, "quick": QUICK, "haste": HASTE}[effort]
    return wanted if _known(*wanted.items()) else dict(filter(_known, wanted.items()))
