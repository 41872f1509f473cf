"""What makes the wait for a command shorter, and shows it on a terminal."""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..one_run import WORKING, OneRun, within

CACHE_VARIABLE = "MWPTD_CACHE"
TURNED_OFF = ("", "0", "off", "no", "false")
SILENT_SECONDS, TICK_SECONDS = 1.5, 0.25


def cache_folder() -> Path | None:
    """Where compiled code is kept, unless that is turned off or the user has no home."""
    if (chosen := os.environ.get(CACHE_VARIABLE)) is not None:
        return None if chosen.lower() in TURNED_OFF else Path(os.path.expanduser(chosen))
    base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    folder = Path(base if os.path.isabs(base) else os.path.expanduser(usual)) / "mwptd"
    return folder if folder.is_absolute() else None


class _Progress:
    """One line on standard error, with the step under way and the time so far."""

    def __init__(self) -> None:
        self.step, self.ended = WORKING, threading.Event()

    def announce(self, step: str) -> None:
        self.step = step

    def show(self) -> None:
        start, line = time.monotonic(), ""
        while not self.ended.wait(TICK_SECONDS if line else SILENT_SECONDS):
            line = f"mwptd: {self.step} ({time.monotonic() - start:.0f} s)".ljust(len(line))
            print(f"\r{line}", end="", file=sys.stderr, flush=True)
        if line:
            print(f"\r{' ' * len(line)}\r", end="", file=sys.stderr, flush=True)


@contextmanager
def one_run(*, use_cache: bool, show_progress: bool) -> Iterator[None]:
    """Run the block with the cache of compiled code and, on a terminal, a line of progress."""
    progress = _Progress()
    thread = threading.Thread(target=progress.show, daemon=True)
    if show_progress := show_progress and sys.stderr.isatty():
        thread.start()
    try:
        with within(OneRun(cache_folder() if use_cache else None, progress.announce)):
            yield
    finally:
        progress.ended.set()
        if show_progress:
            thread.join()
