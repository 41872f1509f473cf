"""From an estimate's influences to the terms that its calibrated intervals test."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..kernels.arithmetic import least, outer_sum, product, stored, stored_stack, times
from .covariance import Influences
from .estimator import Estimate, Labelled, disagreement, rounding
from .linalg import ratio
from .objective import Objective
from .phases import TwoPhases
from .rows import Rows
from .score_test import FARTHEST, kinked_deviates, step_covariance
from .small_sample import hat_values
from .terms import Errors, Terms
from .weights import is_drawn

# --------------------------------------------------------------------------------------------------
# Gold values that no label has met, and what they would do to each label's term.

DOWN_AND_UP = np.array([[-1.0], [1.0]])
MOST_LEVELS = 32  # of a category, that one row is tried with
MOST_COMPONENTS = 1024  # of a vector; the values to try take the square of this in memory


class Trials(NamedTuple):
    """How each label's term would change with other gold values.

    A trial changes a whole unit. With clusters, further trials change one row each.
    """

    changes: Array  # (values, d, trials) of the terms
    curvature_changes: Array | None
    units: Array | None  # (trials,) if there are clusters


def try_values(
    objective: Objective,
    labelled: Labelled,
    found: Influences,
    paths: Array,
    shares: Array,
    varied: tuple[str, ...],
) -> Trials:
    """How the terms change as each entry that `varied` names moves toward its extremes."""
    gold, theta, bread = labelled.gold, found.theta, found.bread
    clustered = gold.grouping is not None
    is_ratio = objective.rows_interact and objective.has_row_curvatures
    rows = Rows(gold.columns) if clustered else gold
    row_shares = (gold.spread(shares) if clustered else shares)[None]

    def effects(rows: Rows) -> list[Array]:
        influence = -objective.gradients(theta, rows, bread)
        if not is_ratio:
            return [influence]
        # A value can enlarge a denominator, as an omission does that of a recall.
        return [influence, objective.row_curvatures(theta, rows.columns, bread, paths)[0]]

    own = effects(rows) if clustered or is_ratio else [-stored(found.gold)]

    def changes(name: str, step: Array, whole: Array, value: Array) -> list[Array]:
        held, part = gold.columns[name], jnp.maximum(step, whole)
        column = jnp.broadcast_to(value, held.shape)
        # A gradient can grow exponentially on the way, so a number goes no further than it must.
        if objective.by_autodiff and held.ndim == 1 and held.dtype.kind == "f":
            column, step, whole = held + part * (column - held), step / part, whole / part
        moved = effects(replace(rows, columns=gold.columns | {name: column}))
        by_row = [
            jnp.where(jnp.isfinite(new), new - old, 0.0) * row_shares
            for new, old in zip(moved, own, strict=True)
        ]
        if clustered:
            return [jnp.hstack([whole * gold.collect(each), step * each]) for each in by_row]
        return [jnp.maximum(step, whole) * each for each in by_row]

    every: list[list[Array]] = []
    for name in varied:
        # An error that no label has met is one step between the entry's values: all the way for
        # yes or no, and nothing on a fine scale. But until labels have contradicted the proxy,
        # nothing shows that its errors are small.
        step = _finest_step(name, labelled)
        change = partial(changes, name, step, 1 / (1 + _contradictions(name, labelled)))
        values = _extremes(name, labelled)
        if len(values) == 2:
            every += map(change, values)
        else:
            every += map(list, zip(*_in_turn(change, values, gold.length), strict=True))
    if not every:
        return Trials(0 * found.gold[None], None, None)
    of_terms, *of_curvatures = map(stored_stack, zip(*every, strict=True))
    units = None
    if gold.grouping is not None:
        units = jnp.append(jnp.arange(gold.units), jnp.minimum(gold.grouping.unit, gold.units - 1))
    return Trials(of_terms, of_curvatures[0] if of_curvatures else None, units)


def is_binary(column: Array) -> Array:
    return jnp.all((column == 0) | (column == 1))


def _in_turn(change: Callable[[Array], list[Array]], values: Array, rows: int) -> list[Array]:
    """The changes with each value. Very many are dealt out among the rows, so none is left out."""
    if len(values) <= MOST_LEVELS:
        return lax.map(change, values)
    first = jnp.arange(rows) * MOST_LEVELS
    return lax.map(lambda k: change(values[(first + k) % len(values)]), jnp.arange(MOST_LEVELS))


def _components(column: Array) -> Array:
    """An entry as (rows, components), with at most `MOST_COMPONENTS` of them."""
    return column.reshape(len(column), -1)[:, :MOST_COMPONENTS]


def _ends(values: Array, counted: Array) -> Array:
    """The highest and the lowest of each row's counted values, as (2, rows), in one loop."""
    signed = jnp.where(counted[None, None], DOWN_AND_UP[..., None] * values[None], jnp.inf)
    return DOWN_AND_UP * least(signed)


