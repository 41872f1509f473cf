"""The settings under which a user's code is traced and run, each for the length of one call."""

import threading
from collections.abc import Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar

import jax

_ERA = jax.make_user_context()  # JAX reuses no trace that it made under another value of this
_CALLBACKS: ContextVar[list[bool] | None] = ContextVar("callbacks", default=None)


@contextmanager
def traces_of(era: Hashable) -> Iterator[None]:
    """Reuse only the traces made in this era. None is the era of all other JAX code.

    JAX remembers what is passed to `jit`, `cond` or `scan`, with the globals that it read.
    """
    with _ERA(era), jax.disable_jit(False):
        yield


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
