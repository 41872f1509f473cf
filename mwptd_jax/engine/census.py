"""The fit to a table that is labelled in full, and too large to keep a term for each row."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..compiling.programs import compiled
from ..core import Estimate, Objective, Rows, fit_proxy
from ..core.sample import Population
from ..core.sparse import SparseObjective
from ..preparation.problem import Problem
from .estimation import Fitted

MOST_TERMS = 2**24  # parameters times labels; a fit holds about a dozen arrays of that size
NOTE = "Every row is labelled, and there are so many that the intervals are Wald's."


def is_large_census(problem: Problem, weights: np.ndarray) -> bool:
    objective = problem.objective
    is_large = isinstance(objective, SparseObjective) and objective.size * len(weights) > MOST_TERMS
    return is_large and problem.phases.are_the_papers and bool(np.all(weights == 1))


@compiled("objective", "has_proxy", wait=False)
def start_fit(
    objective: Objective, population: Population, start: Array, *, has_proxy: bool
) -> Fitted:
    """The plain fit with its sandwich covariance. With all weights 1, no proxy can improve it."""
    cheap, size = population.sample.cheap, objective.size
    rows = Rows(cheap.columns | population.gold, cheap.grouping, cheap.largest)
    unweighted = fit_proxy(objective, rows, start)
    solution = unweighted.solution
    covariance, unbounded = unweighted.moment / rows.units, jnp.full(size, jnp.inf)
    result = Estimate(
        params=solution.params,
        covariance=covariance,
        freedom=unbounded,
        support=unbounded,
        omega=jnp.zeros((size, size)),
        gold=solution,
        gold_covariance=covariance,
        labelled_proxy=None,
        influence_form=jnp.bool_(False),
        status=solution.status,
    )
    return Fitted(result, fit_proxy(objective, cheap, start) if has_proxy else None, None)
