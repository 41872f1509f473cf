"""Frames of any library to checked arrays."""

from .conversion import Column
from .frames import Table, missing
from .views import Roles, Views, split

__all__ = ["Column", "Roles", "Table", "Views", "missing", "split"]
