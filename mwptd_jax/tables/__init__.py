"""Frames of any library to checked arrays."""

from .reader import Column, Table, missing
from .views import Roles, Views, split

__all__ = ["Column", "Roles", "Table", "Views", "missing", "split"]
