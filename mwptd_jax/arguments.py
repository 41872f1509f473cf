"""The types of arguments that several public functions share."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike


class Frame(Protocol):
    """A pandas or polars frame, or an Arrow table."""

    @property
    def columns(self) -> object: ...


class Estimator(Protocol):
    """A regressor or a classifier in the style of scikit-learn."""

    def fit(self, features: np.ndarray, values: np.ndarray, /) -> object:
        """Learn from one row of features for each value."""

    def predict(self, features: np.ndarray, /) -> ArrayLike:
        """One value for each row of features."""


Data: TypeAlias = Frame | Mapping[str, ArrayLike]
Proxies: TypeAlias = Mapping[str, str | Sequence[str]]  # each gold column's proxy, or several
PerRow: TypeAlias = str | ArrayLike  # a column's name, or one value a row
Tuning: TypeAlias = Literal["diagonal", "full", "identity", "zero"] | ArrayLike  # or the matrix Ω
# A parameter's name, a contrast's weights by name, or a JAX function of the parameters.
Target: TypeAlias = str | Mapping[str, float] | Callable[..., object]
FilePath: TypeAlias = str | os.PathLike[str]
