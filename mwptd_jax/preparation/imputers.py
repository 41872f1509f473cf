"""The models that predict gold values or errors, ours and a user's, set up for one problem."""

import copy
import hashlib
import io
import pickle
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum
from functools import partial
from itertools import combinations
from operator import methodcaller
from types import BuiltinFunctionType, FunctionType
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..arguments import Estimator
from ..core.frames import SURVEY_WEIGHT
from ..core.imputation import CategoricalEntry, Imputer, NumericEntry
from ..core.phases import Predictors
from ..errors import InputError
from ..models.families import OUTCOME
from ..sampling.scores import Leverage, Varied
from .earlier import Earlier
from .features import (
    Recipe,
    cheap_names,
    is_multiplicative,
    is_probability,
    predictors_for,
    some_rows,
)
from .hints import Hint, Hinted, NamedHint, lessons, surprises
from .problem import Problem

# --------------------------------------------------------------------------------------------------
# A user's scikit-learn style estimator, as a value by which compiled code can be cached.

# These copy themselves in their own way, but are known to copy just what they pickle.
_PLAIN_COPIES = (np.ndarray, np.generic, pd.DataFrame, pd.Series, pd.Index, Enum)


def unfitted(estimator: Estimator) -> Estimator:
    """An estimator's copy with its settings alone, as a warm start would recall old labels.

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
    """A pickler that sets classes and functions aside, as a pickle knows only their names."""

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


# --------------------------------------------------------------------------------------------------
# A user's scikit-learn style estimators, which compiled code calls back on the host.
#
# The callback's thread is outside our float64 scope, so numbers cross it in single precision.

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
    """A user's estimator as a `core.imputation.Learner`, which compiled code calls back.

    A copy of the estimator is fitted without each fold. Others are fitted without each pair of
    folds, so that the regression that weighs the predictions is cross-fitted too.
    """

    estimator: EstimatorCopy
    is_classifier: bool

    @classmethod
    def checked(
        cls, estimator: Estimator, scales: Sequence[NumericEntry], raw: np.ndarray
    ) -> "HostLearner":
        """The learner, tried on made-up labels so that it fails here and not in compiled code."""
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
        """Fit a copy, and predict at `wanted`. A classifier gives the mean under its chances."""
        levels, codes = np.unique(values, return_inverse=True)
        if len(levels) < 2 or not len(wanted):
            return np.full(len(wanted), levels.sum())
        if self.is_classifier:
            fitted = self.estimator.fitted(features, codes)
            return np.asarray(methodcaller("predict_proba", wanted.astype(float))(fitted)) @ levels
        fitted = self.estimator.fitted(features, values)
        return np.asarray(fitted.predict(wanted.astype(float)), float).reshape(len(wanted))


# --------------------------------------------------------------------------------------------------
# What kind of values each expensive entry takes, for the leverage and the imputation model.

MOST_CATEGORIES = 16  # each has a regression of its own
MOST_GRID_POINTS = 32  # values of a rating or a count, to which imputations keep
MOST_LEVELS_TRIED = 64  # of a coded category; the leverage evaluates the loss at each
LABELS_A_LEVEL = 3  # with fewer on average, the values are likely a scale's


def gold_entries(problem: Problem) -> tuple[str, ...]:
    """The entries that labels reveal."""
    encoded = problem.encoded
    return tuple(name for name in encoded.gold if name not in encoded.unimputed)


def varied_entries(problem: Problem) -> tuple[str, ...]:
    """The entries that could hold values which no label has met.

    With no gold, that is the outcome. A loss that names none has its only entry, or all of them if
    each is yes or no, as when two models' answers are compared.
    """
    if entries := gold_entries(problem):
        return entries
    cheap = {name: v for name, v in problem.encoded.cheap.items() if name != SURVEY_WEIGHT}
    if OUTCOME in cheap:
        return (OUTCOME,)
    are_answers = (v.ndim == 1 and np.isin(v, (0, 1)).all() for v in cheap.values())
    return tuple(cheap) if len(cheap) == 1 or all(are_answers) else ()


def _levels(values: np.ndarray, most: int) -> tuple[tuple[float, ...], ...]:
    """The distinct rows, or none if there are more than `most`. Yes and no always go together."""
    flat = values.reshape(len(values), -1)
    if flat.shape[1] == 1 and np.isin(flat, (0, 1)).all():
        return (0.0,), (1.0,)
    if len(np.unique(some_rows(flat), axis=0)) > most:  # spares sorting a long column
        return ()
    levels = np.unique(flat, axis=0)
    return tuple(map(tuple, levels.tolist())) if len(levels) <= most else ()


class Learning:
    """The imputation models of one problem, and the predictors that each learns from.

    A design's waves and its fit share a model if they ask for the same one.
    """

    def __init__(
        self, problem: Problem, labelled: np.ndarray, earlier: Earlier | None = None
    ) -> None:
        """`labelled` marks the rows whose gold values show what kind each entry is."""
        self._problem, self._labelled, self.earlier = problem, labelled, earlier
        self._lessons: dict[tuple[str, ...], list[NamedHint]] = {}
        self.hints: list[Hint] = []
        self._imputers: dict[tuple[tuple[str, ...], int], Imputer] = {}
        self.recipes: list[Recipe] = []
        self.predictors: list[Predictors] = []  # arranged by unit

    def _kept(self, found: list[tuple[Hint, Hinted]]) -> list[NamedHint]:
        first = len(self.hints)
        self.hints += [hint for hint, _ in found]
        return [NamedHint.of(k, columns) for k, (_, columns) in enumerate(found, first)]

    def _taught(self, auxiliary: Sequence[str]) -> list[NamedHint]:
        """What the earlier study teaches through these columns, learned on first use."""
        if self.earlier is not None and tuple(auxiliary) not in self._lessons:
            views, names = self._problem.views, cheap_names(self._problem.views, auxiliary)
            found = lessons(views, self.earlier.rows(views, names))
            self._lessons[tuple(auxiliary)] = self._kept(found)
        return self._lessons.get(tuple(auxiliary), [])

    def doubts(self, auxiliary: Sequence[str]) -> dict[str, np.ndarray]:
        """Guesses at how uncertain each row's gold values are, which need no label of its own."""
        found = surprises(self._problem.views, cheap_names(self._problem.views, auxiliary))
        hints = [*self._taught(auxiliary), *self._kept(found)]
        return {name: values for hint in hints for name, values in hint.doubt.items()}

    def imputer(self, auxiliary: Sequence[str], learner: Estimator | None) -> Imputer:
        """The imputation model for these auxiliary columns and this learner, made on first use."""
        if (key := (tuple(auxiliary), id(learner))) not in self._imputers:
            taught = self._taught(auxiliary)
            recipe, predictors = predictors_for(
                self._problem,
                auxiliary,
                learner is not None,
                {name: values for hint in taught for name, values in hint.predictions.items()},
                {name: values for hint in taught for name, values in hint.others.items()},
            )
            categories, numbers = _kinds(self._problem, self._labelled)
            host = None
            if learner is not None:
                host = HostLearner.checked(learner, numbers, predictors.raw)
            source = len(self.predictors)
            self._imputers[key] = Imputer(categories, numbers, recipe.basis, host, source)
            self.recipes.append(recipe)
            self.predictors.append(self._problem.units.arrange(predictors))
        return self._imputers[key]


