"""A real labelling study. `Logbook` is the part that needs no model, and loads no JAX."""

from typing import TYPE_CHECKING, Any

from .logbook import Logbook
from .status import StudyStatus

if TYPE_CHECKING:
    from .api import Study

__all__ = ["Logbook", "Study", "StudyStatus"]


def __getattr__(name: str) -> Any:
    if name == "Study":
        from .api import Study

        return Study
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
