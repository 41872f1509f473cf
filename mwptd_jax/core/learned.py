"""The estimator whose control variate m(x̃) is the influence that the cheap columns predict."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import Control, Estimate, Labelled, Objective, ProxyFit, Solution, Status, minimise
from .estimator import bread_of, debias, proxy_gradients
from .imputation import Imputer, Scenarios, fold_of_unit
from .linalg import positive_definite, ratio, spectrum
from .phases import Sample
from .rows import Rows

STEPS = 2  # of Newton's method; `learned_estimate` says why one is too few
FOLDS = 8  # each fold's model then sees seven eighths of the labels
FOLDS_FOR_A_LEARNER = 4  # it is fitted once for each pair of folds
LEAST_CURVATURE = 0.25  # of the labels' own Hessian, that a corrected one must keep to be believed
LEAST_ERRORS = 2  # standard errors by which the labels must favour the proxy, before it is mixed in


@dataclass(frozen=True)
class Imputed:
    """A sample whose expensive entries are predicted, with the labels that they came from."""

    objective: Objective
    cheap: Rows
    labelled: Labelled
    units: Array  # which units `labelled` holds
    scenarios: Scenarios
    expected: Rows  # with each expensive entry at its predicted mean
    in_fold: Array  # (folds, units) ones and zeros

    @classmethod
    def of(
        cls,
        objective: Objective,
        imputer: Imputer,
        sample: Sample,
        labelled: Labelled,
        units: Array,
        folds: int = FOLDS,
    ) -> "Imputed":
        folds = folds if imputer.learner is None else FOLDS_FOR_A_LEARNER
        cheap, scenarios = sample.cheap, imputer.learn(sample, labelled, units, folds)
        expected = replace(cheap, columns=cheap.columns | scenarios.mean())
        in_fold = jax.nn.one_hot(fold_of_unit(sample, folds), folds, dtype=float, axis=0)
        objective = objective.around(labelled.gold, labelled.weights)
        return cls(objective, cheap, labelled, units, scenarios, expected, cheap.masked(in_fold))

    def fold_means(self, values: Array) -> Array:
        """For (k, units) values, the mean of each unit's fold.

        Folds are alike but for the noise of their models, which runs against their own labels.
        """
        return ratio(values @ self.in_fold.T, self.in_fold.sum(axis=1)[None]) @ self.in_fold

    def moments(self, theta: Array) -> tuple[Array, Array]:
        """Each unit's predicted mean and variance of the gradient."""
        return self.scenarios.gradient_moments(self.objective, self.cheap, theta)

    def proxy_influence(self, proxy_fit: ProxyFit | None) -> Array | None:
        """Every unit's influence on the fit to the proxies: the paper's control variate."""
        if proxy_fit is None:
            return None
        return proxy_fit.bread @ proxy_gradients(self.objective, proxy_fit, self.cheap)

    @property
    def corrects_hessian(self) -> bool:
        """Whether `bread` uses the predictions."""
        # With nearly collinear terms, only the solver's own Hessian has enough digits.
        objective = self.objective
        return objective.by_autodiff and objective.has_row_hessians and not objective.whiten

    def bread(self, solution: Solution, theta: Array) -> Array:
        """H⁻¹, with the predictions as a control variate for H, which few labels make noisy."""
        objective, (gold, _, weights), count = self.objective, self.labelled, self.cheap.count
        plain = bread_of(solution, solution.status == Status.OK)
        if not self.corrects_hessian:
            return plain
        # The equation has the labels' total weight, which is low in a study that drew few.
        evenly = self.cheap.present * weights.sum() / count
        shortfall = self.cheap.spread(evenly.at[self.units].add(-weights) / count)
        weighted = objective.expand(theta, gold.columns, gold.spread(weights / count))[1]
        hessian = weighted + objective.expand(theta, self.expected.columns, shortfall)[1]
        sound = positive_definite(hessian - LEAST_CURVATURE * weighted)
        return jnp.where(sound, spectrum(hessian).strict_inverse(), plain)


