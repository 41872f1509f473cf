"""The Multiwave Predict-Then-Debias estimator (Kluger and Bates 2026)."""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..kernels import each
from ..kernels.arithmetic import outer_sum, product, times
from .covariance import Control, Influences, tune
from .linalg import ratio
from .objective import Objective
from .rows import Rows, Values
from .small_sample import corrected
from .solution import Solution, Status, first_failure
from .solvers import minimise

# A spread below this share of a parameter is rounding; a mean of many terms keeps two more digits.
ROUNDING = 1e-12


class ProxyFit(NamedTuple):
    """The unweighted fit to every proxy row."""

    solution: Solution
    bread: Array  # the inverse Hessian, or zero if the fit cannot be used
    moment: Array  # mean of b bᵀ
    rows: Rows | None = None  # all of them, if rows interact


class Labelled(NamedTuple):
    """Labelled units. Spare slots repeat a labelled unit with weight zero."""

    gold: Rows
    proxy: Rows | None
    weights: Array

    @property
    def size(self) -> Array:
        """The number of labels."""
        return self.gold.counted(self.weights > 0).sum()

    def with_counts(self, counts: Array | None) -> "Labelled":
        """These labels, with each slot standing for `counts` equal ones."""
        proxy = None if self.proxy is None else replace(self.proxy, counts=counts)
        return Labelled(replace(self.gold, counts=counts), proxy, self.weights)


class Expansion(NamedTuple):
    """An estimate's `Influences`, without the gold rows' influences and the weights."""

    theta: Array
    bread: Array
    control: Control
    refitted: Array


class Estimate(NamedTuple):
    """The debiased parameters and their covariance, with the weighted fits behind them."""

    params: Array
    covariance: Array
    freedom: Array  # degrees of freedom of each interval; infinite means normal
    support: Array  # how many equal terms each variance is, in effect, a sum of
    omega: Array
    gold: Solution
    gold_covariance: Array
    labelled_proxy: Solution | None
    influence_form: Array
    status: Array
    influences: Influences | None = None

    @property
    def expansion(self) -> Expansion | None:
        found = self.influences
        return found and Expansion(found.theta, found.bread, found.control, found.refitted)


def usable(solution: Solution) -> Array:
    """Whether a proxy fit moves linearly with the weights, as a control variate must."""
    solved = (solution.status == Status.OK) | (solution.status == Status.IDLE_PARAMETER)
    return solved & ~solution.tied


def fit_status(objective: Objective, solution: Solution, labels: Array) -> Array:
    """The solver's status, or `TOO_FEW_LABELS` if there are no more labels than parameters."""
    enough = labels > objective.size
    return jnp.where(enough, solution.status, jnp.int32(Status.TOO_FEW_LABELS))


def bread_of(solution: Solution, solved: Array) -> Array:
    """H⁻¹, or zero where the fit failed."""
    return jnp.where(solved, solution.inverse, 0.0)


def fit_proxy(objective: Objective, proxy: Rows, start: Array) -> ProxyFit:
    """The unweighted fit γ_I to all proxy rows, with the mean square of its influences."""
    weights = proxy.masked(jnp.full(proxy.units, 1 / proxy.count))
    solution = minimise(objective, proxy, weights, start)
    solved = usable(solution) & ~objective.at_bound(solution.params).any()
    bread, objective = bread_of(solution, solved), objective.around(proxy, weights)
    if objective.whiten:  # a sandwich would lose twice the digits that each influence does
        influence = objective.gradients(solution.params, proxy, bread)
        moment = jnp.where(solved, outer_sum(influence, weights), 0.0)
    else:
        meat = jnp.where(solved, objective.gradient_moment(solution.params, proxy, weights), 0.0)
        moment = product(bread, meat, bread.T)
    varies = jnp.diag(moment) > (ROUNDING * solution.params) ** 2  # else the proxy is constant
    moment = jnp.where(jnp.outer(varies, varies), moment, 0.0)
    bread = jnp.where(varies[:, None], bread, 0.0)
    return ProxyFit(solution, bread, moment, proxy if objective.rows_interact else None)


