"""The setting of a process that does one job and ends, as the command does.

Compiling is then most of the wait, so code is compiled in haste and kept for the next process.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

WORKING = "working"


class OneRun(NamedTuple):
    """Where a process that does one job keeps compiled code, and how it shows progress."""

    cache: Path | None  # the folder for compiled code
    announce: Callable[[str], None]  # gets a few words on each long step as it begins


CURRENT: ContextVar[OneRun | None] = ContextVar("one_run", default=None)


@contextmanager
def within(run: OneRun | None) -> Iterator[None]:
    """Make `run` the current one for the length of the block."""
    token = CURRENT.set(run)
    try:
        yield
    finally:
        CURRENT.reset(token)


@contextmanager
def step(words: str) -> Iterator[None]:
    """Announce the block as a long step, if a `OneRun` is current."""
    announce = run.announce if (run := CURRENT.get()) else lambda words: None
    announce(words)
    try:
        yield
    finally:
        announce(WORKING)
