"""The `mwptd` command. Modules here import pandas and JAX only inside the functions that run."""

import argparse
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from .. import __version__
from ..errors import InputError, MwptdError, MwptdWarning
from ..messages import in_command_words
from .commands import COMMANDS
from .output import BAD_INPUT, FAILED, INTERRUPTED, Reply, as_json, inert
from .waiting import one_run

COLLECTED_AFTER = 1_000_000  # new objects, where Python's default is a few hundred
_EPILOG = """\
a study, start to finish:
  mwptd init s.mwptd data.csv --id id --formula "y ~ x + z" --proxy z=z_pred --budget 1000
  mwptd label s.mwptd                 # in a browser; or, for each wave:
  mwptd next s.mwptd -o wave1.csv     #   fill in the sheet, then
  mwptd record s.mwptd wave1.csv
  mwptd report s.mwptd

exit codes: 0 success; 1 failure, such as a locked study or a file that cannot be written;
  2 bad input; 3 no wave left to draw; 4 a requirement is shown false; 5 one is undecided
"""


class _Parser(argparse.ArgumentParser):
    """A parser that raises `InputError` on bad arguments, where argparse would exit."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="mwptd",
        description="Choose which rows to label, and get valid intervals from few labels.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"mwptd {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, module in COMMANDS.items():
        description = module.__doc__ or ""
        command = commands.add_parser(
            name,
            help=description.partition("\n")[0],
            description=description,
            epilog=f"examples:\n{module.EXAMPLES}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        command.add_argument("--json", action="store_true", help="print the result as JSON")
        command.add_argument("--no-cache", action="store_true", help="keep no compiled code")
        module.configure(command)
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    with warnings.catch_warnings(record=True) as caught, in_command_words():
        warnings.simplefilter("always", MwptdWarning)
        outcome = _outcome(words)
    cautions = list(dict.fromkeys(str(warning.message) for warning in caught))
    is_json, data = "--json" in words, outcome.data
    for caution in cautions:
        if is_json or caution not in data.get("warnings", ()):  # the text repeats those
            print(f"mwptd: warning: {inert(caution)}", file=sys.stderr)
    if "error" in data:
        print(f"mwptd: error: {inert(data['error'])}", file=sys.stderr)
    if cautions:
        data = data | {"warnings": list(dict.fromkeys([*data.get("warnings", ()), *cautions]))}
    text = as_json(data) if is_json else outcome.text
    is_redirected_file = outcome.is_file and not sys.stdout.isatty()
    return _print(text if is_json or is_redirected_file else inert(text)) or outcome.code


def run_as_process() -> NoReturn:
    """Run the command as all that this process does."""
    # Imports and tracing make millions of objects that last, and little garbage among them.
    gc.set_threshold(COLLECTED_AFTER)
    code = main()
    gc.freeze()  # or Python would search them all once more as it exits
    sys.exit(code)


def _outcome(words: list[str]) -> Reply:
    """Parse the arguments and run their subcommand. An expected failure becomes a reply too."""

    def failure(message: str, code: int) -> Reply:
        return Reply("", {"error": message}, code)

    try:
        arguments = build_parser().parse_args(words)
        # These show their progress in their own way.
        is_silent = any(arguments.run is COMMANDS[n].run for n in ("simulate", "demo", "label"))
        with one_run(use_cache=not arguments.no_cache, show_progress=not is_silent):
            return arguments.run(arguments)
    except MwptdError as error:
        is_bad_input = isinstance(error, InputError) and not _is_failed_write(error)
        return failure(str(error), BAD_INPUT if is_bad_input else FAILED)
    except OSError as error:
        return failure(str(error), FAILED)
    except MemoryError:
        return failure("There is not enough memory.", FAILED)
    except KeyboardInterrupt:
        return failure("Interrupted. A study keeps each change whole or not at all.", INTERRUPTED)


def _is_failed_write(error: BaseException | None) -> bool:
    """Whether the system refused a write, which the library reports as bad input."""
    while error is not None and not isinstance(error, OSError):
        error = error.__cause__
    if error is None:
        return False
    from ..files.writing import WriteFailure

    return isinstance(error, WriteFailure)


def _print(text: str) -> int:
    """Print to standard output. Returns 0, or the exit code for a failure to print."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A redirected export is data, which the locale's encoding would mangle.
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    try:
        if text:
            print(text, flush=True)
    except OSError as error:
        # Python would try to flush again as it exits, and print a traceback.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            print(f"mwptd: error: Cannot print the result: {error.strerror}.", file=sys.stderr)
        return FAILED
    return 0
