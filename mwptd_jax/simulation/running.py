"""Run chunks of replications on this machine's cores or devices, and gather them."""

import math
import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextvars import copy_context
from functools import cache, partial
from importlib import import_module
from time import perf_counter
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled
from threadpoolctl import ThreadpoolController

from ..core import Status
from ..core.rows import Columns
from ..kernels.compiling import Effort, Executable, for_any_device, program
from ..one_run import CURRENT
from ..results.replications import DESIGN, Arm, Fits
from .jobs import Job, with_full_buffers
from .outcomes import Chunk, Outcome, at_the_stop
from .replication import Fitter, Labeller

# --------------------------------------------------------------------------------------------------
# Several replications in one call: in turn on a CPU core, or side by side on devices.

AXIS = "replications"
FREE_SHARE = 0.5  # of a device's free memory, that a batch may take
HOST_BYTES = 2**26  # for each CPU device, which reports no memory; larger batches miss its cache
# One replication's step, from the inputs that all share, its number and its own table.
Step = Callable[[Any, Array, Any], Any]


def in_sequence(step: Step, inputs: object, numbers: Array, tables: object = None) -> Any:
    """Replications one after another; negative numbers are skipped.

    One replication fits a core's cache, and no solver waits for a slower one as under `vmap`.
    """
    traced = jax.jit(lambda *arguments: step(*arguments))  # once for both uses below

    def run(i: Array) -> object:
        return traced(inputs, numbers[i], jax.tree.map(lambda every: every[i], tables))

    shapes = jax.eval_shape(run, jnp.int64(0))
    blank = jax.tree.map(lambda s: jnp.zeros((len(numbers), *s.shape), s.dtype), shapes)

    def store(i: Array, results: object) -> object:
        return jax.tree.map(lambda every, one: every.at[i].set(one), results, run(i))

    return lax.fori_loop(0, jnp.sum(numbers >= 0), store, blank)


def in_batch(step: Step, inputs: object, numbers: Array, tables: object = None) -> Any:
    """Replications side by side."""
    with for_any_device():
        return jax.vmap(partial(step, inputs))(numbers, tables)


def on_devices(step: Step, mesh: Mesh, inputs: object, numbers: Array, tables: object) -> Any:
    """A batch on each device. Every device holds the whole population."""
    everywhere, split = PartitionSpec(), PartitionSpec(AXIS)
    sharded = jax.shard_map(
        partial(in_batch, step),
        mesh=mesh,
        in_specs=(everywhere, split, split),
        out_specs=split,
        check_vma=False,
    )
    return sharded(inputs, numbers, tables)


def free_bytes(mesh: Mesh) -> int:
    """What a batch may take on the device that has the least to spare."""

    def spare(facts: dict[str, int] | None) -> int:
        if not facts or "bytes_limit" not in facts:
            return HOST_BYTES
        return int(FREE_SHARE * (facts["bytes_limit"] - facts.get("bytes_in_use", 0)))

    return min(spare(device.memory_stats()) for device in mesh.devices.flat)


