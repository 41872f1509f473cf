"""Checks of simple arguments."""

from numbers import Real
from typing import Any

from .errors import InputError


def whole_number(value: Any, what: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Real) or value % 1 != 0 or value < least:
        raise InputError(f"{what} must be a whole number, {least} or more, not {value!r}.")
    return int(value)  # type: ignore[call-overload]


def between(value: Any, what: str, low: float = 0.0, high: float = 1.0) -> float:
    """A number strictly between two others."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        limits = f"above {low:g}" if high == float("inf") else f"between {low:g} and {high:g}"
        raise InputError(f"{what} must be a number {limits}, not {value!r}.")
    return float(value)


def checked_seed(seed: Any) -> int:
    if whole_number(seed, "seed", 0) >= 2**63:
        raise InputError("seed must be below 2**63.")
    return int(seed)


def checked_learner(learner: Any) -> Any:
    if isinstance(learner, type):
        raise InputError(f"learner must be an instance: write {learner.__name__}().")
    if learner is not None and not (hasattr(learner, "fit") and hasattr(learner, "predict")):
        raise InputError("A learner needs fit(X, y) and predict(X) methods.")
    return learner
