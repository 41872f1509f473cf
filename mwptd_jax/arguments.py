"""The types of arguments that several public functions share."""

import os
from collections.abc import Mapping, Sequence
from typing import Literal, Protocol, TypeAlias

from numpy.typing import ArrayLike


class Frame(Protocol):
    """A pandas or polars frame, or an Arrow table."""

    @property
    def columns(self) -> object: ...


Data: TypeAlias = Frame | Mapping[str, ArrayLike]
Proxies: TypeAlias = Mapping[str, str | Sequence[str]]  # each gold column's proxy, or several
PerRow: TypeAlias = str | ArrayLike  # a column's name, or one value a row
Tuning: TypeAlias = Literal["diagonal", "full", "identity", "zero"] | ArrayLike  # or the matrix Ω
FilePath: TypeAlias = str | os.PathLike[str]