def _kinds(
    problem: Problem, labelled: np.ndarray
) -> tuple[tuple[CategoricalEntry, ...], tuple[NumericEntry, ...]]:
    """Tell categories from scales by the values that the labels take."""
    categories, numbers = [], []
    for name in gold_entries(problem):
        values = problem.encoded.gold[name][labelled]
        shape, levels = values.shape[1:], _levels(values, MOST_GRID_POINTS)
        few = 0 < len(levels) <= len(values) / LABELS_A_LEVEL
        if 0 < len(levels) <= 2 or (few and shape and len(levels) <= MOST_CATEGORIES):
            categories.append(CategoricalEntry(name, shape, levels))
        else:
            grid = tuple(level for (level,) in levels) if few and not shape else ()
            sides = [values, problem.encoded.cheap[name]] if problem.has_proxy else [values]
            numbers.append(NumericEntry(name, shape, grid, all(map(is_multiplicative, sides))))
    return tuple(categories), tuple(numbers)


def leverage_for(problem: Problem) -> Leverage:
    """The pilot's leverage. It reads no gold value, so a simulation knows no more than a study."""
    if not problem.has_proxy:
        # A regression's gradient is linear in its outcome, so any two values show the leverage.
        is_regression = (
            gold_entries(problem) == (OUTCOME,)
            and problem.encoded.gold[OUTCOME].ndim == 1
            and problem.objective.smooth
            and not problem.objective.rows_interact
        )
        return Leverage((Varied(OUTCOME, ((0.0,), (1.0,))),) if is_regression else ())
    entries = []
    for name in gold_entries(problem):
        values = problem.encoded.cheap[name]
        levels = _levels(values, MOST_LEVELS_TRIED if values.ndim > 1 else MOST_CATEGORIES)
        entries.append(Varied(name, levels, is_probability(values)))
    return Leverage(tuple(entries))
