"""Gold values that no label has met, and what they would do to each label's term."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..kernels.extremes import greatest, least
from ..kernels.products import stored, stored_stack
from .estimator import Labelled, disagreement
from .influences import Influences
from .linalg import ratio
from .objective import Objective
from .rows import Rows
from .weights import is_drawn

MOST_LEVELS = 32  # of a category, that one row is tried with
MOST_COMPONENTS = 1024  # of a vector; the values to try take the square of this in memory


class Trials(NamedTuple):
    """Each unit with other values; and after the clusters, each with one of its rows changed."""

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
    """Move each entry that `varied` names toward its extremes."""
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
    return column.reshape(len(column), -1)[:, :MOST_COMPONENTS]


def _extremes(name: str, labelled: Labelled) -> Array:
    """A number's highest and lowest values, or each level of a category."""
    gold, proxy, weights = labelled
    column, counted = gold.columns[name], (gold.spread(weights) > 0)[:, None]
    parts = _components(column)
    raised, lowered = (jnp.where(counted, parts, end) for end in (jnp.inf, -jnp.inf))
    if column.ndim > 1:
        met = column[jnp.append(jnp.argmax(lowered, axis=0), jnp.argmin(raised.sum(axis=1)))]
        # Indicators also have the levels that no label shows.
        are_indicators = is_binary(column) & jnp.all(parts.sum(axis=1) <= 1)
        levels = jnp.eye(parts.shape[1], column[0].size, dtype=met.dtype).reshape(met[:-1].shape)
        return met.at[:-1].set(jnp.where(are_indicators, levels, met[:-1]))
    values = jnp.stack([greatest(lowered[:, 0]), least(raised[:, 0])])
    if proxy is not None:  # labels that are all alike show no range
        guessed = jnp.stack([greatest(proxy.columns[name]), least(proxy.columns[name])])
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

    def lowest(values: Array, among: Array) -> Array:
        return least(jnp.where(counted[None] & among, values, jnp.inf))[:, None]

    low, high = lowest(values, counted[None]), -lowest(-values, counted[None])
    gap = jnp.minimum(lowest(values - low, values > low), lowest(high - values, values < high))
    return jnp.where(high > low, ratio(gap, high - low), 1.0).max()
