"""Discrete data have few distinct rows, and a simulation need only work on each once."""

import math

import jax
import numpy as np
import pandas as pd

from ..core import Objective, Rows
from ..core.sample import Population, Sample
from ..sampling.scores import Score


def repeats_add_up(objective: Objective) -> bool:
    """Whether two equal rows are the same as one of twice the weight."""
    return objective.by_autodiff and not objective.rows_interact and objective.pseudo_rows is None


def merge_repeats(population: Population, budget: float) -> Population:
    """With the distinct rows alone, and each unit's `pattern` among them, if they are few."""
    sample, gold = population
    if sample.cheap.grouping is not None:
        return population
    pattern = np.zeros(sample.cheap.length, int)
    for values in (*sample.cheap.columns.values(), *gold.values()):
        for column in values.reshape(len(values), -1).T:
            if len(pd.unique(column[: math.ceil(budget)])) > budget / 4:  # spares most of the work
                return population
            codes, distinct = pd.factorize(column)
            pattern, distinct = pd.factorize(pattern * len(distinct) + codes)
            if len(distinct) > budget / 4:
                return population
    first = np.unique(pattern, return_index=True)[1]
    cheap, gold = jax.tree.map(lambda values: values[first], (sample.cheap.columns, gold))
    rows = Rows(cheap, pattern=pattern.astype(np.int32))
    return Population(sample._replace(cheap=rows), gold)


def kinds_of(population: Population, score: Score) -> Population | None:
    """One unit of each pattern, if the design gives all units of a pattern the same probability.

    Their labels in one wave then differ in nothing, and are counted rather than listed.
    """
    (sample, gold), cheap = population, population.sample.cheap
    if cheap.pattern is None or sample.prior is not None or not sample.phases.are_the_papers:
        return None
    if not score.is_by_stratum:
        return None
    strata = None
    if sample.strata is not None:
        strata = np.zeros(cheap.length, np.int32)
        strata[cheap.pattern] = sample.strata
        if (strata[cheap.pattern] != sample.strata).any():
            return None
    rows = Rows(cheap.columns, pattern=np.arange(cheap.length, dtype=np.int32))
    return Population(Sample(rows, np.zeros((cheap.length, 0)), strata), gold)
