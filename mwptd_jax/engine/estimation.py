"""The compiled fit to labels in hand."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..compiling.programs import compiled
from ..core import Estimate, Labelled, Objective, ProxyFit, fit_proxy
from ..core.estimator import proxy_gradients
from ..core.sample import Population
from ..core.terms import Terms
from ..core.weaknesses import Weaknesses, unrepresented
from ..learning.analysis import Analysis
from ..learning.imputation import Imputer
from ..preparation.problem import Problem


class Fitted(NamedTuple):
    estimate: Estimate
    proxy_fit: ProxyFit | None
    terms: Terms | None  # of the intervals; a large census has none
    weaknesses: Weaknesses | None = None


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
) -> Fitted:
    """The fit to the labelled `units`, with Ω named by `tuning` or else given as `matrix`.

    `varied` names the entries that could hold values which no label has met.
    """
    sample = population.sample
    proxy_fit = fit_proxy(objective, sample.cheap, start) if has_proxy else None
    proxy = sample.cheap.take(units) if has_proxy else None
    labelled = Labelled(population.gold_rows(units), proxy, weights)
    omega = tuning or matrix
    assert omega is not None
    analysis = Analysis(objective, imputer, omega, small_sample, varied)
    result, terms, weaknesses = analysis(sample, proxy_fit, labelled, units, start)
    if proxy_fit is not None and sample.phases is not None:  # the proxy-only fit follows them too
        influence = proxy_fit.bread @ proxy_gradients(objective, proxy_fit, sample.cheap)
        proxy_fit = proxy_fit._replace(moment=sample.cheap.units * sample.phases.of_all(influence))
    return Fitted(result._replace(influences=None), proxy_fit, terms, weaknesses)


_STATIC = "objective", "tuning", "has_proxy", "imputer", "small_sample", "varied"
start_fit = compiled(*_STATIC, wait=False)(fit_arrays)
_unrepresented = compiled("objective")(unrepresented)


def with_unrepresented(problem: Problem, fitted: Fitted, weights: np.ndarray) -> Fitted:
    """That check reads every row, so it runs only if some labels stand for themselves alone."""
    terms, weaknesses = fitted.terms, fitted.weaknesses
    if terms is None or weaknesses is None or not ((weights == 1).any() and (weights == 0).any()):
        return fitted
    cheap, theta = problem.population().sample.cheap, fitted.estimate.params
    found = _unrepresented(problem.objective, cheap, weights, theta, terms.paths)
    return fitted._replace(weaknesses=weaknesses._replace(unrepresented=found))
