"""Cheap columns as the numbers that the paper's rules learn from."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from ..compiling.programs import compiled
from ..errors import InputError
from ..sampling import random
from ..tables import Column
from ..tables.frames import is_text
from .problem import Problem

MOST_INDICATORS = 30  # for a text column; rarer levels share the all-zero code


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


def fold_order(seed: int, units: int) -> np.ndarray:
    """The shuffle that deals units into folds. It depends on the seed alone."""
    return np.argsort(_fold_draws(np.uint64(seed), units), kind="stable")


@compiled("units")
def _fold_draws(seed: Array, units: int) -> Array:
    return random.uniform(random.derive(seed, 0, random.FOLDS), units)