def proxy_gradients(
    objective: Objective, proxy_fit: ProxyFit, rows: Rows, matrix: Array | None = None
) -> Array:
    """Each unit's gradient at the fit to all proxy rows, times any `matrix`; zero if it failed."""
    if proxy_fit.rows is not None:
        objective = objective.around(proxy_fit.rows, proxy_fit.rows.present)
    gradients = objective.gradients(proxy_fit.solution.params, rows, matrix)
    return jnp.where(jnp.any(proxy_fit.bread != 0), gradients, 0.0)


def disagreement(gold: Rows, proxy: Rows) -> Array:
    """Which units have a proxy that differs from the gold value."""
    unequal = jax.tree.map(
        lambda g, p: (g != p).reshape(len(g), -1).any(axis=1), gold.columns, proxy.columns
    )
    return gold.collect(reduce(jnp.logical_or, unequal.values()).astype(jnp.int32)) > 0


def estimate(
    objective: Objective,
    labelled: Labelled,
    proxy_fit: ProxyFit | None,
    units: int,
    start: Array,
    tuning: str | Array = "diagonal",
    small_sample: bool = False,
) -> Estimate:
    """θ + Ω(γ_I - γ_II) and its covariance. With no proxy fit, the weighted estimate θ."""
    gold, proxy, weights = labelled
    if proxy is None or proxy_fit is None:
        solution = minimise(objective, gold, weights / units, start)
        return debias(objective, labelled, solution, None, units, "zero", small_sample=small_sample)

    everywhere = proxy_fit.solution
    pair = jax.tree.map(lambda *a: jnp.stack(a), gold, proxy)
    starts = jnp.stack([start, jnp.where(usable(everywhere), everywhere.params, start)])
    # Mapping over the pair compiles the solver once.
    both = each(
        lambda one: minimise(objective, one[0], weights / units, one[1]),
        (pair, lax.stop_gradient(starts)),
    )
    solution, on_labels = (jax.tree.map(lambda a, i=i: a[i], both) for i in (0, 1))
    same_idle = (jnp.diag(on_labels.hessian) == 0) == (jnp.diag(everywhere.hessian) == 0)
    solved = usable(on_labels) & same_idle.all() & jnp.any(proxy_fit.bread != 0)
    solved &= ~objective.at_bound(on_labels.params).any()
    control = Control(
        proxy_gradients(objective, proxy_fit, proxy, proxy_fit.bread),
        proxy_fit.moment,
        everywhere.params - on_labels.params,
    )
    used = jax.tree.map(lambda a: jnp.where(solved, a, 0.0), control)
    result = debias(objective, labelled, solution, used, units, tuning, small_sample=small_sample)
    # With few labels in some group, the two proxy fits have very different Hessians there.
    own_bread = bread_of(on_labels, usable(on_labels))
    refitted = objective.around(proxy, weights).gradients(on_labels.params, proxy, own_bread)
    assert result.influences is not None
    result = result._replace(
        labelled_proxy=on_labels,
        omega=jnp.where(solved, result.omega, 0.0),
        influences=result.influences._replace(control=control, refitted=jnp.nan_to_num(refitted)),
    )
    if isinstance(tuning, str) and tuning != "zero":
        result = accept_exact_proxy(result, labelled, proxy_fit, units)
    return result


def accept_exact_proxy(
    result: Estimate, labelled: Labelled, proxy_fit: ProxyFit, units: int
) -> Estimate:
    """If the proxy matched every label, the best estimate is the fit to all proxy rows."""
    assert labelled.proxy is not None
    exact = ~jnp.any(disagreement(labelled.gold, labelled.proxy) & (labelled.weights > 0))
    exact &= (result.status == Status.OK) & jnp.all(jnp.diag(proxy_fit.moment) > 0)
    return result._replace(
        params=jnp.where(exact, proxy_fit.solution.params, result.params),
        covariance=jnp.where(exact, proxy_fit.moment / units, result.covariance),
        omega=jnp.where(exact, jnp.eye(len(result.params)), result.omega),
        influence_form=result.influence_form & ~exact,
    )


