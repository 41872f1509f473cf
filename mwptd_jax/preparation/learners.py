"""A user's scikit-learn style estimators, which compiled code calls back on the host.

The callback's thread is outside our float64 scope, so numbers cross it in single precision.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from operator import methodcaller

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arguments import Estimator
from ..errors import InputError
from ..learning.imputation import NumericEntry
from .estimators import EstimatorCopy

TRIAL_ROWS = 200  # a learner that works with so many may fail with fewer, but not with more


@dataclass(frozen=True)
class HostRegressor:
    """The `expected_error` of a `Regressor` rule."""

    estimator: EstimatorCopy

    def __call__(self, features: Array, labelled: Array, errors: Array, weights: Array) -> Array:
        single = [jnp.float32(a) for a in (features, labelled, errors, weights > 0)]
        shape = jax.ShapeDtypeStruct((len(features),), jnp.float32)
        predicted = jax.pure_callback(self._predict, shape, *single, vmap_method="sequential")
        return predicted.astype(float)

    def _predict(self, *arrays: Array) -> np.ndarray:
        features, labelled, errors, used = (np.asarray(array, float) for array in arrays)
        if not errors.any():
            return np.ones(len(features), np.float32)
        fitted = self.estimator.fitted(labelled[used > 0], errors[used > 0])
        return np.asarray(fitted.predict(features), np.float32).reshape(len(features))


@dataclass(frozen=True)
class HostLearner:
    """A `learning.folds.Learner`.

    A copy of the estimator is fitted without each fold. Others are fitted without each pair of
    folds, so that the regression that weighs the predictions is cross-fitted too.
    """

    estimator: EstimatorCopy
    is_classifier: bool

    @classmethod
    def checked(
        cls, estimator: Estimator, scales: Sequence[NumericEntry], raw: np.ndarray
    ) -> "HostLearner":
        """Raise here what would otherwise be raised deep inside compiled code."""
        learner = cls(EstimatorCopy.of(estimator), hasattr(estimator, "predict_proba"))
        for entry in scales if learner.is_classifier else ():
            if not entry.grid:
                raise InputError(
                    f"The learner is a classifier, but {entry.name.lstrip('~')} is on a scale. "
                    "Use a regressor."
                )
        rows = np.resize(raw, (TRIAL_ROWS, raw.shape[1])).astype(float)
        try:
            with warnings.catch_warnings(action="ignore"):
                learner._predict(rows, np.arange(TRIAL_ROWS) % 2 * 1.0, rows)
        except Exception as error:
            raise InputError(
                f"The learner failed on {raw.shape[1]} cheap columns, given as an array of "
                f"numbers: {type(error).__name__}: {error}"
            ) from error
        return learner

    def __call__(
        self, raw: Array, fold: Array, rows: Array, mask: Array, values: Array, folds: int
    ) -> tuple[Array, Array]:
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
                return self._predict(known[train], values[train].astype(float), wanted)
            except ValueError:
                if train.sum() >= TRIAL_ROWS:
                    raise
                return np.full(len(wanted), values[train].mean())  # it needs more labels

        outer, inner = np.zeros(len(raw), np.float32), np.zeros((folds, len(rows)), np.float32)
        for k in range(folds):
            outer[fold == k] = without([k], raw[fold == k])
        for pair in combinations(range(folds), 2):
            chosen = np.isin(known_fold, pair)
            other = np.where(known_fold[chosen] == pair[0], pair[1], pair[0])
            inner[other, chosen] = without(pair, known[chosen])
        return [np.nan_to_num(outer), np.nan_to_num(inner)]

    def _predict(self, features: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        levels, codes = np.unique(values, return_inverse=True)
        if len(levels) < 2 or not len(wanted):
            return np.full(len(wanted), levels.sum())
        if self.is_classifier:
            fitted = self.estimator.fitted(features, codes)
            return np.asarray(methodcaller("predict_proba", wanted.astype(float))(fitted)) @ levels
        fitted = self.estimator.fitted(features, values)
        return np.asarray(fitted.predict(wanted.astype(float)), float).reshape(len(wanted))
