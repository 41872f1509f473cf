"""What to estimate: custom losses, and built-in ones with formulas."""

from .base import BaseModel, Encoded
from .builtin import (
    FormulaModel,
    huber,
    logit,
    mean,
    mnlogit,
    ols,
    poisson,
    quantile,
    quantreg,
)
from .custom import Model
from .survival import cox

__all__ = [
    "BaseModel",
    "Encoded",
    "FormulaModel",
    "Model",
    "cox",
    "huber",
    "logit",
    "mean",
    "mnlogit",
    "ols",
    "poisson",
    "quantile",
    "quantreg",
]
