"""The sampling check: do the weighted labels resemble all units in every cheap column?"""

from .check import sampling_warnings

__all__ = ["sampling_warnings"]
