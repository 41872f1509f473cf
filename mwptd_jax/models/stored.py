"""Built-in models by the names under which a study stores them."""

from collections.abc import Mapping
from typing import Any

from .builtin import FormulaModel
from .survival import CoxModel


def from_spec(spec: Mapping[str, Any]) -> FormulaModel:
    """The inverse of a built-in model's `spec`."""
    return (CoxModel if spec["family"] == "cox" else FormulaModel)(**spec)
