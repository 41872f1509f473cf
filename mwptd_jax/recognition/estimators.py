"""What a checkpoint knows of a regressor or a learner: its settings, and what it predicts."""

import hashlib
import inspect
import re
import sys
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arguments import Estimator
from ..preparation.estimators import unfitted
from .points import rule_arguments

DEEPEST = 8  # of objects within objects; this also ends a cycle


def settings_of(estimator: Estimator) -> str:
    """A digest of its class and settings at any depth. A function counts by its name alone."""
    return hashlib.sha256(_text(estimator, DEEPEST).encode()).hexdigest()


def _text(value: Any, depth: int) -> str:
    if value is None or isinstance(value, str | int | float):
        return str(value)
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind != "O":
        return str(value.tolist())
    if hasattr(value, "__qualname__"):  # a class or a function
        return value.__qualname__
    kind = type(value).__name__
    if depth == 0:
        return kind
    if isinstance(value, list | tuple | set | frozenset | np.ndarray):
        parts = [_text(item, depth - 1) for item in value]
        return f"[{','.join(sorted(parts) if isinstance(value, set | frozenset) else parts)}]"
    if isinstance(value, Mapping):
        settings = dict(value)
    elif hasattr(value, "get_params"):
        settings = _chosen(value, depth)
    elif hasattr(value, "fit") and hasattr(value, "__dict__"):
        settings = {k: v for k, v in vars(value).items() if "_" not in (k[0], k[-1])}
    else:
        return re.sub(r" at 0x\w+", "", repr(value))
    parts = sorted(f"{name}={_text(item, depth - 1)}" for name, item in settings.items())
    return f"{kind}({','.join(parts)})"


def _chosen(estimator: Any, depth: int) -> dict[str, object]:
    """The settings that are not defaults, as a later release of its library may add others."""
    known = inspect.signature(type(estimator).__init__).parameters
    defaults = {name: _text(each.default, depth - 1) for name, each in known.items()}
    settings = estimator.get_params(deep=False).items()
    return {name: v for name, v in settings if _text(v, depth - 1) != defaults.get(name)}


def library_of(estimator: Estimator) -> str:
    """The release of the library that it comes from, whose next may predict otherwise."""
    library = sys.modules.get(type(estimator).__module__.partition(".")[0])
    return str(getattr(library, "__version__", ""))


def predictions(estimator: Estimator, width: int) -> np.ndarray | None:
    """On made-up rows, with every seed set. None if it cannot take them, or is still random."""
    features, labelled, values, _ = rule_arguments(width)

    def predicted() -> np.ndarray:
        model: Any = unfitted(estimator)
        if hasattr(model, "get_params"):
            unseeded = (name for name, value in model.get_params().items() if value is None)
            model.set_params(**{name: 0 for name in unseeded if name.endswith("random_state")})
        if hasattr(model, "predict_proba"):
            model.fit(labelled, (values > np.median(values)).astype(int))
            return np.asarray(model.predict_proba(features), float)
        model.fit(labelled, values)
        return np.asarray(model.predict(features), float)

    try:
        with warnings.catch_warnings(action="ignore"):
            first, second = predicted(), predicted()
    except Exception:
        return None
    return first if np.allclose(first, second, rtol=1e-12, atol=0) else None
