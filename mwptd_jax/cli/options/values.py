"""The forms that an option's value can take."""

import json
import runpy
import sys
import traceback
from argparse import ArgumentTypeError, _ActionsContainer
from functools import partial
from pathlib import Path

from ...errors import InputError, MwptdError, unknown_name
from .repeats import by_name


def add_repeated(group: _ActionsContainer, flag: str, text: str) -> None:
    """An option that names one column each time that it is given."""
    group.add_argument(flag, action="append", default=[], metavar="COLUMN", help=text)


def pair(text: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not name or not value:
        raise ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name, value


def share(text: str) -> float:
    if not 0 < float(text) < 1:
        raise ArgumentTypeError(f"{text} is not between 0 and 1")
    return float(text)


def numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a list of numbers such as 400,300") from None


def named_numbers(text: str) -> object:
    """`a=1,b=-1`, or JSON."""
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
