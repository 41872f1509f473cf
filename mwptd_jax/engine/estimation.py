"""The compiled fit to labels in hand."""

from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from ..compiling.programs import compiled
from ..core import Estimate, Labelled, Objective, ProxyFit, fit_proxy
from ..core.covariance import TUNINGS
from ..core.estimator import proxy_gradients
from ..core.intervals import Terms
from ..core.sample import Population
from ..errors import InputError, unknown_name
from ..learning.analysis import Analysis
from ..learning.imputation import Imputer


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
    varied: tuple[str, ...] = (),
) -> tuple[Estimate, ProxyFit | None, Terms]:
    """The fit, with Ω named by `tuning` or else given as `matrix`. `varied` names gold entries."""
    sample = population.sample
    proxy_fit = fit_proxy(objective, sample.cheap, start) if has_proxy else None
    proxy = sample.cheap.take(units) if has_proxy else None
    labelled = Labelled(population.gold_rows(units), proxy, weights)
    chosen: Any = tuning or matrix
    analysis = Analysis(objective, imputer, chosen, small_sample, varied)
    result, terms = analysis(sample, proxy_fit, labelled, units, start)
    if proxy_fit is not None and sample.phases is not None:
        influence = proxy_fit.bread @ proxy_gradients(objective, proxy_fit, sample.cheap)
        proxy_fit = proxy_fit._replace(moment=sample.cheap.units * sample.phases.of_all(influence))
    return result._replace(expansion=None), proxy_fit, terms


_STATIC = "objective", "tuning", "has_proxy", "imputer", "small_sample", "varied"
start_fit = compiled(*_STATIC, wait=False)(fit_arrays)
