"""A real labelling study. `StudyLabels` is the part that needs no model, and loads no JAX."""

from typing import TYPE_CHECKING, Any

from .labels import StudyLabels
from .status import StudyStatus

if TYPE_CHECKING:
    from .api import Study

Logbook = StudyLabels  # its first name

__all__ = ["Logbook", "Study", "StudyLabels", "StudyStatus"]


def __getattr__(name: str) -> Any:
    if name == "Study":
        from .api import Study

        return Study
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