def predicted_influence(
    imputed: Imputed, proxy_influence: Array | None, solution: Solution, theta: Array
) -> tuple[Array, Array]:
    """Every unit's control variate at `theta`, and the inverse Hessian that it is scaled by."""
    objective, (gold, _, weights), units = imputed.objective, imputed.labelled, imputed.units
    gradient, bread = imputed.moments(theta)[0], imputed.bread(solution, theta)
    predicted = bread @ (gradient - imputed.fold_means(gradient))
    if proxy_influence is not None:
        influence = bread @ objective.gradients(theta, gold)
        predicted = _blend(influence, predicted, proxy_influence, units, weights)
    return imputed.cheap.masked(predicted - imputed.cheap.mean(predicted)), bread


def learned_control(
    imputed: Imputed, proxy_influence: Array | None, solution: Solution, theta: Array
) -> tuple[Control, Array]:
    """The learned control variate at `theta`, and the inverse Hessian that it is scaled by."""
    predicted, bread = predicted_influence(imputed, proxy_influence, solution, theta)
    count, weights = imputed.cheap.count, imputed.labelled.weights
    on_labels = predicted[:, imputed.units]
    return Control(on_labels, predicted @ predicted.T / count, on_labels @ weights / count), bread


def _blend(influence: Array, learned: Array, proxy: Array, units: Array, weights: Array) -> Array:
    """Mix the paper's control variate into the learned one, as far as the labels favour it."""
    cost = (weights * jnp.maximum(weights - 1, 0))[None]

    def slope(response: Array, predictor: Array) -> tuple[Array, Array]:
        """Each row's least-squares slope, and its variance."""
        spread = jnp.sum(cost * predictor**2, axis=1, keepdims=True)
        fitted = ratio(jnp.sum(cost * predictor * response, axis=1, keepdims=True), spread)
        errors = cost * predictor * (response - fitted * predictor)
        return fitted, ratio(jnp.sum(errors**2, axis=1, keepdims=True), spread**2)

    gap = slope(influence, proxy[:, units])[0] * proxy - learned
    share, variance = slope(influence - learned[:, units], gap[:, units])
    share *= jnp.maximum(ratio(share**2 - LEAST_ERRORS**2 * variance, share**2), 0)
    return learned + jnp.clip(share, 0, 1) * jnp.any(proxy != 0, axis=1, keepdims=True) * gap


def learned_estimate(
    imputed: Imputed,
    proxy_influence: Array | None,
    start: Array,
    tuning: str | Array = "diagonal",
    small_sample: bool = False,
) -> Estimate:
    """Newton steps from the weighted fit on the equation mean(Wa + (1 - W)Ωm) = 0.

    One step is asymptotically enough, but keeps a bias of the order of the weighted fit's
    variance, which matters when the control variate removes most of that variance.
    """
    objective, labelled = imputed.objective, imputed.labelled
    gold, count = labelled.gold, imputed.cheap.count
    solution = minimise(objective, gold, labelled.weights / count, start)
    first = jnp.where(solution.status == Status.OK, solution.params, start)
    # Not quite zero at a kink or a bound, and that part is no reason to move.
    leftover = objective.gradients(first, gold) @ labelled.weights / count
    plain = debias(objective, labelled, solution, None, count, "zero", small_sample=small_sample)
    unit = jnp.sqrt(jnp.diag(plain.gold_covariance))

    def step(number: Array, last: Estimate) -> Estimate:
        theta = objective.clip(jnp.where(number == 0, first, last.params))
        control, bread = learned_control(imputed, proxy_influence, solution, theta)
        score = objective.gradients(theta, gold) @ labelled.weights / count - leftover
        here = solution._replace(params=theta, inverse=bread)
        result = debias(objective, labelled, here, control, count, tuning, True, small_sample)
        result = result._replace(params=result.params - bread @ score)
        # A step must not be longer than the one before it.
        moved, before = (
            jnp.sum(ratio(d, unit) ** 2) for d in (result.params - theta, theta - first)
        )
        # One parameter without variance, such as a perfect precision, must not hold back the rest.
        solved = (result.status == Status.OK) | (result.status == Status.ZERO_VARIANCE)
        taken = solved & ((number == 0) | (moved <= before))
        return jax.tree.map(lambda a, b: jnp.where(taken, a, b), result, last)

    result = lax.fori_loop(0, STEPS, step, plain)
    assert result.influences is not None and plain.influences is not None
    return result._replace(
        gold=solution,
        gold_covariance=plain.gold_covariance,
        status=plain.status,
        influences=result.influences._replace(labels_only=plain.influences.gold),
    )
