"""What to estimate: custom losses, and built-in ones with formulas."""

from .base import BaseModel, Encoded
from .battles import bradley_terry
from .builtin import FormulaModel, huber, logit, mean, mnlogit, ols, poisson, quantile, quantreg
from .custom import Model
from .metrics import classification
from .ordinal import ologit
from .ranking import auc
from .survival import cox

__all__ = [
    "BaseModel",
    "Encoded",
    "FormulaModel",
    "Model",
    "auc",
    "bradley_terry",
    "classification",
    "cox",
    "huber",
    "logit",
    "mean",
    "mnlogit",
    "ologit",
    "ols",
    "poisson",
    "quantile",
    "quantreg",
]
