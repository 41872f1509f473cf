"""The efficient method: a learned control variate, and sampling by the variance left over.

Units are dealt into folds before any is labelled. Whatever is learned about a unit, its
probabilities included, comes from the labels of the other folds.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..core import Control, Estimate, Labelled, Objective, Rows, Status, minimise
from ..core.estimator import bread, debias
from ..core.linalg import ratio
from ..core.rows import gather
from .imputation import Imputer
from .labels import Record
from .sample import Sample, standardise
from .target import Target

FOLDS = 4
UNIFORM_SHARE = 0.15  # of the score, as insurance against a wrong variance model
Moments = Callable[[Array, Array | None], tuple[Array, Array]]


def _over_folds(
    objective: Objective,
    imputer: Imputer,
    sample: Sample,
    gold: Rows,
    units: Array,
    weights: Array,
    work: Callable[[Array, Moments], tuple[Array, Any]],
) -> tuple[Array, Any]:
    """Call `work(other folds' weights, moments)` for each fold; join its per-unit results.

    `moments(theta, matrix)` is the mean and variance of matrix × gradient on the fold's units.
    """
    cheap, count = sample.cheap, sample.cheap.units
    order = jnp.arange(count) if sample.order is None else sample.order
    size = -(-count // FOLDS)
    members = jnp.pad(order, (0, size * FOLDS - count), mode="edge").reshape(FOLDS, size)
    position = jnp.zeros(count, int).at[order].set(jnp.arange(count))
    features = standardise(sample.features.T, cheap.spread(jnp.ones(count))).T
    known = gather(features, cheap.locate(units)[0]).T

    def one_fold(fold: Array) -> tuple[Array, Any]:
        others = jnp.where(position[units] // size == fold, 0.0, weights)
        rows = cheap.take(members[fold])
        unknown = gather(features, cheap.locate(members[fold])[0]).T
        mask = gold.spread(jnp.where(others > 0, 1.0, 0.0))
        scenario = imputer.learn(known, gold.columns, mask, unknown)

        def moments(theta: Array, matrix: Array | None) -> tuple[Array, Array]:
            def add(number: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
                entries, weight = scenario(number)
                value = objective.row_gradients(theta, rows.columns | entries)
                value = value if matrix is None else matrix @ value
                value = jnp.where(jnp.isfinite(value), value, 0.0)  # outside the loss's domain
                return sums[0] + weight[None] * value, sums[1] + weight[None] * value**2

            zeros = jnp.zeros((objective.size if matrix is None else len(matrix), rows.length))
            mean, square = lax.fori_loop(0, imputer.scenarios, add, (zeros, zeros))
            mean = jnp.where(jnp.isfinite(mean), mean, 0.0)
            return rows.collect(mean), rows.collect(jnp.maximum(square - mean**2, 0.0))

        return work(others, moments)

    values, extras = lax.map(one_fold, jnp.arange(FOLDS))
    return jnp.moveaxis(values, 0, 1).reshape(values.shape[1], -1)[:, position], extras


def efficient_scores(
    objective: Objective,
    imputer: Imputer,
    target: Target,
    sample: Sample,
    labelled: Labelled,
    record: Record,
    start: Array,
    budget: Array,
) -> tuple[Array, Array]:
    """The next wave's probabilities before their bounds, and OK if any fold could learn."""
    gold, count = labelled.gold, sample.cheap.units

    def deviation(weights: Array, moments: Moments) -> tuple[Array, Array]:
        solution = minimise(objective, gold, ratio(weights, weights.sum()), start)
        enough = jnp.sum(weights > 0) > objective.size
        status = jnp.where(enough, solution.status, jnp.int32(Status.TOO_FEW_LABELS))
        theta = jnp.where(status == Status.OK, solution.params, start)
        matrix = target.jacobian(theta) @ bread(solution, status == Status.OK)
        influence = matrix @ objective.gradients(theta, gold)
        variance = moments(theta, matrix)[1]
        own = influence**2 @ weights / weights.sum() + variance.mean(axis=1) * count / record.labels
        root = jnp.sqrt(ratio(jnp.array(target.importance), own) @ variance)
        informed = jnp.isfinite(root.mean()) & (root.mean() > 1e-6)
        return jnp.where(informed, root / root.mean(), 1.0)[None], status

    root, statuses = _over_folds(
        objective, imputer, sample, gold, record.units, labelled.weights, deviation
    )
    aim = UNIFORM_SHARE + (1 - UNIFORM_SHARE) * root[0]
    return top_up(aim, record.survival, record.unlabelled, budget), statuses.min()


def top_up(aim: Array, survival: Array, unlabelled: Array, budget: Array) -> Array:
    """Probabilities that raise each total inclusion probability toward a multiple of `aim`."""
    mask, slope, offset = jnp.where(unlabelled, 1.0, 0.0), aim / survival, 1 - 1 / survival

    def probabilities(log_multiple: Array) -> Array:
        return jnp.clip(jnp.exp(log_multiple) * slope + offset, 0, 1)

    def halve(_: int, bracket: Array) -> Array:
        middle = bracket.mean()
        return bracket.at[jnp.int32(probabilities(middle) @ mask > budget)].set(middle)

    return probabilities(lax.fori_loop(0, 20, halve, jnp.array([-25.0, 3.0]))[1])


def learned_estimate(
    objective: Objective,
    imputer: Imputer,
    sample: Sample,
    labelled: Labelled,
    units: Array,
    start: Array,
    tuning: str | Array = "diagonal",
    small_sample: bool = False,
) -> Estimate:
    """The weighted fit, debiased by m(x̃): the influence that the cheap columns predict."""
    gold, _, weights = labelled
    count = sample.cheap.units
    solution = minimise(objective, gold, weights / count, start)
    solved = solution.status == Status.OK
    theta = jnp.where(solved, solution.params, start)
    gradient, _ = _over_folds(
        objective, imputer, sample, gold, units, weights, lambda _, m: (m(theta, None)[0], None)
    )
    predicted = bread(solution, solved) @ gradient
    predicted -= predicted.mean(axis=1, keepdims=True)
    on_labels = predicted[:, units]
    control = Control(on_labels, predicted @ predicted.T / count, on_labels @ weights / count)
    return debias(objective, labelled, solution, control, count, tuning, True, small_sample)
