"""How many labels are needed."""

from .api import plan

__all__ = ["plan"]
