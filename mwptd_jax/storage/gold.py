"""What a gold column may hold, and when two labels are the same."""

import numbers
from dataclasses import asdict, dataclass
from decimal import Decimal
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from ..errors import InputError, listed
from ..files.numbers import parse_numbers, parse_truths

Vector: TypeAlias = "list[float] | list[Vector]"
LabelValue: TypeAlias = "str | float | Vector"
Label: TypeAlias = dict[str, LabelValue]  # by gold column
Kind: TypeAlias = Literal["number", "text"]

# A spreadsheet rounds or cuts a number to 15 significant digits.
_SPREADSHEET_ERROR = 1.1e-14


@dataclass(frozen=True)
class Gold:
    """A gold column: numbers, arrays of numbers with this `shape`, or text.

    With `levels`, any other value is refused, which catches a mistyped category.

    Attributes:
        ordered: The order of `levels`, or else of `seen`, is that of the categories.
        seen: Values that the column held in the data, where they were few.
        unrestricted: Labels need not be yes or no, even if the proxy is.
    """

    name: str
    kind: Kind = "number"
    shape: tuple[int, ...] = ()
    levels: tuple[str | float, ...] | None = None
    ordered: bool = False
    seen: tuple[str | float, ...] = ()
    unrestricted: bool = False

    def __post_init__(self) -> None:
        if self.kind not in ("number", "text"):
            raise InputError(f"A gold column's kind is 'number' or 'text', not {self.kind!r}.")
        if self.shape and (self.kind == "text" or self.levels is not None):
            raise InputError(f"The vector {self.name!r} can hold only numbers, without levels.")
        object.__setattr__(self, "shape", tuple(self.shape))
        object.__setattr__(self, "seen", tuple(self.seen))
        if self.levels is not None:
            object.__setattr__(self, "levels", tuple(self.levels))

    @classmethod
    def like(cls, name: str, proxy: pd.Series) -> "Gold":
        """A gold column of the same kind and shape as its proxy."""
        first = next(iter(proxy.dropna()), 0.0)
        return cls(name, "text") if isinstance(first, str) else cls(name, shape=np.shape(first))

    def document(self) -> dict[str, object]:
        """The fields of format 1, whose fingerprints depend on them, and any other that is set."""
        first = ("name", "kind", "shape", "levels")
        return {key: value for key, value in asdict(self).items() if value or key in first}

    def restated(self, stored: LabelValue) -> LabelValue:
        """A stored value in this column's kind, which an amendment may have changed."""
        if isinstance(stored, str) == (self.kind == "text"):
            return stored
        if isinstance(stored, str):
            parsed = parse_truths([stored], letters=False)
            parsed = parse_numbers([stored], ".") if parsed is None else parsed
            # Any other word is one that a correction is about to replace.
            return stored if parsed is None else float(parsed[0])
        words = (level for level in self.levels or () if Gold(self.name).restated(level) == stored)
        return next(words, str(stored).removesuffix(".0"))

    def clean(self, value: object) -> "LabelValue | None":
        """The value as it is stored, or None for a blank. Raises InputError with the reason."""
        if is_blank(value):
            return None
        cleaned = self._text(value) if self.kind == "text" else self._numbers(value)
        if self.levels is not None and cleaned not in self.levels:
            raise InputError(f"is not one of {listed(map(repr, self.levels), 12)}")
        return cleaned

    def _text(self, value: object) -> str:
        if isinstance(value, str):
            return value if value in (self.levels or ()) else value.strip()
        if isinstance(value, numbers.Real) and float(value).is_integer():
            return str(value).removesuffix(".0")  # the category "3", read by pandas as a number
        raise InputError("is not text")

    def _numbers(self, value: object) -> "float | Vector | None":
        try:
            array = np.asarray(float(value) if isinstance(value, Decimal) else value)
        except (ValueError, TypeError):
            raise InputError("is not a number or a vector of numbers") from None
        if array.dtype.kind not in "biuf":
            raise InputError(
                "is text, not a number" if isinstance(value, str) else "is not numeric"
            )
        if np.isnan(array).all() and array.size:
            return None
        if array.shape != self.shape:
            raise InputError(f"has shape {array.shape}, not {self.shape}")
        if not np.isfinite(array).all():
            raise InputError("is not finite")
        return array.astype(np.float64).tolist()


def is_blank(value: object) -> bool:
    if isinstance(value, str):
        return not value.strip()
    return pd.api.types.is_scalar(value) and bool(pd.isna(value))


def label_text(value: object) -> str:
    """A value for a message: 1 rather than 1.0, and text in quotes."""
    return f"{value:.15g}" if isinstance(value, float) else f"{value!r:.60}"


def same_label(first: Label, second: Label) -> bool:
    """Whether they differ by no more than a trip through a spreadsheet explains."""
    return first == second or all(_same_value(first[name], second[name]) for name in first)


def _same_value(first: LabelValue, second: LabelValue) -> bool:
    if isinstance(first, str) or isinstance(second, str):
        return first == second
    return np.allclose(np.array(first), np.array(second), rtol=_SPREADSHEET_ERROR, atol=0)
