"""A labelling study in waves.

`StudyLabels` is all that needs no model, and loads no JAX. `Study` adds drawing and fitting. They
hand the work to a `StudyState`, which reads the file, a `Recorder` and a `Fitter`.
"""

from typing import TYPE_CHECKING

from .labels import StudyLabels
from .status import StudyStatus

if TYPE_CHECKING:
    from .api import Study

Logbook = StudyLabels  # an alias: its former name

__all__ = ["Logbook", "Study", "StudyLabels", "StudyStatus"]


def __getattr__(name: str) -> "type[Study]":
    if name == "Study":
        from .api import Study

        return Study
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
