"""Built-in models by the names under which a study stores them."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

from ..catalogue import formula_of
from ..errors import InputError
from ..formulas.safety import check_formula
from .base import BaseModel
from .battles import BradleyTerry
from .builtin import FormulaModel
from .metrics import Classification
from .ordinal import OrdinalModel
from .ranking import Auc
from .survival import CoxModel

_WITH_FORMULA: dict[str, Callable[..., BaseModel]] = {"cox": CoxModel, "ologit": OrdinalModel}
_OF_COLUMNS: dict[str, Callable[..., BaseModel]] = {
    "classification": Classification,
    "auc": Auc,
    "bradley_terry": BradleyTerry,
}


def check_spec(spec: Mapping[str, Any], text_columns: Collection[str]) -> None:
    """Refuse a model that a study must not evaluate. All but its formula is names of columns."""
    if formula := formula_of(spec):
        check_formula(formula, text_columns=text_columns)


def from_spec(spec: Mapping[str, Any]) -> BaseModel:
    """The inverse of a built-in model's `spec`."""
    family = spec["family"]
    try:
        if family in _OF_COLUMNS:
            return _OF_COLUMNS[family](**{k: v for k, v in spec.items() if k != "family"})
        return _WITH_FORMULA.get(family, FormulaModel)(**spec)
    except TypeError:
        raise InputError(
            f"This version of the package knows no model {dict(spec)!r:.200}."
        ) from None