def pseudo_effects(
    objective: Objective, labelled: Labelled, theta: Array, bread: Array, units: int
) -> tuple[Array, Array]:
    """How far any pseudo-observations have moved the fit, and the covariance that they add.

    Where all labels of a group agree, that is the group's whole variance.
    """
    if objective.pseudo_rows is None:
        return jnp.zeros_like(theta), jnp.zeros_like(bread)
    columns, shares = labelled.gold.columns, labelled.gold.spread(labelled.weights / units)
    gradient, moment = objective.pseudo_rows(theta, columns, shares, objective.block)
    return -bread @ gradient, bread @ moment @ bread.T


def pseudo_covariance(
    objective: Objective, labelled: Labelled, theta: Array, bread: Array, units: int
) -> Array:
    """The covariance that pseudo-observations add, plus the square of the shift that they cause.

    That shift is itself an error where weights differ much.
    """
    shift, covariance = pseudo_effects(objective, labelled, theta, bread, units)
    return covariance + jnp.outer(shift, shift)


def rounding(theta: Values, covariance: Values, bread: Values) -> Values:
    """How far rounding can move each parameter: by its own size, and by those that it follows."""
    sizes = abs(theta) + abs(covariance.diagonal()) ** 0.5
    follows = ratio(abs(bread), abs(bread.diagonal())[None])
    return ROUNDING / 100 * follows @ sizes


def debias(
    objective: Objective,
    labelled: Labelled,
    solution: Solution,
    control: Control | None,
    units: int,
    tuning: str | Array,
    learned: bool = False,
    small_sample: bool = False,
) -> Estimate:
    """Improve a weighted fit with a control variate."""
    gold, _, weights = labelled
    objective = objective.around(gold, weights)
    if control is None:
        control = Control.none(objective.size, len(weights))
    # A fit that is stuck on a tied value has no small error to correct.
    control = jax.tree.map(lambda a: jnp.where(solution.tied, 0.0, a), control)
    bread = bread_of(solution, solution.status == Status.OK)
    influence = objective.gradients(solution.params, gold, bread)
    influence_form = learned or small_sample
    assert gold.counts is None or not influence_form
    tuned = tune(
        influence,
        control,
        weights,
        units,
        tuning,
        influence_form,
        learned,
        objective.sums,
        gold.counted,
    )
    terms = weights[None] * influence + (1 - weights)[None] * times(tuned.omega, control.labelled)
    terms = jnp.where(weights[None] > 0, terms, 0.0)
    support = ratio(gold.counted(terms**2).sum(axis=1) ** 2, gold.counted(terms**4).sum(axis=1))
    covariance, freedom = tuned.covariance, jnp.full(objective.size, jnp.inf)
    if small_sample:
        covariance, freedom = corrected(
            objective, gold, solution.params, bread, terms, control, tuned, weights, units
        )
    elif learned or not objective.smooth:
        # Here rare rows carry the variance, so allow for its own noise as Student's t does.
        sampled = jnp.maximum(ratio(weights @ (weights - 1), weights @ weights), 0)
        widen = jnp.sqrt(1 + ratio(sampled, support))
        covariance *= jnp.outer(widen, widen)
        tuned = tuned._replace(labels_only=tuned.labels_only * jnp.outer(widen, widen))
    if objective.pseudo_rows is not None:
        added = pseudo_effects(objective, labelled, solution.params, bread, units)[1]
        covariance, tuned = (
            covariance + added,
            tuned._replace(labels_only=tuned.labels_only + added),
        )
    params = solution.params + tuned.omega @ control.correction
    variance, fitted = jnp.diag(tuned.labels_only), fit_status(objective, solution, labelled.size)
    lost = rounding(solution.params, tuned.labels_only, bread)
    status = first_failure(
        (fitted != Status.OK, fitted),
        (~jnp.isfinite(params.sum() + covariance.sum()), Status.NOT_FINITE),
        (jnp.any(variance <= lost**2), Status.ZERO_VARIANCE),
    )
    return Estimate(
        params=params,
        covariance=covariance,
        freedom=freedom,
        support=support,
        omega=tuned.omega,
        gold=solution,
        gold_covariance=tuned.labels_only,
        labelled_proxy=None,
        influence_form=tuned.influence_form,
        status=status,
        influences=Influences(
            solution.params, bread, influence, control, control.labelled, weights, influence
        ),
    )
