"""The documented home of `check_formula`."""

from .formulas.safety import check_formula

__all__ = ["check_formula"]
