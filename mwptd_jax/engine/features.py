"""Cheap columns as the numbers that rules and imputation models learn from."""

import hashlib
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd

from ..errors import InputError
from ..learning.imputation import Categories, Imputer, Numbers
from ..sampling import random
from ..tables import Column
from ..tables.frames import is_text
from .problem import Problem

MOST_INDICATORS = 30  # for a text column; rarer levels share the all-zero code
MOST_CATEGORIES = 16
MOST_GRID_POINTS = 32
MOST_LEARNED_FEATURES = 300


def feature_names(problem: Problem, auxiliary: Sequence[str]) -> list[str]:
    """The proxies first, since the imputation model gives early columns more terms."""
    views = problem.views
    own = [name for name in views.cheap if name not in views.gold]
    return list(dict.fromkeys([*views.guides, *own, *auxiliary]))


def predictors(problem: Problem, names: Sequence[str]) -> list[Column]:
    return [values for name in names for values in problem.views.predictors(name)]


def _numeric(values: Column) -> list[np.ndarray]:
    if not is_text(values):
        return list(values.reshape(len(values), -1).T)
    counts = np.bincount(values.codes)
    common = np.argsort(-counts, kind="stable")[: min(MOST_INDICATORS, np.count_nonzero(counts))]
    return [(values.codes == level) * 1.0 for level in common[: 1 if len(common) == 2 else None]]


def rule_features(problem: Problem, names: Sequence[str]) -> np.ndarray:
    columns = [part for values in predictors(problem, names) for part in _numeric(values)]
    if not columns:
        raise InputError("There is no cheap column to learn from. Name some as auxiliary=[...].")
    return np.column_stack(columns)


def is_multiplicative(values: Column) -> bool:
    """Whether a column is positive and very skewed, and its log is much less so."""
    if is_text(values) or values.ndim > 1 or values.min() <= 0 or values.min() == values.max():
        return False
    some = values[:: max(1, len(values) // 50_000)]
    skew, log_skew = (pd.Series(v).skew() for v in (some, np.log(some)))
    return bool(skew > 2 and abs(log_skew) < skew / 2)


def learned_features(problem: Problem, auxiliary: Sequence[str]) -> np.ndarray:
    """The cheap columns and the formula's transforms of them, each once."""
    encoded, names = problem.encoded, feature_names(problem, auxiliary)
    # A transformed proxy, such as log(z_pred), is the best guide to the transformed gold value.
    imputed = [entry for entry in encoded.gold if entry not in encoded.unimputed]
    sources = [encoded.cheap[entry] for entry in imputed if problem.has_proxy]
    sources += predictors(problem, names)
    sources += [
        v for entry, v in encoded.cheap.items() if entry not in encoded.gold and v.ndim == 1
    ]
    sources = [np.log(values) for values in sources if is_multiplicative(values)] + sources
    distinct = {
        hashlib.sha1(part.tobytes(), usedforsecurity=False).digest(): part
        for source in sources
        for part in _numeric(source)
        if part.min() < part.max()
    }
    if len(distinct) > MOST_LEARNED_FEATURES:
        raise InputError(
            f"The learned control variate takes up to {MOST_LEARNED_FEATURES} cheap columns, not "
            f"{len(distinct)}. Reduce them first, to principal components for example."
        )
    return np.column_stack(list(distinct.values()) or [np.zeros(len(problem.views.table))])


def imputer_for(problem: Problem, labelled: np.ndarray) -> Imputer:
    """Tell categories from scales by the values that the labels take."""
    rows = np.flatnonzero(labelled)
    rows = rows[:: max(1, len(rows) // 50_000)]
    categories, numbers = [], []
    for name, values in problem.encoded.gold.items():
        if name in problem.encoded.unimputed:
            continue
        shape = values.shape[1:]
        levels = np.unique(values[rows].reshape(len(rows), -1), axis=0)
        few = len(levels) <= min(MOST_GRID_POINTS, len(rows) / 3)
        if len(levels) <= 2 or (few and shape and len(levels) <= MOST_CATEGORIES):
            categories.append(Categories(name, shape, tuple(map(tuple, levels.tolist()))))
        else:
            grid = tuple(levels[:, 0].tolist()) if few and not shape else ()
            pair = (values[rows], problem.encoded.cheap[name])[: 1 + problem.has_proxy]
            numbers.append(Numbers(name, shape, grid, all(map(is_multiplicative, pair))))
    return Imputer(tuple(categories), tuple(numbers))


def fold_order(seed: int, units: int) -> np.ndarray:
    """The shuffle that deals units into folds. It depends on the seed alone."""
    draws = random.uniform(random.derive(jnp.uint64(seed), 0, random.FOLDS), units)
    return np.argsort(np.asarray(draws), kind="stable")