def _extremes(name: str, labelled: Labelled) -> Array:
    """A number's highest and lowest values, or each level of a category."""
    gold, proxy, weights = labelled
    column, counted = gold.columns[name], (gold.spread(weights) > 0)[:, None]
    parts = _components(column)
    if column.ndim > 1:
        raised, lowered = (jnp.where(counted, parts, end) for end in (jnp.inf, -jnp.inf))
        met = column[jnp.append(jnp.argmax(lowered, axis=0), jnp.argmin(raised.sum(axis=1)))]
        # Indicators also have the levels that no label shows.
        are_indicators = is_binary(column) & jnp.all(parts.sum(axis=1) <= 1)
        levels = jnp.eye(parts.shape[1], column[0].size, dtype=met.dtype).reshape(met[:-1].shape)
        return met.at[:-1].set(jnp.where(are_indicators, levels, met[:-1]))
    values = _ends(parts.T, counted[:, 0])[:, 0]
    if proxy is not None:  # labels that are all alike show no range
        guessed = _ends(proxy.columns[name][None], jnp.ones(len(column), bool))[:, 0]
        values = jnp.where(values[0] == values[1], guessed, values)
    return jnp.where(is_binary(column), jnp.array([1.0, 0.0]), values)


def _contradictions(name: str, labelled: Labelled) -> Array:
    """How many drawn labels differ from their proxy; with none, from the likelier extreme."""
    gold, proxy, weights = labelled
    column = gold.columns[name]

    def count(guess: Array) -> Array:
        pair = (replace(gold, columns={name: values}) for values in (column, guess))
        return gold.counted(disagreement(*pair) & is_drawn(weights)).sum()

    if proxy is not None:
        return count(proxy.columns[name])
    guesses = jax.vmap(lambda value: jnp.broadcast_to(value, column.shape))
    return jax.vmap(count)(guesses(_extremes(name, labelled)[:MOST_LEVELS])).min()


def _finest_step(name: str, labelled: Labelled) -> Array:
    """The smaller of the gaps beside the lowest and highest values, as a share of their range."""
    gold = labelled.gold
    values, counted = stored(_components(gold.columns[name]).T), gold.spread(labelled.weights) > 0
    high, low = ends = _ends(values, counted)
    inward = DOWN_AND_UP[..., None] * (values[None] - ends[..., None])
    gap = least(jnp.where(counted[None, None] & (inward > 0), inward, jnp.inf)).min(axis=0)
    return jnp.where(high > low, ratio(gap, high - low), 1.0).max()


# --------------------------------------------------------------------------------------------------
# The terms with and without a control variate, and each unit's part of the curvature.


