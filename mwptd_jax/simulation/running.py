"""Run chunks of replications on this machine's cores or devices."""

import os
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import lru_cache, partial
from importlib import import_module
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from threadpoolctl import threadpool_limits

from ..compiling.options import compiler_options
from ..core import Status
from .jobs import Job, with_full_buffers
from .replication import Experiment, Inputs, Outcome, replicate
from .stopping import at_the_stop

SEQUENCE = 16  # replications in one call on a CPU core
BATCH_BYTES = 2**29  # what a batch may take on each device
_COMPILING = threading.Lock()


def in_batch(experiment: Experiment, inputs: Inputs, numbers: Array) -> Outcome:
    """Replications side by side, for accelerators."""
    return jax.vmap(partial(replicate, experiment, inputs))(numbers)


def in_sequence(experiment: Experiment, inputs: Inputs, numbers: Array) -> Outcome:
    """Replications one after another, for a CPU core; negative numbers are skipped.

    One replication fits the cache, and no solver waits for a slower one as under `vmap`.
    """
    run = jax.jit(partial(replicate, experiment))  # traced once for both uses below
    shapes = jax.eval_shape(run, inputs, numbers[0])
    blank = jax.tree.map(lambda s: jnp.zeros((len(numbers), *s.shape), s.dtype), shapes)

    def store(i: Array, outcomes: Outcome) -> Outcome:
        return jax.tree.map(
            lambda all_, one: all_.at[i].set(one), outcomes, run(inputs, numbers[i])
        )

    return lax.fori_loop(0, jnp.sum(numbers >= 0), store, blank)


@lru_cache(maxsize=32)
def _program(experiment: Experiment, mesh: Mesh | None, structure: Any, *shapes: Any) -> Any:
    function: Any = partial(in_sequence, experiment)
    if mesh is not None:
        everywhere, split = PartitionSpec(), PartitionSpec("replications")
        function = jax.shard_map(
            partial(in_batch, experiment),
            mesh=mesh,
            in_specs=(everywhere, split),
            out_specs=split,
            check_vma=False,
        )
    jitted = jax.jit(function, compiler_options=compiler_options("full"))
    return jitted.lower(*jax.tree.unflatten(structure, shapes)).compile()


def batch_size(job: Job) -> int:
    """Replications that one device can take at once, from a rough count of their arrays."""
    experiment, sampler = job.experiment, job.experiment.sampler
    size = sampler.objective.size
    per_row = (
        32 + 6 * size + 4 * getattr(sampler.rule, "k", 0) + 200 * (sampler.imputer is not None)
    )
    numbers = experiment.rows * per_row + min(experiment.rows, sampler.objective.block) * size**2
    return int(np.clip(BATCH_BYTES // (8 * numbers), 1, 256))


class Runner:
    """A job whose population is on the devices. Call it with the replications' numbers."""

    def __init__(self, job: Job, vectorize: bool | None = None, chunk_size: int | None = None):
        devices = jax.local_devices()
        if vectorize is None:
            vectorize = len(devices) > 1 or devices[0].platform != "cpu"
        self.vectorize, self.width = vectorize, SEQUENCE
        self.goal = job.inputs.goal
        self.mesh = Mesh(np.array(devices), ("replications",)) if vectorize else None
        if vectorize:
            each = -(-chunk_size // len(devices)) if chunk_size else batch_size(job)
            self.width = each * len(devices)
        with jax.enable_x64(True):
            self.job = job._replace(inputs=self._place(job.inputs))

    def _place(self, arrays: Any, *axes: str) -> Any:
        sharding = self.mesh and NamedSharding(self.mesh, PartitionSpec(*axes))
        return jax.device_put(arrays, sharding)

    def __call__(self, numbers: np.ndarray) -> Outcome:
        parts = [numbers[i : i + self.width] for i in range(0, len(numbers), self.width)]
        outcome = join([self._run(self.job, part, self.width) for part in parts])
        # No label is ever dropped: a replication that outgrew its buffers runs again.
        overflowed = outcome.status.reshape(len(numbers), -1) == Status.OVERFLOW
        for i in np.flatnonzero(overflowed.any(axis=1)):
            width = SEQUENCE if self.mesh is None else self.mesh.size
            again = self._run(with_full_buffers(self.job), numbers[i : i + 1], width)
            for field, value in zip(*map(jax.tree.leaves, (outcome, again)), strict=True):
                field[i] = value[0]
        if self.goal is None:
            return outcome
        return at_the_stop(outcome, self.goal, self.job.experiment.sampler.objective.size)

    def _run(self, job: Job, numbers: np.ndarray, width: int) -> Outcome:
        padded = np.pad(numbers.astype(np.int64), (0, width - len(numbers)), constant_values=-1)
        with jax.enable_x64(True):
            arguments = job.inputs, self._place(padded, "replications")
            leaves, structure = jax.tree.flatten(arguments)
            shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=a.sharding) for a in leaves]
            with _COMPILING:
                program = _program(job.experiment, self.mesh, structure, *shapes)
            return jax.tree.map(lambda a: np.asarray(a)[: len(numbers)], program(*arguments))


def join(outcomes: Sequence[Outcome]) -> Outcome:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *outcomes)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_locally(
    job: Job,
    numbers: np.ndarray,
    chunk_size: int | None,
    workers: int | None,
    vectorize: bool | None,
) -> Iterator[tuple[np.ndarray, Outcome]]:
    """Chunks as they finish. Compiled code releases the GIL, so threads use every core."""
    runner = Runner(job, vectorize, chunk_size)
    size = chunk_size or runner.width
    pool = ThreadPoolExecutor(1 if runner.vectorize else workers or cores())
    try:
        chunks = (numbers[i : i + size] for i in range(0, len(numbers), size))
        futures = {pool.submit(runner, chunk): chunk for chunk in chunks}
        import_module("scipy.linalg")  # JAX's LAPACK must be loaded for the limit to reach it
        with threadpool_limits(1, user_api="blas"):  # its threads would fight ours for the cores
            for future in as_completed(futures):
                yield futures.pop(future), future.result()
    finally:
        pool.shutdown(cancel_futures=True)
