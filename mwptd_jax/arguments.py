"""The arguments that several public functions share: their types, and simple checks."""

import os
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, Literal, Protocol, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError


class DataFrame(Protocol):
    """A pandas or polars frame, or an Arrow table."""

    @property
    def columns(self) -> object: ...


class Estimator(Protocol):
    """A regressor or a classifier in the style of scikit-learn."""

    def fit(self, features: np.ndarray, values: np.ndarray, /) -> object:
        """Learn from one row of features for each value."""

    def predict(self, features: np.ndarray, /) -> ArrayLike:
        """One value for each row of features."""


Data: TypeAlias = DataFrame | Mapping[str, ArrayLike]
Proxies: TypeAlias = Mapping[str, str | Sequence[str]]  # each gold column's proxy, or several
PerRow: TypeAlias = str | ArrayLike  # a column's name, or one value a row
Tuning: TypeAlias = Literal["diagonal", "full", "identity", "zero"] | ArrayLike  # or the matrix Ω
# A parameter's name, a contrast's weights by name, or a JAX function of the parameters.
Target: TypeAlias = str | Mapping[str, float] | Callable[..., object]
FilePath: TypeAlias = str | os.PathLike[str]


# --------------------------------------------------------------------------------------------------
# Checks of simple arguments.


def _is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, Real) and not isinstance(value, bool)


def is_estimator(value: object) -> TypeGuard[Estimator]:
    return hasattr(value, "fit") and hasattr(value, "predict")


def whole_number(value: object, what: str, least: int) -> int:
    """The value as an int, if it is whole and `least` or more. `what` names it in the error."""
    if not _is_number(value) or value % 1 != 0 or value < least:
        raise InputError(f"{what} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def between(value: object, what: str, low: float = 0.0, high: float = 1.0) -> float:
    """The value as a float, if it lies strictly between `low` and `high`."""
    if not _is_number(value) or not low < float(value) < high:
        limits = f"above {low:g}" if high == float("inf") else f"between {low:g} and {high:g}"
        raise InputError(f"{what} must be a number {limits}, not {value!r}.")
    return float(value)


def checked_seed(seed: object) -> int:
    if (number := whole_number(seed, "seed", 0)) >= 2**63:
        raise InputError("seed must be below 2**63.")
    return number


def checked_learner(learner: object) -> Estimator | None:
    if isinstance(learner, type):
        raise InputError(f"learner must be an instance: write {learner.__name__}().")
    if learner is not None and not is_estimator(learner):
        raise InputError("A learner needs fit(X, y) and predict(X) methods.")
    return learner


def noise_of_mean(weights: Any) -> Any:
    """The relative noise in the mean of some weights, which are NumPy's or JAX's."""
    xp = weights.__array_namespace__()
    return xp.sqrt(xp.mean(weights**2) / len(weights)) / xp.maximum(weights.mean(), 1)


def is_off_scale(weights: Any) -> Any:
    """Whether weights that should average 1 are surely off by a factor."""
    mean = weights.mean()
    return (abs(mean - 1) > 6 * noise_of_mean(weights)) & ~((mean > 0.6) & (mean < 1.6))
