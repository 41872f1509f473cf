"""A user's scikit-learn style learner, cross-fitted on the host."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..errors import InputError
from ..learning.imputation import NumericEntry

TRIAL_ROWS = 200


def _is_classifier(estimator: Any) -> bool:
    return hasattr(estimator, "predict_proba")


@dataclass(frozen=True, eq=False)
class HostLearner:
    """A `learning.folds.Learner`. A copy of the estimator is fitted without each fold, and without
    each pair of folds, so that the regression that weighs its predictions is not fooled either."""

    estimator: Any

    @classmethod
    def checked(cls, estimator: Any, scales: Sequence[NumericEntry], raw: Array) -> "HostLearner":
        """Raise here what would otherwise be raised deep inside compiled code."""
        for entry in scales if _is_classifier(estimator) else ():
            if not entry.grid:
                raise InputError(
                    f"The learner is a classifier, but {entry.name.lstrip('~')} is on a scale. "
                    "Use a regressor."
                )
        learner, rows = cls(estimator), np.resize(raw, (TRIAL_ROWS, raw.shape[1])).astype(float)
        try:
            with warnings.catch_warnings(action="ignore"):
                learner._fitted(rows, np.arange(TRIAL_ROWS) % 2 * 1.0, rows)
        except Exception as error:
            raise InputError(
                f"The learner failed on {raw.shape[1]} cheap columns, given as an array of "
                f"numbers: {type(error).__name__}: {error}"
            ) from error
        return learner

    def __call__(
        self, raw: Array, fold: Array, rows: Array, mask: Array, values: Array, folds: int
    ) -> tuple[Array, Array]:
        # The callback's thread is outside our float64 scope, so the numbers cross as single.
        shapes = [jax.ShapeDtypeStruct(s, jnp.float32) for s in (fold.shape, (folds, len(rows)))]
        arguments = raw, fold, jnp.int32(rows), mask > 0, jnp.float32(values)
        outer, inner = jax.pure_callback(
            partial(self._cross_fit, folds), shapes, *arguments, vmap_method="sequential"
        )
        return outer.astype(float), inner.astype(float)

    def _cross_fit(self, folds: int, *arrays: Array) -> list[np.ndarray]:
        raw, fold, rows, mask, values = map(np.asarray, arrays)
        known, known_fold = raw[rows].astype(float), fold[rows]

        def without(held_out: Sequence[int], wanted: np.ndarray) -> np.ndarray:
            train = mask & ~np.isin(known_fold, held_out)
            try:
                return self._fitted(known[train], values[train].astype(float), wanted)
            except ValueError:
                if train.sum() >= TRIAL_ROWS:
                    raise
                return np.full(len(wanted), values[train].mean())  # it needs more labels

        outer, inner = np.zeros(len(raw), np.float32), np.zeros((folds, len(rows)), np.float32)
        for k in range(folds):
            outer[fold == k] = without([k], raw[fold == k])
        for pair in combinations(range(folds), 2):
            chosen = np.isin(known_fold, pair)
            other = sum(pair) - known_fold[chosen]
            inner[other, chosen] = without(pair, known[chosen])
        return [np.nan_to_num(outer), np.nan_to_num(inner)]

    def _fitted(self, features: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        levels, codes = np.unique(values, return_inverse=True)
        if len(levels) < 2 or not len(wanted):
            return np.full(len(wanted), levels.sum())
        estimator = copy.deepcopy(self.estimator)
        if _is_classifier(estimator):
            estimator.fit(features, codes)
            return np.asarray(estimator.predict_proba(wanted.astype(float))) @ levels
        estimator.fit(features, values)
        return np.asarray(estimator.predict(wanted.astype(float)), float).reshape(len(wanted))
