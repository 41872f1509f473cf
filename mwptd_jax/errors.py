"""The package's errors and warnings, and helpers that word them."""

import difflib
import sys
import warnings
from collections.abc import Iterable
from itertools import islice
from types import FrameType

SEVERAL_CLUSTERINGS = (
    "Two-way clustering is not available, as a cluster is the unit that is drawn and labelled. "
    "Name one column: the coarser if one lies within the other, or else the one whose rows are "
    "labelled together, with the other as a term of the formula, as in y ~ x + C(year)."
)


class MwptdError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(MwptdError, ValueError):
    """The data, the model or an option cannot be used as given."""


class FitError(InputError):
    """The loss has no unique minimum on these data, or the solver did not reach it."""


class MwptdWarning(UserWarning):
    """A result was produced, but it needs care."""


def warn(message: str) -> None:
    """Issue a `MwptdWarning` that points at the first caller outside this package."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("mwptd_jax", "contextlib")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, MwptdWarning, stacklevel=level)


def listed(items: Iterable[object], most: int = 5) -> str:
    """The first few items, for a message."""
    first = [str(item) for item in islice(items, most + 1)]
    return ", ".join(first[:most]) + (", ..." if len(first) > most else "")


def counted(count: int, noun: str) -> str:
    """The number and its noun, as in "1 row" or "2,000 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def unknown_name(kind: str, name: object, known: Iterable[object]) -> InputError:
    """An error for a misspelt name that offers the nearest ones."""
    names = [str(option) for option in known]
    nearest = difflib.get_close_matches(str(name), names, n=3, cutoff=0.5)
    if nearest:
        hint = f"Did you mean {' or '.join(map(repr, nearest))}?"
    else:
        hint = f"The choices are: {listed(names, 12)}."
    return InputError(f"Unknown {kind} {name!r}. {hint}")
