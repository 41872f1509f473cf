"""Compile functions with our own options, and keep the programs."""

import inspect
import math
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, lru_cache, partial, wraps
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import NamedSharding, Sharding
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from ..one_run import CURRENT, step
from .program_store import ProgramStore, UnknownCodeError, can_store, described


def capacity_for(count: int) -> int:
    """A buffer size for `count` labels. There are few, so new counts seldom recompile."""
    step = max(256, 2 ** (count.bit_length() - (1 if count <= 8192 else 3)))
    return max(1, -(-count // step)) * step


MOST_PADDED = 2**18  # rows; a longer table's copy would cost more than its own program


def room_for(count: int) -> int:
    """The length to which a table of `count` rows is padded, so that nearby sizes share a program.

    Round numbers lie a little below these lengths, which double up to 2,688 and then grow by 26%.
    """
    if count > MOST_PADDED:
        return count
    steps = 1 if count <= 2688 else 3
    return 32 * math.ceil(10.5 * 2 ** (max(math.ceil(steps * math.log2(count / 336)), 0) / steps))


# --------------------------------------------------------------------------------------------------
# XLA's options for each compilation: how much effort it spends, and what suits a CPU.

Effort = Literal["full", "quick", "light", "haste"]
XlaOptions = dict[str, object]

# Threads work best on whole replications, so XLA's own splitting of small loops only adds
# waits. Its tree reductions and library calls double the time of sums over a few thousand rows.
# The last pass named here would drop the barriers of `arithmetic.stored` before they act.
FULL: XlaOptions = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": (
        "cpu-parallel-task-assigner,tree_reduction_rewriter,cse_barrier_expander"
    ),
    "xla_cpu_experimental_xnn_fusion_type": "",
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# Where XLA still has its older emitters, they compile in half the time but vectorise less.
QUICK: XlaOptions = FULL | {"xla_cpu_use_fusion_emitters": False}
# This takes a fifth off again. It suits a program of many short loops.
LIGHT: XlaOptions = QUICK | {"xla_backend_optimization_level": 1}
# Unoptimised code compiles in half the time again, and runs about ten times slower.
HASTE: XlaOptions = QUICK | {"xla_backend_optimization_level": 0}


@cache
def _known(*options: tuple[str, object]) -> bool:
    """Whether this release of XLA accepts all of these options."""
    try:
        jax.jit(lambda: 0, compiler_options=dict(options))()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(effort: Effort) -> XlaOptions:
    """The CPU options that this release of XLA knows."""
    if jax.default_backend() != "cpu":
        return {}
    wanted = {"full": FULL, "quick": QUICK, "light": LIGHT, "haste": HASTE}[effort]
    return wanted if _known(*wanted.items()) else dict(filter(_known, wanted.items()))


# --------------------------------------------------------------------------------------------------
# The settings under which a user's code is traced and run, each for the length of one call.

_ERA = jax.make_user_context()  # JAX reuses no trace that it made under another value of this
_CALLBACKS: ContextVar[list[bool] | None] = ContextVar("callbacks", default=None)
_FOR_ANY_DEVICE = ContextVar("for_any_device", default=False)


@contextmanager
def traces_of(era: Hashable) -> Iterator[None]:
    """Reuse only the traces made in this era. None is the era of all other JAX code.

    JAX remembers what is passed to `jit`, `cond` or `scan`, with the globals that it read.
    """
    with _ERA(era), jax.disable_jit(False):
        yield


@contextmanager
def for_any_device() -> Iterator[None]:
    """Trace code that may run in a batch, or be lowered for an accelerator."""
    token = _FOR_ANY_DEVICE.set(True)
    try:
        yield
    finally:
        _FOR_ANY_DEVICE.reset(token)


def is_for_one_core() -> bool:
    """Whether the code that is being traced will run by itself on a CPU."""
    return not _FOR_ANY_DEVICE.get() and jax.default_backend() == "cpu"


@contextmanager
def noting_callbacks() -> Iterator[list[bool]]:
    """A list that grows whenever a user's function with a callback is traced."""
    noted: list[bool] = []
    token = _CALLBACKS.set(noted)
    try:
        yield noted
    finally:
        _CALLBACKS.reset(token)


def note_callback() -> None:
    """Tell the enclosing `noting_callbacks`, if there is one, that a callback was traced."""
    if (noted := _CALLBACKS.get()) is not None:
        noted.append(True)


class _DoublesInEveryThread:
    """Turns float64 on for the whole process, until the last caller has left.

    `jax.enable_x64` holds in one thread. A callback runs in one of XLA's, where JAX would round
    its arguments and results to float32.
    """

    def __init__(self) -> None:
        self._lock, self._callers, self._before = threading.Lock(), 0, False

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                with ThreadPoolExecutor(1) as outside:  # of this thread's own setting
                    self._before = outside.submit(jax.config.read, "jax_enable_x64").result()
                jax.config.update("jax_enable_x64", True)
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                jax.config.update("jax_enable_x64", self._before)


doubles_in_every_thread = _DoublesInEveryThread()


# --------------------------------------------------------------------------------------------------
# Functions compiled with our options, in a bounded cache.

Tree = TypeVar("Tree")
Static = tuple[tuple[str, Hashable], ...]
# Its arrays are JAX's inside and NumPy's outside, so one signature cannot describe both.
Function = Callable[..., Any]

HASTE_UP_TO = 2**17  # numbers in the arguments; about there, the slower run costs what was saved
MOST_PROGRAMS = 64  # in memory; a fit uses up to four, and a study about a dozen
# Linux allows a process about 65,000 memory mappings, and XLA aborts if it gets no more. A large
# simulation's program takes a few thousand.
SPARE_MAPPINGS = 20_000
_COMPILING = threading.RLock()


class Kind(NamedTuple):
    """What a compiled program depends on of one array."""

    shape: tuple[int, ...]
    dtype: np.dtype
    sharding: Sharding | None


class Signature(NamedTuple):
    """All that a program depends on of its arrays, and of JAX's settings."""

    structure: PyTreeDef
    kinds: tuple[Kind, ...]
    precision: object  # of a Python float
    random_bits: object  # this setting changes `jax.random`'s numbers, but no function's digest

    def arrays(self) -> dict[str, object]:
        shapes = (jax.ShapeDtypeStruct(k.shape, k.dtype, sharding=k.sharding) for k in self.kinds)
        return self.structure.unflatten(shapes)


class Executable(NamedTuple):
    """Compiled code, to be called with keyword arguments."""

    ready: Callable[[], Compiled]  # waits, if it is still being compiled
    results: Any  # their shapes
    calls_back: bool = False  # into a user's Python code

    @property
    def compiled(self) -> Compiled:
        return self.ready()

    def __call__(self, **arrays: object) -> Any:
        with jax.disable_jit(False):  # a user's setting for debugging, which JAX would refuse
            if not self.calls_back:
                return self.compiled(**arrays)
            with doubles_in_every_thread:
                return jax.block_until_ready(self.compiled(**arrays))


def on_host(arrays: Tree) -> Tree:
    """A pytree's arrays as NumPy's, once they are ready."""
    return jax.tree.map(np.asarray, arrays)


def compiled(
    *static: str, runs_long: bool = False, wait: bool = True
) -> Callable[[Function], Function]:
    """Like `jax.jit` with these static arguments, but returning NumPy arrays.

    Without `wait` it returns at once, and `on_host` then waits for the result.
    """

    def decorate(function: Function) -> Function:
        names = list(inspect.signature(function).parameters)

        @wraps(function)
        def call(*args: object, **kwargs: object) -> object:
            arrays = dict(zip(names, args, strict=False)) | kwargs
            fixed = tuple((name, arrays.pop(name)) for name in static if name in arrays)
            result = program(function, fixed, effort_for(arrays, runs_long), arrays)(**arrays)
            return on_host(result) if wait else result

        return call

    return decorate


def effort_for(arrays: object, runs_long: bool = False) -> Effort:
    """How hard to compile for these arguments. A process that does one small job is in haste."""
    if CURRENT.get() and sum(map(np.size, jax.tree.leaves(arrays))) <= HASTE_UP_TO:
        return "haste"
    return "full" if runs_long else "quick"


def program(
    function: Function, static: Static, effort: Effort, arrays: dict[str, object], wait: bool = True
) -> Executable:
    """The function with its static arguments, compiled for keyword arguments like `arrays`.

    Without `wait`, XLA may still be compiling it, while the caller traces the next one.
    """
    leaves, structure = jax.tree.flatten(arrays)
    signature = Signature(
        structure,
        tuple(map(_kind, leaves)),
        precision=jax.dtypes.canonicalize_dtype(float),
        random_bits=getattr(jax.config, "jax_threefry_partitionable", None),
    )
    run = CURRENT.get()
    with _COMPILING:  # threads that want the same program wait for one compilation
        return _kept(function, static, effort, signature, run and run.cache, wait or bool(run))


def forget_programs() -> None:
    """Drop every compiled program from memory."""
    _kept.cache_clear()


def _kind(leaf: jax.Array | jax.ShapeDtypeStruct | np.ndarray | float) -> Kind:
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return Kind(leaf.shape, leaf.dtype, None)
    if isinstance(leaf, jax.Array):
        is_spread = isinstance(leaf.sharding, NamedSharding)
        return Kind(leaf.shape, leaf.dtype, leaf.sharding if is_spread else None)
    array = np.asarray(leaf)
    return Kind(array.shape, array.dtype, None)


def lowered(
    function: Function, static: Static, effort: Effort, arrays: dict[str, object]
) -> Lowered:
    """The function traced afresh and lowered, with the compiler's options for this effort.

    JAX's own caches hold the new function weakly, so its program goes when our cache drops it.
    """
    with traces_of(object()):  # a user's derivative rules, too, read their present globals
        options = compiler_options(effort)
        return jax.jit(partial(function, **dict(static)), compiler_options=options).lower(**arrays)


def _free_mappings() -> float:
    """How many more memory mappings the system allows this process, if it sets a limit."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return limit - Path("/proc/self/maps").read_bytes().count(b"\n")
    except (OSError, ValueError):
        return np.inf


@lru_cache(maxsize=MOST_PROGRAMS)
def _kept(
    function: Function,
    static: Static,
    effort: Effort,
    signature: Signature,
    folder: Path | None,
    wait: bool,
) -> Executable:
    """The program from memory or the folder; or else compiled, and kept in both.

    A user's loss is known by its digest. A function of many rows has no description, as only
    tracing shows which lengths it gets.
    """
    if _free_mappings() < SPARE_MAPPINGS:
        forget_programs()
    description = None
    if folder is not None and can_store():
        with suppress(UnknownCodeError):
            description = described((function, static, effort, str(signature)))
    if folder and description and (found := ProgramStore(folder).load(description)):
        return Executable(lambda: found, found.out_info)
    with step("compiling"), noting_callbacks() as callbacks:
        source = lowered(function, static, effort, signature.arrays())
        if not wait:
            return Executable(_in_background(source).result, source.out_info, bool(callbacks))
        made = source.compile()
    # A call back into Python is an address in this process.
    if folder and description and "callback" not in source.as_text():
        ProgramStore(folder).save(description, made)
    return Executable(lambda: made, source.out_info, bool(callbacks))


def _in_background(source: Lowered) -> Future[Compiled]:
    is_wide = jax.dtypes.canonicalize_dtype(float) == np.float64

    def compile_it() -> Compiled:
        with jax.enable_x64(is_wide):  # the setting is each thread's own
            return source.compile()

    thread = ThreadPoolExecutor(1)
    try:
        return thread.submit(compile_it)
    finally:
        thread.shutdown(wait=False)
