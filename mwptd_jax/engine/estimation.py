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
from ..learning.analysis import Analysis, InHand
from ..preparation.problem import Problem


class Fitted(NamedTuple):
    estimate: Estimate
    proxy_fit: ProxyFit | None
    terms: Terms | None  # of the intervals; a large census has none
    weaknesses: Weaknesses | None = None


@compiled("objective", "has_proxy", "analysis", wait=False)
def start_fit(
    objective: Objective,
    has_proxy: bool,
    analysis: Analysis,
    population: Population,
    slots: Array,
    weights: Array,
    start: Array,
    omega: Array | None,
) -> Fitted:
    """The fit to the labelled units at `slots`. `omega` is the tuning, if it is a matrix."""
    sample = population.sample
    proxy_fit = fit_proxy(objective, sample.cheap, start) if has_proxy else None
    proxy = sample.cheap.take(slots) if has_proxy else None
    labelled = Labelled(population.gold_rows(slots), proxy, weights)
    data = InHand(objective, sample, proxy_fit, labelled, slots)
    result, terms, weaknesses = analysis(data, start, omega)
    if proxy_fit is not None and not sample.phases.are_the_papers:  # it has the frame's variance
        influence = proxy_fit.bread @ proxy_gradients(objective, proxy_fit, sample.cheap)
        covariance = sample.phases.frame.covariance_of_mean(influence)
        proxy_fit = proxy_fit._replace(moment=sample.cheap.units * covariance)
    return Fitted(result._replace(influences=None), proxy_fit, terms, weaknesses)


_unrepresented = compiled("objective")(unrepresented)


def with_unrepresented(problem: Problem, fitted: Fitted, weights: np.ndarray) -> Fitted:
    """That check reads every row, so it runs only if some labels stand for themselves alone."""
    terms, weaknesses = fitted.terms, fitted.weaknesses
    if terms is None or weaknesses is None or not ((weights == 1).any() and (weights == 0).any()):
        return fitted
    cheap, theta = problem.population().sample.cheap, fitted.estimate.params
    found = _unrepresented(problem.objective, cheap, weights, theta, terms.paths)
    return fitted._replace(weaknesses=weaknesses._replace(unrepresented=found))
