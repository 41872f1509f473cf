"""The public import path of `check_formula`, which is defined in `formulas.safety`."""

from .formulas.safety import check_formula

__all__ = ["check_formula"]
