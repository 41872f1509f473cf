"""A user's scikit-learn style estimator, as a value by which compiled code can be cached."""

import copy
import hashlib
import io
import pickle
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum
from types import BuiltinFunctionType, FunctionType
from typing import Self

import numpy as np
import pandas as pd

from ..arguments import Estimator

# These copy themselves in their own way, but are known to copy just what they pickle.
_PLAIN_COPIES = (np.ndarray, np.generic, pd.DataFrame, pd.Series, pd.Index, Enum)


def unfitted(estimator: Estimator) -> Estimator:
    """A copy with its settings alone, as a warm start would go on from labels that it has seen.

    An object outside scikit-learn's conventions does not tell the two apart, and is copied whole.
    """
    if hasattr(estimator, "get_params") or hasattr(estimator, "__sklearn_clone__"):
        with suppress(ImportError, RuntimeError, TypeError, AttributeError):
            from sklearn.base import clone

            estimator = clone(estimator)  # which returns a frozen one itself
    return copy.deepcopy(estimator)


@dataclass(frozen=True)
class EstimatorCopy:
    """An estimator's settings at one moment. It equals another that is sure to behave alike.

    Compiled code calls back into the first of all equal copies, so that one must be out of the
    user's reach. Globals and class attributes need no care, as they are read when it is called.
    """

    estimator: Estimator = field(compare=False)
    state: bytes  # a digest of its attributes
    code: tuple[object, ...]  # the classes and functions among them, which compare by identity

    @classmethod
    def of(cls, estimator: Estimator) -> Self:
        private, state = estimator, _StatePickler()
        try:
            private = unfitted(estimator)
            state.dump(private)
        except Exception:  # its state cannot be read, so it equals no other
            return cls(private, b"", (object(),))
        return cls(private, hashlib.sha256(state.file.getbuffer()).digest(), tuple(state.code))

    def fitted(self, features: np.ndarray, values: np.ndarray) -> Estimator:
        estimator = unfitted(self.estimator)
        estimator.fit(features, values)
        return estimator


class _StatePickler(pickle.Pickler):
    """It sets code aside, which a plain pickle would know by name alone, or not at all."""

    def __init__(self) -> None:
        self.file = io.BytesIO()
        self.code: list[object] = []
        super().__init__(self.file)

    def persistent_id(self, item: object) -> int | None:
        if isinstance(item, type | FunctionType | BuiltinFunctionType):
            self.code.append(item)
            return len(self.code)
        if hasattr(item, "__deepcopy__") and not isinstance(item, _PLAIN_COPIES):
            raise pickle.PicklingError("A copy of this may share state with the original.")
        return None
