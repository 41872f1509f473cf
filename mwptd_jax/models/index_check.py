"""Refuse data on which a custom loss indexes past the end of an array."""

from functools import partial

import jax
import numpy as np
from jax import Array

from ..compiling.programs import compiled
from ..core.rows import Columns
from ..errors import InputError, listed
from ..tables import Views
from .base import Encoded
from .indexing import overruns, points_near
from .tracing import Traced

CHUNK_ROWS = 1024  # one size, so that the check compiles once for a loss
MOST_STAND_INS = 16  # labels that are tried on each row that has none
ADVICE = (
    "An array of n entries takes indices 0 to n - 1: recode the column, or make the array (in "
    "init, if it is a parameter) longer. If the last entry is meant, say so with jnp.clip on the "
    "index."
)


def check_indices(loss: Traced, encoded: Encoded, views: Views) -> None:
    """Check the gold rows, and then the rows as they are known without a label."""
    if not loss.indexes or not views.labelled.any():
        return
    points = points_near(encoded.start)
    if encoded.objective.bounds is not None:
        points = np.clip(points, *encoded.objective.bounds)
    find, labelled = partial(_overrunning, loss, points), np.flatnonzero(views.labelled)
    gold = encoded.cheap | encoded.gold
    if encoded.objective.rows_interact:
        _check_together(loss, points, gold, labelled)
        if views.proxies:
            _check_together(loss, points, encoded.cheap, np.arange(len(views.table)))
        return
    if len(wrong := find(gold, labelled)):
        raise InputError(_explained(wrong, gold, views, ""))
    if views.proxies:
        if len(wrong := find(encoded.cheap, np.arange(len(views.table)))):
            raise InputError(_explained(wrong, encoded.cheap, views, "the proxy values of "))
        return
    # With no proxy to go by, a row is at fault if none of several labels would suit it.
    wrong = np.flatnonzero(~views.labelled)
    for row in labelled[np.linspace(0, len(labelled) - 1, MOST_STAND_INS).astype(int)]:
        label = {name: np.broadcast_to(v[row], v.shape) for name, v in encoded.gold.items()}
        wrong = find(encoded.cheap | label, wrong)
    if len(wrong):
        own = {name: values for name, values in encoded.cheap.items() if name not in encoded.gold}
        raise InputError(_explained(wrong, own, views, ""))


def _check_together(loss: Traced, points: np.ndarray, columns: Columns, rows: np.ndarray) -> None:
    """Where rows interact, no one of them can be named."""
    if any(_together(loss, points, _padded(columns, some)) for some in _chunks(rows)):
        raise InputError(f"The objective indexes past the end of an array. {ADVICE}")


def _chunks(rows: np.ndarray) -> list[np.ndarray]:
    return [rows[start : start + CHUNK_ROWS] for start in range(0, len(rows), CHUNK_ROWS)]


def _padded(columns: Columns, rows: np.ndarray) -> Columns:
    return {name: values[np.resize(rows, CHUNK_ROWS)] for name, values in columns.items()}


@compiled("loss")
def _together(loss: Traced, points: Array, columns: Columns) -> Array:
    return overruns(loss, points, columns, np.full(CHUNK_ROWS, 1 / CHUNK_ROWS))


def _overrunning(
    loss: Traced, points: np.ndarray, columns: Columns, rows: np.ndarray
) -> np.ndarray:
    found = [rows[:0]]
    for some in _chunks(rows):
        wrong = _chunk(loss, points, _padded(columns, some))
        found.append(some[wrong[: len(some)]])
    return np.concatenate(found)


@compiled("loss")
def _chunk(loss: Traced, points: Array, columns: Columns) -> Array:
    return jax.vmap(partial(overruns, loss, points))(columns)


def _explained(rows: np.ndarray, columns: Columns, views: Views, side: str) -> str:
    named = views.table.rows(np.isin(np.arange(len(views.table)), rows))
    cells = [f"{name} = {v[rows[0]]:g}" for name, v in columns.items() if v.ndim == 1]
    first = f" (the first has {listed(cells, 8)})" if cells else ""
    return f"The loss indexes past the end of an array on {side}rows {named}{first}. {ADVICE}"
