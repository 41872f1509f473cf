"""The forms that an option's value can take, and what repeating an option means."""

import json
import runpy
import sys
import traceback
from argparse import Action, ArgumentParser, ArgumentTypeError, Namespace, _ActionsContainer
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import TypeVar

from ...errors import InputError, MwptdError, unknown_name

# --------------------------------------------------------------------------------------------------
# An option that is given twice adds up, or is refused. It never drops a value in silence.

Value = TypeVar("Value")


class StoreOnce(Action):
    """Stores an option's value and refuses a different second one, which argparse would keep."""

    advice = "Give it once"

    def __call__(
        self, parser: ArgumentParser, given: Namespace, value: object, flag: str | None = None
    ) -> None:
        stored = vars(given).setdefault("_stored", set())  # a value may equal the default
        if self.dest in stored and (first := getattr(given, self.dest)) != value:
            parser.error(
                f"{flag} takes one value, but was given {first!r} and {value!r}. {self.advice}"
            )
        stored.add(self.dest)
        setattr(given, self.dest, value)


def refuse_repeats(parser: ArgumentParser) -> None:
    """Make `StoreOnce` the action of every option that is added from now on and names no other."""
    for name in (None, "store"):
        parser.register("action", name, StoreOnce)


def by_name(flag: str, pairs: Iterable[tuple[str, Value]]) -> dict[str, Value]:
    """The NAME=VALUE pairs of an option that adds up, unless two of them contradict."""
    values: dict[str, Value] = {}
    for name, value in pairs:
        if values.setdefault(name, value) != value:
            raise InputError(f"{flag} names {name!r} twice, with different values. Give it once.")
    return values


# --------------------------------------------------------------------------------------------------
# Lists of columns, pairs, numbers, and objects in Python files.


def add_repeated(group: _ActionsContainer, flag: str, text: str) -> None:
    """Add an option that names one column each time that it is given."""
    group.add_argument(flag, action="append", default=[], metavar="COLUMN", help=text)


def pair(text: str) -> tuple[str, str]:
    """Parse NAME=VALUE."""
    name, _, value = (part.strip() for part in text.partition("="))
    if not name or not value:
        raise ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name, value


def share(text: str) -> float:
    """Parse a number strictly between 0 and 1."""
    if not 0 < float(text) < 1:
        raise ArgumentTypeError(f"{text} is not between 0 and 1")
    return float(text)


def numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a list of numbers such as 400,300") from None


def named_numbers(text: str) -> object:
    """Parse numbers by name, written as `a=1,b=-1` or as JSON."""
    try:
        if text.lstrip().startswith(("{", "[")):
            return json.loads(text, object_pairs_hook=partial(by_name, text))
        return by_name(text, ((name, float(value)) for name, value in map(pair, text.split(","))))
    except InputError as error:
        raise ArgumentTypeError(str(error).removesuffix(".")) from None
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is neither like a=1,b=-1 nor JSON") from None


def from_python_file(reference: str) -> tuple[object, dict[str, object]]:
    """Run the file of `file.py:name`. Returns that object, and everything the file defines."""
    file, _, name = reference.rpartition(":")
    if not file or not name.isidentifier():
        raise InputError(f"Name a Python object as FILE.py:NAME, not {reference!r}.")
    if not Path(file).is_file():
        raise InputError(f"There is no file {file}.")
    folder = str(Path(file).resolve().parent)
    if folder not in sys.path:
        sys.path.append(folder)  # like a script, it may import its neighbours
    try:
        defined = runpy.run_path(file, run_name="mwptd_user_code")
    except Exception as error:
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
        kind = "" if isinstance(error, MwptdError) else f"{type(error).__name__}: "
        raise InputError(
            f"{file}{f', line {lines[-1]}' if lines else ''}: {kind}{error}"
        ) from error
    if name not in defined:
        raise unknown_name(f"name in {file}:", name, (n for n in defined if not n.startswith("_")))
    return defined[name], defined
