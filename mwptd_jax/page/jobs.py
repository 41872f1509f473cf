"""Draw each wave and write the report as they fall due, by running the command."""

import json
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import MwptdError
from .desk import Desk

LOOK_SECONDS, RETRY_SECONDS = 1.0, 20.0


class Result(NamedTuple):
    """A finished study's report, and the state of the study that it is of."""

    mark: tuple[int, int]
    data: dict[str, Any]  # as `mwptd report --json` prints it
    page: str


class Jobs(threading.Thread):
    """Watches a study, and runs what is due in another process, where compiling holds up no answer.

    Args:
        desk: The study.
        options: The command's flags that name the study's Python code, if it has any.
        tell: Gets a line for the terminal at each turn of events.
    """

    def __init__(self, desk: Desk, options: Sequence[str], tell: Callable[[str], None]) -> None:
        super().__init__(daemon=True)
        self._desk, self._options, self._tell = desk, options, tell
        self._woken, self._ended = threading.Event(), False
        self._child: subprocess.Popen[bytes] | None = None
        self._wanted: tuple[int, int] | None = None  # the state whose report was asked for
        self._result: Result | None = None
        self._failed: tuple[tuple[int, int] | None, float] = None, 0.0  # on which state, and when
        self.error: str | None = None

    def wake(self) -> None:
        """Look at the study now."""
        self._woken.set()

    def result(self) -> Result | None:
        """The report of the study as it is now, if that is ready. Asking has it written."""
        stage, mark = self._desk.stage()
        if (result := self._result) and stage == "done" and result.mark == mark:
            return result
        self._wanted = mark
        return None

    def end(self) -> None:
        """Stop, along with any command under way, which changes a study whole or not at all."""
        self._ended = True
        self.wake()
        if child := self._child:
            child.terminate()

    def run(self) -> None:
        told = None
        while not self._ended:
            mark = None
            try:
                stage, mark = self._desk.stage()
                if stage == "done" != told:
                    self._tell("Every wave is complete. Stop this with Ctrl-C when you are done.")
                told = stage
                if mark != self._failed[0] or time.monotonic() > self._failed[1] + RETRY_SECONDS:
                    self._do(stage, mark)
                    self.error = None
            except (MwptdError, OSError) as error:
                if str(error) != self.error and not self._ended:
                    self._tell(f"Error: {error}")
                self.error, self._failed = str(error), (mark, time.monotonic())
            self._woken.wait(LOOK_SECONDS)
            self._woken.clear()

    def _do(self, stage: str, mark: tuple[int, int]) -> None:
        if stage == "drawing":
            data = self._command("next", "--no-sheet")
            for warning in data.get("warnings", ()):
                self._tell(f"Warning: {warning}")
            if not data["done"]:
                self._tell(f"Wave {data['wave']} has {data['rows']:,} rows to label.")
        elif stage == "done" and self._wanted == mark and not self.result():
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "report.html")
                data = self._command("report", "--html", str(path))
                self._result = Result(mark, data, path.read_text(encoding="utf-8"))

    def _command(self, name: str, *flags: str) -> dict[str, Any]:
        # With -P, a file such as random.py in the working folder is not imported.
        words = [
            sys.executable,
            "-P",
            "-m",
            "mwptd_jax",
            name,
            str(self._desk.study.path),
            "--json",
        ]
        pipe = subprocess.PIPE
        with subprocess.Popen(
            [*words, *flags, *self._options], stdin=subprocess.DEVNULL, stdout=pipe, stderr=pipe
        ) as self._child:
            output, errors = (text.decode(errors="replace") for text in self._child.communicate())
        try:
            # A user's own code may print before the result, which begins a line.
            data = json.loads(output[output.rfind("\n{") + 1 :])
        except ValueError:
            data = {"error": f"mwptd {name} ended early. {errors[-300:]}"}
        if "error" in data:
            raise MwptdError(data["error"])
        return data
