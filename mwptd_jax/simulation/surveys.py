"""A survey drawn again from the table of one, with the same strata and sizes of primary units.

Each place for a primary unit takes one of its stratum's, with replacement. Shapes are fixed, so a
unit of another size is thinned or repeated evenly to fill the place, and its weights make up for
that. The population is then the weighted table.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.phases import PrimaryUnits
from ..core.rows import Values
from ..sampling import random


class Resurvey(NamedTuple):
    primary: PrimaryUnits  # of the new survey
    rank: Values  # (new units,) within its primary unit
    room: Values  # (places,) how many units each takes
    first: Values  # (places,) the first of its stratum's primary units in the table
    choices: Values  # (places,) how many there are
    share: Values  # (places,) those over the stratum's places, for weights that average one
    members: Values  # the table's units, by primary unit
    starts: Values  # where each primary unit begins in `members`, and where the last one ends

    @classmethod
    def of(cls, table: PrimaryUnits, units: int) -> "Resurvey":
        """With about so many units, and at least two primary units in each stratum."""
        by_stratum = np.argsort(table.stratum, kind="stable")
        of_unit = np.argsort(by_stratum)[table.of_unit]
        sizes, counts = np.bincount(of_unit), np.bincount(table.stratum)
        places = np.maximum(np.round(counts * units / len(of_unit)).astype(int), 2)
        stratum = np.repeat(np.arange(len(counts)), places)
        first, choices = (np.cumsum(counts) - counts)[stratum], counts[stratum]
        room = sizes[first + _ranks(places) * choices // places[stratum]]
        return cls(
            PrimaryUnits(np.repeat(np.arange(len(room)), room), stratum),
            _ranks(room),
            room,
            first,
            choices,
            choices / places[stratum] * room.sum() / len(of_unit),
            np.argsort(of_unit, kind="stable"),
            np.concatenate([[0], np.cumsum(sizes)]),
        )

    def draw(self, key: Array) -> tuple[Array, Array]:
        """The table's unit behind each new one, and the factor on its weight."""
        place, count = self.primary.of_unit, len(self.room)
        choice, offset = random.uniform(key, 2 * count).reshape(2, count)
        chosen = self.first + (choice * self.choices).astype(int)
        start, size = self.starts[chosen], jnp.diff(self.starts)[chosen]
        step = size / self.room
        within = jnp.minimum(
            ((self.rank + offset[place]) * step[place]).astype(int), size[place] - 1
        )
        return self.members[start[place] + within].astype(jnp.int32), (self.share * step)[place]


def _ranks(counts: np.ndarray) -> np.ndarray:
    """0 to count - 1, for each count in turn."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
