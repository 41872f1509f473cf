"""What kind of values each expensive entry takes, for the leverage and the imputation model."""

from collections.abc import Sequence

import numpy as np

from ..arguments import Estimator
from ..core.frames import SURVEY_WEIGHT
from ..core.sample import Predictors
from ..learning.imputation import CategoricalEntry, Imputer, NumericEntry
from ..models.families import OUTCOME
from ..sampling.leverage import Leverage, Varied
from .learners import HostLearner
from .predictors import Recipe, is_multiplicative, is_probability, predictors_for, some_rows
from .problem import Problem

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

    def __init__(self, problem: Problem, labelled: np.ndarray) -> None:
        """`labelled` marks the rows whose gold values show what kind each entry is."""
        self._problem, self._labelled = problem, labelled
        self._imputers: dict[tuple[tuple[str, ...], int], Imputer] = {}
        self.recipes: list[Recipe] = []
        self.predictors: list[Predictors] = []  # arranged by unit

    def imputer(self, auxiliary: Sequence[str], learner: Estimator | None) -> Imputer:
        if (key := (tuple(auxiliary), id(learner))) not in self._imputers:
            recipe, predictors = predictors_for(self._problem, auxiliary, learner is not None)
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
    """It reads the proxies alone, so a simulation knows no more of it than a study does."""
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
