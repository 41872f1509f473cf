"""A labelling study in waves.

`Study` is built in layers: `StudyProgress` counts, stops and extends; `StudyLabels` takes labels in
and gives the record out; `StudyFits` estimates; and `StudyFigures` draws. The first two need no
model and load no JAX.
"""

from typing import TYPE_CHECKING

from .labels import StudyLabels
from .status import StudyStatus

if TYPE_CHECKING:
    from .api import Study

Logbook = StudyLabels  # its first name

__all__ = ["Logbook", "Study", "StudyLabels", "StudyStatus"]


def __getattr__(name: str) -> "type[Study]":
    if name == "Study":
        from .api import Study

        return Study
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