def calibrate(
    objective: Objective,
    labelled: Labelled,
    labels: TwoPhases,
    result: Estimate,
    everywhere: Array | None,
    varied: tuple[str, ...],
    is_tuned: bool,
    farthest: Array | float,
) -> Terms:
    """The terms of an estimate.

    `everywhere` is every unit's control variate, which a survey needs. `varied` names the gold
    entries. `is_tuned` says that these labels chose Ω. A kinked loss is tested out to the deviate
    `farthest`.
    """
    assert result.influences is not None
    found, gold, solution = result.influences, labelled.gold, result.gold
    terms = labels_only_terms(objective, labelled, labels, found, varied)
    objective = objective.around(gold, labelled.weights)
    omega, present = jnp.where(solution.tied, 0.0, result.omega), labelled.weights[None] > 0
    control, refitted = (
        jnp.where(present, times(omega, b), 0.0) for b in (found.control.labelled, found.refitted)
    )
    unlabelled = product(omega, found.control.moment, omega.T)
    unlabelled = (unlabelled - outer_sum(control, terms.counts / labels.units)) / labels.units
    pulls, g_weights = None, jnp.ones_like(control)
    if is_tuned:
        pulls, correction = labels.pulls_on_tuning(control), omega @ found.control.correction
        others = jnp.maximum(jnp.diag(unlabelled), 0)
        g_weights = _g_weights(pulls / labels.units, others, correction, terms)
    everywhere = None if everywhere is None else omega @ everywhere
    errors = labels.errors(found.gold, control, refitted, unlabelled, everywhere, g_weights)
    added = labels.of_pseudo_rows(objective, labelled, found)
    added += jnp.diag(rounding(solution.params, result.gold_covariance, found.bread) ** 2)
    errors, labels_only = (
        each._replace(rest=each.rest + added)
        for each in (errors._replace(tuned=pulls), labels.errors(found.labels_only))
    )
    terms = terms._replace(errors=errors, labels_only=labels_only)
    if objective.smooth:
        return terms
    farthest = jnp.where(jnp.isinf(terms.design_freedom), farthest, FARTHEST)

    def profiled(terms: Terms, estimate: Array, bread: Array, control: Array) -> Errors:
        terms_at = _terms_at(objective, gold, labels, estimate, bread, control)
        unit = jnp.sqrt(jnp.diag(step_covariance(terms)))
        return terms.errors._replace(profile=kinked_deviates(terms, terms_at, unit, farthest))

    return terms._replace(
        errors=profiled(terms, result.params, found.bread, control),
        labels_only=profiled(
            terms.without_control(), solution.params, solution.inverse, 0 * control
        ),
    )


