"""The compiled fit to labels in hand."""

from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from ..core import Estimate, Labelled, Objective, ProxyFit, estimate, fit_proxy
from ..core.calibration import calibrate
from ..core.covariance import TUNINGS
from ..core.intervals import Terms
from ..core.sample import Population
from ..errors import InputError, unknown_name
from ..learning.imputation import Imputer
from ..learning.learned import Imputed, learned_estimate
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
    varied: tuple[str, ...] = (),
) -> tuple[Estimate, ProxyFit | None, Terms]:
    """The fit, with Ω named by `tuning` or else given as `matrix`. `varied` names gold entries."""
    sample = population.sample
    proxy_fit = fit_proxy(objective, sample.cheap, start) if has_proxy else None
    proxy = sample.cheap.take(units) if has_proxy else None
    labelled = Labelled(population.gold_rows(units), proxy, weights)
    options: Any = (start, tuning or matrix, small_sample)
    if imputer is not None:
        imputed = Imputed.of(objective, imputer, sample, labelled, units)
        result = learned_estimate(imputed, proxy_fit, *options)
    else:
        result = estimate(objective, labelled, proxy_fit, sample.cheap.units, *options)
    terms = calibrate(objective, labelled, result, sample.cheap.units, varied)
    return result._replace(expansion=None), proxy_fit, terms


_STATIC = "objective", "tuning", "has_proxy", "imputer", "small_sample", "varied"
start_fit = compiled(*_STATIC, wait=False)(fit_arrays)
