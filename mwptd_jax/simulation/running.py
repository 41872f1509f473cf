"""Run chunks of replications on this machine's cores or devices."""

import math
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextvars import copy_context
from functools import cache
from importlib import import_module
from time import perf_counter
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from threadpoolctl import ThreadpoolController

from ..compiling.options import Effort
from ..compiling.programs import Program, program
from ..core import Status
from ..one_run import CURRENT
from .batches import AXIS, batch_that_fits, free_bytes, in_sequence, on_devices
from .jobs import Job, with_full_buffers
from .outcome import Chunk, Outcome
from .stopping import at_the_stop

Tree = TypeVar("Tree")
SEQUENCE = 64  # replications at most, in one call on a CPU core
CHUNK_SECONDS = 0.25  # long beside a call's own cost, and short for progress and checkpoints
TRIAL_BATCH = 2  # on each device, in the program whose memory is measured
LARGEST_BATCH = 1024  # on each device; it keeps progress and checkpoints frequent
HASTE_UP_TO = 2**19  # rows in all replications; about there, the slower run costs what was saved


class Runner:
    """A job whose population is on the devices. Call it with the replications' numbers."""

    def __init__(
        self,
        job: Job,
        vectorize: bool | None = None,
        chunk_size: int | None = None,
        replications: int | None = None,
    ) -> None:
        """`replications` is how many there will be in all, if that is known."""
        devices = jax.local_devices()
        if vectorize is None:
            vectorize = len(devices) > 1 or devices[0].platform != "cpu"
        self.mesh = Mesh(np.array(devices), (AXIS,)) if vectorize else None
        self.goal = job.inputs.goal
        is_small = replications is not None and replications * job.experiment.rows <= HASTE_UP_TO
        self.effort: Effort = "haste" if is_small and CURRENT.get() else "full"
        with jax.enable_x64(True):
            self.job = job._replace(inputs=self._place(job.inputs))
        self.width = SEQUENCE
        if self.mesh is not None:
            wanted = -(-(chunk_size or replications or LARGEST_BATCH) // self.mesh.size)
            each = wanted if chunk_size else self._batch_size(self.mesh, wanted)
            self.width = each * self.mesh.size

    def _batch_size(self, mesh: Mesh, wanted: int) -> int:
        """A power of two, so that calls with other numbers of replications share a program."""
        trial = self.program(self.job, np.zeros(TRIAL_BATCH * mesh.size, int))[0].compiled
        fits = min(batch_that_fits(trial, TRIAL_BATCH, free_bytes(mesh)), LARGEST_BATCH)
        return min(2 ** (fits.bit_length() - 1), 2 ** max(wanted - 1, 1).bit_length())

    def _place(self, arrays: Tree, *axes: str) -> Tree:
        sharding = self.mesh and NamedSharding(self.mesh, PartitionSpec(*axes))
        return jax.device_put(arrays, sharding)

    def program(self, job: Job, numbers: np.ndarray) -> tuple[Program, dict[str, object]]:
        """The program that runs these replications in one call, and its arguments."""
        static = (("experiment", job.experiment),)
        with jax.enable_x64(True):
            arrays: dict[str, object] = {"inputs": job.inputs, "numbers": numbers.astype(np.int64)}
            if self.mesh is None:
                return program(in_sequence, static, self.effort, arrays), arrays
            arrays["numbers"] = self._place(arrays["numbers"], AXIS)
            return program(on_devices, (*static, ("mesh", self.mesh)), self.effort, arrays), arrays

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
        return at_the_stop(outcome, self.goal, self.job.experiment.scheme.objective.size)

    def _run(self, job: Job, numbers: np.ndarray, width: int) -> Outcome:
        run, arrays = self.program(job, np.append(numbers, np.full(width - len(numbers), -1)))
        with jax.enable_x64(True):
            return jax.tree.map(lambda a: np.asarray(a)[: len(numbers)], run(**arrays))


def join(outcomes: Sequence[Outcome]) -> Outcome:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *outcomes)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _thread_pools() -> ThreadpoolController:
    import_module("scipy.linalg")  # JAX's LAPACK must be loaded for a limit to reach it
    return ThreadpoolController()


def run_locally(
    job: Job,
    numbers: np.ndarray,
    chunk_size: int | None,
    workers: int | None,
    vectorize: bool | None,
) -> Iterator[Chunk]:
    """Chunks as they finish. Compiled code releases the GIL, so threads use every core."""
    runner = Runner(job, vectorize, chunk_size, len(numbers))
    # The spare thread keeps a core from falling asleep between two calls.
    threads = (workers or cores() + 1) if runner.mesh is None else 1
    fixed = chunk_size or (None if runner.mesh is None else runner.width)
    waiting, timely = numbers, 1
    under_way: dict[Future[tuple[Outcome, float]], np.ndarray] = {}
    pool = ThreadPoolExecutor(threads)

    def timed(chunk: np.ndarray) -> tuple[Outcome, float]:
        start = perf_counter()
        return runner(chunk), perf_counter() - start

    try:
        with _thread_pools().limit(limits=1, user_api="blas"):  # its threads would fight ours
            while len(waiting) or under_way:
                # Only a few chunks are queued, so memory does not grow with their number.
                while len(waiting) and len(under_way) <= threads:
                    # The last chunks are smaller, so that the threads end together.
                    size = fixed or min(timely, SEQUENCE, math.ceil(len(waiting) / threads))
                    chunk, waiting = waiting[:size], waiting[size:]
                    under_way[pool.submit(copy_context().run, timed, chunk)] = chunk
                for future in wait(under_way, return_when=FIRST_COMPLETED).done:
                    chunk, (outcome, seconds) = under_way.pop(future), future.result()
                    timely = math.ceil(len(chunk) * CHUNK_SECONDS / seconds)
                    yield chunk, outcome
    finally:
        pool.shutdown(cancel_futures=True)