def _terms_at(
    objective: Objective,
    gold: Rows,
    labels: TwoPhases,
    estimate: Array,
    bread: Array,
    control: Array,
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """The function that gives a quantity's terms, and their sum, at a shift from `estimate`."""

    def at(k: Array, shift: Array) -> tuple[Array, Array]:
        theta, b = objective.clip(estimate + shift), control[k][None]
        a = gold.collect(objective.row_slopes(theta, gold.columns, bread[k]))[None]
        total = -gold.counted(a - b)[0] @ labels.weights / labels.units
        return labels.observed(a - b, b)[0], total

    return at


def labels_only_terms(
    objective: Objective,
    labelled: Labelled,
    labels: TwoPhases,
    found: Influences,
    varied: tuple[str, ...],
) -> Terms:
    """The terms of the weighted fit, with no control variate."""
    gold, theta, shares = labelled.gold, found.theta, labelled.weights / labels.units
    objective, counts = objective.around(gold, shares), gold.counted(1.0 * (shares > 0))
    errors = labels.errors(found.gold)
    errors = errors._replace(rest=errors.rest + labels.of_pseudo_rows(objective, labelled, found))
    paths = _paths(found, counts)
    trials = try_values(objective, labelled, found, paths, shares, varied)
    masses = shares * _survey_weights(objective, gold)
    curvature, slope = _curvatures(objective, gold, found, paths, trials, shares, masses)
    curvature = jnp.maximum(curvature, 0)
    total = curvature @ counts
    # In clusters, in risk sets or with pseudo-observations, no variance follows from a mean.
    is_plain = gold.grouping is None and objective.has_row_curvatures and not objective.pseudo_rows
    binary = (is_binary(gold.columns[name]) for name in varied)
    terms = Terms(
        errors=errors,
        labels_only=errors,
        curvature=ratio(curvature, total[:, None]),
        changes=trials.changes,
        curvature_changes=trials.curvature_changes,
        tried=trials.units,
        counts=counts,
        shares=shares,
        masses=masses,
        undrawn=labels.undrawn(),
        leverage=hat_values(objective, gold, theta, found.bread, shares),
        paths=paths,
        curvature_slope=jnp.nan_to_num(ratio(slope @ counts, total), posinf=0, neginf=0),
        limits=_limits(objective, gold, varied),
        design_freedom=jnp.full(objective.size, jnp.inf),
        design_shown=jnp.ones(objective.size),
        yes_or_no=jnp.array([is_plain and bool(varied), *binary]).all(),
        kinked=jnp.bool_(not objective.smooth),
    )
    return terms._replace(
        design_freedom=labels.freedom(terms.variance_shares()),
        design_shown=labels.shown(terms.curvature),
    )


def _g_weights(pulls: Array, unlabelled: Array, correction: Array, terms: Terms) -> Array:
    """The factor on each label's residual, which also moves the estimate through a tuned Ω.

    It is large where the labels fall short of the proxies' range (Särndal et al. 1989). `pulls`
    are over N, `unlabelled` is the variance of the other units' terms, and the estimate gained
    `correction`.
    """
    centred = pulls - ((terms.curvature * pulls) @ terms.counts)[:, None]
    return 1 - ratio(correction, pulls**2 @ terms.counts + unlabelled)[:, None] * centred


def _paths(found: Influences, counts: Array) -> Array:
    """How the other parameters follow one: by the inverse Hessian, or else by the covariance."""
    bread = found.bread
    scale = jnp.sqrt(jnp.outer(jnp.diag(bread), jnp.diag(bread)))
    is_hessian = jnp.all((jnp.abs(bread - bread.T) <= 1e-6 * scale) & (jnp.diag(bread) > 0)[None])
    return jnp.where(is_hessian, bread, outer_sum(found.gold, counts * found.weights**2))


def _curvatures(
    objective: Objective,
    gold: Rows,
    found: Influences,
    paths: Array,
    trials: Trials,
    shares: Array,
    masses: Array,
) -> tuple[Array, Array]:
    """Each unit's part of each parameter's curvature, up to a factor, and that part's slope."""
    none = jnp.zeros_like(found.gold)
    if not objective.has_row_curvatures:
        return none + masses[None], none
    if objective.by_autodiff:
        # A user's rules for derivatives may end at the second order.
        with suppress(ValueError, TypeError, NotImplementedError):
            first, second = objective.row_curvatures(found.theta, gold.columns, found.bread, paths)
            return shares[None] * gold.collect(first), shares[None] * gold.collect(second)
    # As in a likelihood, the gradients' spread stands in.
    spread = jnp.ptp(trials.changes[..., : len(shares)], axis=0)
    spread = jnp.where(spread.any(axis=1, keepdims=True), spread, shares[None] * found.gold)
    return ratio(spread**2, masses[None]), none


def _survey_weights(objective: Objective, gold: Rows) -> Array:
    """Each unit's mean survey weight, or ones if there is no survey."""
    if objective.weight_entry is None:
        return jnp.ones(gold.units)
    weights = gold.columns[objective.weight_entry]
    return ratio(gold.collect(weights), gold.collect(jnp.ones_like(weights)))


def _limits(objective: Objective, gold: Rows, varied: tuple[str, ...]) -> Array:
    """Each parameter's range, as (2, d): the objective's own, and 0 to 1 for a proportion.

    A proportion is a lone parameter that is 0 if every label is, and 1 if every label is.
    """
    anywhere = [[side] * objective.size for side in (-jnp.inf, jnp.inf)]
    limits = jnp.array(objective.bounds or objective.ranges or anywhere)
    if objective.size > 1 or len(varied) != 1 or objective.rows_interact:
        return limits
    column = gold.columns[varied[0]]
    slopes = [
        objective.row_gradients(jnp.full(1, end), gold.columns | {varied[0]: 0 * column + end})
        for end in (0.0, 1.0)
    ]
    is_proportion = jnp.all(jnp.stack(slopes) == 0) & is_binary(column)
    return jnp.where(is_proportion, jnp.clip(limits, 0, 1), limits)