def batch_that_fits(trial: Compiled, trial_size: int, room: int, tables: int = 0) -> int:
    """Replications for one device, from the memory of a program compiled for `trial_size`.

    `tables` is the size of a population function's tables for so many replications.
    """
    facts = trial.memory_analysis()
    if facts is None:  # this backend does not say
        return trial_size
    needed = facts.temp_size_in_bytes + facts.output_size_in_bytes + tables
    return max(room * trial_size // needed, 1)


# --------------------------------------------------------------------------------------------------
# A job's compiled program, and the threads that call it.

Tree = TypeVar("Tree")
Arrays = dict[str, object]
SEQUENCE = 64  # replications at most, in one call on a CPU core
TABLE_BYTES = 2**22  # that one such call hands to the next, which stay in a cache
SHARED_BYTES = 2**28
CHUNK_SECONDS = 0.25  # long beside a call's own cost, and short for progress and checkpoints
TRIAL_BATCH = 2  # on each device, in the program whose memory is measured
LARGEST_BATCH = 1024  # on each device; it keeps progress and checkpoints frequent
HASTE_UP_TO = 2**19  # rows in all replications; about there, the slower run costs what was saved
LIGHT_UP_TO = 2**23  # the same, for light effort
CHEAP_LIGHT_UP_TO = 2**27  # and where a replication has no long loop over neighbours or scenarios


def _effort(job: Job, is_batched: bool, replications: int | None) -> Effort:
    """How hard to compile a job, so that the whole wait is short."""
    rows = np.inf if replications is None else replications * job.size
    if rows <= HASTE_UP_TO and CURRENT.get():
        return "haste"
    is_short = rows <= LIGHT_UP_TO
    if job.experiment.is_cheap:
        is_short = replications is None or rows <= CHEAP_LIGHT_UP_TO
    return "light" if is_short and not is_batched else "full"


class SharedTables:
    """The tables of one scenario, kept for its other designs as far as there is room."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Columns] = {}
        self._bytes = 0

    def get(self, key: Hashable, draw: Callable[[], Columns]) -> Columns:
        if (tables := self._kept.get(key)) is None:
            tables = draw()
            if self._bytes < SHARED_BYTES:
                self._kept[key] = tables
                self._bytes += sum(values.nbytes for values in tables.values())
        return tables


class Runner:
    """A job whose population is on the devices. Call it with the replications' numbers."""

    def __init__(
        self,
        job: Job,
        vectorize: bool | None = None,
        chunk_size: int | None = None,
        replications: int | None = None,
        shared: SharedTables | None = None,
    ) -> None:
        """Place the job and choose a batch size. `replications` is their total, if known."""
        devices = jax.local_devices()
        if vectorize is None:
            vectorize = len(devices) > 1 or devices[0].platform != "cpu"
        self.mesh = Mesh(np.array(devices), (AXIS,)) if vectorize else None
        self.goal, self._shared = job.inputs.goal, shared
        self.effort = _effort(job, vectorize, replications)
        with jax.enable_x64(True):
            self.job = job._replace(inputs=self._place(job.inputs))
            self._table_bytes = _bytes_of_a_table(job)
        # Every wave's probabilities, and the rows of a joint objective, pass between the programs.
        passed = job.experiment.history + job.experiment.scheme.objective.rows_interact
        passed = self._table_bytes + 8 * job.experiment.rows * passed
        self.width = max(min(SEQUENCE, TABLE_BYTES // max(passed, 1)), 1)
        if self.mesh is not None:
            wanted = -(-(chunk_size or replications or LARGEST_BATCH) // self.mesh.size)
            each = wanted if chunk_size else self._batch_size(self.mesh, wanted)
            self.width = each * self.mesh.size
        else:
            with jax.enable_x64(True):
                self._usual = self._in_turn(self.job)

    def _batch_size(self, mesh: Mesh, wanted: int) -> int:
        """Replications for each device. It is a power of two, so that calls share a program."""
        trial = self.program(self.job, np.zeros(TRIAL_BATCH * mesh.size, int))[0].compiled
        tables = TRIAL_BATCH * self._table_bytes
        fits = min(batch_that_fits(trial, TRIAL_BATCH, free_bytes(mesh), tables), LARGEST_BATCH)
        return min(2 ** (fits.bit_length() - 1), 2 ** max(wanted - 1, 1).bit_length())

    def _place(self, arrays: Tree, *axes: str) -> Tree:
        sharding = self.mesh and NamedSharding(self.mesh, PartitionSpec(*axes))
        return jax.device_put(arrays, sharding)

    def program(self, job: Job, numbers: np.ndarray) -> tuple[Executable, dict[str, object]]:
        """The program that runs these replications as one batch, and its arguments."""

        def batched(step: Step, inputs: object, tables: object) -> tuple[Executable, Arrays]:
            arrays = {"inputs": inputs, "numbers": self._place(numbers, AXIS), "tables": tables}
            static = ("step", step), ("mesh", self.mesh)
            return program(on_devices, static, self.effort, arrays), arrays

        with jax.enable_x64(True):
            tables = None
            if job.tables is not None:
                draw, arrays = batched(
                    job.tables.maker, (job.inputs.seed, job.tables.numbers), None
                )
                tables = draw(**arrays)
            return batched(job.experiment, job.inputs, tables)

    def _in_turn(self, job: Job) -> Callable[[np.ndarray], Outcome]:
        """The function that runs replications on one core, by up to three programs in turn."""
        # The function must not hold the runner, or only Python's collector would free the tables.
        numbers, inputs, shared = np.zeros(self.width, np.int64), job.inputs, self._shared

        def of(step: Step, inputs: object, earlier: object, effort: Effort) -> Executable:
            arrays = {"inputs": inputs, "numbers": numbers, "tables": earlier}
            return program(in_sequence, (("step", step),), effort, arrays, wait=False)

        draw, given, untuned = None, None, inputs._replace(omega=None)
        if job.tables is not None:
            # With full effort, a loop of `jax.random`'s draws is three times slower.
            effort: Effort = "light" if self.effort == "full" else self.effort
            given = inputs.seed, job.tables.numbers
            draw = of(job.tables.maker, given, None, effort)
        table = draw.results if draw else None
        label = of(Labeller.of(job.experiment), untuned, table, self.effort)
        fit = of(Fitter.of(job.experiment), inputs, (table, label.results), self.effort)

        def drawn_tables(numbers: np.ndarray) -> Columns | None:
            if draw is None or job.tables is None:
                return None
            anew = partial(draw.__call__, inputs=given, numbers=numbers, tables=None)
            key = job.tables.maker, numbers.tobytes()
            return anew() if shared is None else shared.get(key, anew)

        def run(numbers: np.ndarray) -> Outcome:
            tables = drawn_tables(numbers)
            drawn = label(inputs=untuned, numbers=numbers, tables=tables)
            return fit(inputs=inputs, numbers=numbers, tables=(tables, drawn))

        return run

    def __call__(self, numbers: np.ndarray) -> Outcome:
        parts = [numbers[i : i + self.width] for i in range(0, len(numbers), self.width)]
        outcome = join([self._run(self.job, part, self.width) for part in parts])
        # No label is ever dropped: a replication that outgrew its buffers runs again.
        overflowed = outcome.status.reshape(len(numbers), -1) == Status.OVERFLOW
        for i in np.flatnonzero(overflowed.any(axis=1)):
            width = self.width if self.mesh is None else self.mesh.size
            again = self._run(with_full_buffers(self.job), numbers[i : i + 1], width)
            for field, value in zip(*map(jax.tree.leaves, (outcome, again)), strict=True):
                field[i] = value[0]
        if self.goal is None:
            return outcome
        targets = len(self.job.experiment.scheme.target)
        return at_the_stop(outcome, self.goal, outcome.estimate.shape[-1] - targets)

    def _run(self, job: Job, numbers: np.ndarray, width: int) -> Outcome:
        """Run up to `width` replications in one call, padding their numbers with -1."""
        padded = np.append(numbers, np.full(width - len(numbers), -1)).astype(np.int64)
        with jax.enable_x64(True):
            if self.mesh is not None:
                run, arrays = self.program(job, padded)
                outcome = run(**arrays)
            else:
                outcome = (self._usual if job is self.job else self._in_turn(job))(padded)
            return jax.tree.map(lambda a: np.asarray(a)[: len(numbers)], outcome)


def _bytes_of_a_table(job: Job) -> int:
    """The size of what a population function draws for one replication."""
    if job.tables is None:
        return 0
    shapes = jax.eval_shape(
        partial(job.tables.maker.at), np.zeros(2, np.uint32), job.tables.numbers
    )
    return sum(8 * shape.size for shape in shapes.values())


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
    shared: SharedTables | None = None,
) -> Iterator[Chunk]:
    """Chunks as they finish. Compiled code releases the GIL, so threads use every core."""
    runner = Runner(job, vectorize, chunk_size, len(numbers), shared)
    # The spare thread keeps a core from falling asleep between two calls.
    threads = (workers or cores() + 1) if runner.mesh is None else 1
    fixed = chunk_size or (None if runner.mesh is None else runner.width)
    if shared is not None:  # the designs of a scenario must ask for the same chunks
        fixed = fixed or min(runner.width, math.ceil(len(numbers) / threads))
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


# --------------------------------------------------------------------------------------------------
# Gather finished chunks into a result, keeping only the numbers that it shows.

CONVERTED_TOGETHER = 256  # replications; finding intervals' ends is slow for a few at a time


class Collector:
    """Gathers replications 0 to `replications` - 1, which may arrive in any order, or twice."""

    def __init__(self, replications: int, alpha: float, arms: Sequence[Arm] = ()) -> None:
        self.arms = arms
        self.alpha, self.arrived = alpha, np.zeros(replications, bool)
        self.uninformed = np.zeros(replications, bool)  # had a wave after a failed fit
        self.interval = "wald"
        self._waiting: list[Chunk] = []
        self._count = 0
        self._fits: Fits | None = None

    def missing(self) -> np.ndarray:
        return np.flatnonzero(~self.arrived)

    def add(self, chunk: Chunk) -> None:
        numbers = chunk[0]
        self.arrived[numbers[numbers < len(self.arrived)]] = True
        self._waiting.append(chunk)
        self._count += len(numbers)
        if self._count >= CONVERTED_TOGETHER:
            self._convert()

    def fits(self) -> Fits:
        if self._waiting:
            self._convert()
        assert self._fits is not None and self.arrived.all()
        return self._fits

    def _convert(self) -> None:
        """Reduce the waiting chunks to `Fits`, and write those at their replications' places."""
        numbers = np.concatenate([numbers for numbers, _ in self._waiting])
        outcome = join([outcome for _, outcome in self._waiting])
        self._waiting, self._count = [], 0
        some, wanted = Fits.of(outcome, self.alpha, self.arms), numbers < len(self.arrived)
        if self._fits is None:
            rows = len(self.arrived)
            self._fits = jax.tree.map(lambda a: np.zeros((rows, *a.shape[1:]), a.dtype), some)
        for every, values in zip(*map(jax.tree.leaves, (self._fits, some)), strict=True):
            every[numbers[wanted]] = values[wanted]
        self.uninformed[numbers[wanted]] = outcome.uninformed_waves[wanted, DESIGN] > 0
        self.interval = "wald" if outcome.ends is None else "calibrated"
