"""The compiled fit to labels in hand."""

from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from ..core import Estimate, Labelled, Objective, ProxyFit, estimate, fit_proxy
from ..core.covariance import TUNINGS
from ..core.sample import Population
from ..errors import InputError, unknown_name
from ..learning.folds import CrossFit
from ..learning.imputation import Imputer
from ..learning.learned import learned_estimate
from .compiling import compiled


def checked_tuning(tuning: Any, names: list[str]) -> Any:
    """A tuning's name, or its matrix as nested tuples."""
    if isinstance(tuning, str):
        if tuning not in TUNINGS:
            raise unknown_name("tuning", tuning, TUNINGS)
        return tuning
    if isinstance(tuning, pd.DataFrame) and set(tuning.index) == set(tuning) == set(names):
        tuning = tuning.loc[names, names]
    try:
        matrix = np.atleast_2d(np.asarray(tuning, dtype=float))
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.shape != (len(names),) * 2 or not np.isfinite(matrix).all():
        raise InputError(
            f"tuning must be one of {', '.join(TUNINGS)}, or a finite {len(names)} × "
            f"{len(names)} matrix."
        )
    return tuple(map(tuple, matrix.tolist()))


def fit_arrays(
    objective: Objective,
    population: Population,
    units: Array,
    weights: Array,
    start: Array,
    matrix: Array | None,
    *,
    tuning: str | None,
    has_proxy: bool,
    imputer: Imputer | None,
    small_sample: bool,
) -> tuple[Estimate, ProxyFit | None]:
    """The fit, with Ω named by `tuning` or else given as `matrix`."""
    sample = population.sample
    proxy_fit = fit_proxy(objective, sample.cheap, start) if has_proxy else None
    proxy = sample.cheap.take(units) if has_proxy else None
    labelled = Labelled(population.gold_rows(units), proxy, weights)
    options: Any = (start, tuning or matrix, small_sample)
    if imputer is not None:
        cross_fit = CrossFit(objective, imputer, sample, labelled, units)
        return learned_estimate(cross_fit, proxy_fit, *options), proxy_fit
    return estimate(objective, labelled, proxy_fit, sample.cheap.units, *options), proxy_fit


run_fit = compiled("objective", "tuning", "has_proxy", "imputer", "small_sample")(fit_arrays)
