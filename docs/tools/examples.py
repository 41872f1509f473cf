"""Run the examples of the pages that are named, and paste in what they print.

A page's `python` blocks run as one program. A `text` block shows what they have printed since the
last such block. In a `console` block, each `$ mwptd` command is run, and is followed by its output.
"""

import io
import re
import shlex
import sys
import tempfile
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path

from mwptd_jax import cli

BLOCK = re.compile(r"```(python|text|console)\n(.*?)```", re.DOTALL)
COMMAND = re.compile(r"^\$ (?:.*\\\n)*.*\n", re.MULTILINE)


def output_of(command: str) -> str:
    words = shlex.split(command.replace("\\\n", ""), comments=True)
    with redirect_stdout(io.StringIO()) as output, redirect_stderr(output):
        code = cli.main([*words[2:], "--no-cache"])
    if words[:2] != ["$", "mwptd"] or code:
        raise RuntimeError(f"This failed:\n{command}{output.getvalue()}")
    return output.getvalue()


def run(page: str) -> tuple[str, str]:
    """The page with today's outputs in it, and all that its Python printed."""
    names, printed, shown = {}, io.StringIO(), 0

    def refreshed(block: re.Match[str]) -> str:
        nonlocal shown
        language, body = block.groups()
        if language == "python":
            with redirect_stdout(printed):
                exec(body, names)
            return block[0]
        if language == "text":
            body, shown = printed.getvalue()[shown:], printed.tell()
        else:
            body = "".join(command + output_of(command) for command in COMMAND.findall(body))
        return f"```{language}\n{re.sub(r'(?m) +$', '', body)}```"

    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        return BLOCK.sub(refreshed, page), printed.getvalue()


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        path.write_text(run(path.read_text(encoding="utf-8"))[0], encoding="utf-8")
