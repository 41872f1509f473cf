"""Refuse an objective that does not treat its rows as a weighted sample.

A fit pads its labels with rows of no weight, and a row's influence is a derivative in its weight.
So a plain mean over the rows, or a use of their number or order, would be silently wrong.
"""

import jax
import numpy as np
from jax import Array

from ..compiling.programs import compiled
from ..core import Objective
from ..core.rows import Columns
from ..errors import InputError
from .base import Encoded
from .indexing import points_near

ROWS = 48
TOLERANCE = 1e-7  # of the gradient's change from one set of weights to another
UNWEIGHTED = (
    "The objective changes when rows of no weight are added. Every sum or mean over rows must use "
    "the weights, which add up to one: write jnp.sum(weights * x), and not jnp.mean or len."
)
ORDERED = (
    "The objective changes with the order of the rows, but labelled rows are a sample in no order. "
    "If it sorts them, it has to treat tied values alike."
)


def check_weighting(encoded: Encoded, labelled: np.ndarray) -> None:
    random, known = np.random.default_rng(0), np.flatnonzero(labelled)
    if len(known) < 2:
        return
    rows = random.permutation(known)[:ROWS]
    half = len(rows) // 2
    weights = np.pad(0.5 + random.random(half), (0, len(rows) - half))
    theta = points_near(encoded.start)[1]

    def gradient(places: np.ndarray, weights: np.ndarray) -> np.ndarray:
        columns = {name: v[rows[places]] for name, v in (encoded.cheap | encoded.gold).items()}
        return _gradient(encoded.objective, theta, columns, weights[places])

    every = np.arange(len(rows))
    padded, other = gradient(every, weights), gradient(every, weights[::-1])
    slack = TOLERANCE * (np.abs(padded - other) + np.abs(padded))
    slack += 1e-12 * slack.max()  # for an entry that is zero but for rounding
    for places, message in ((every[:half], UNWEIGHTED), (every[::-1], ORDERED)):
        if (np.abs(gradient(places, weights) - padded) > slack).any():
            raise InputError(message)


@compiled("objective")
def _gradient(objective: Objective, theta: Array, columns: Columns, weights: Array) -> Array:
    return jax.grad(objective.total)(objective.clip(theta), columns, weights)
