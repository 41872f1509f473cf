"""An order of the units that keeps near ones together, so that each tile is a small box."""

from functools import reduce

import jax.numpy as jnp
from jax import Array

from ..products import stored
from .loops import counting_sort

BITS = 12  # of a cell's number; finer cells hardly shrink the boxes
MOST_FEATURES = 6  # that shape the boxes; with more, they would exclude few labels


def tiling_order(features: Array) -> Array:
    """Along a Z-order curve. Gray codes make each cell differ from the last in one feature."""
    features = features[:MOST_FEATURES]
    each = BITS // len(features)
    # Cells are finest near the mean, where standardised features are densest.
    squashed = (1 + features / (1 + jnp.abs(features))) / 2
    digits = jnp.clip((squashed * 2**each).astype(jnp.int32), 0, 2**each - 1)
    digits = stored(digits ^ (digits >> 1))
    interleaved = [(row >> bit) & 1 for bit in reversed(range(each)) for row in digits]
    cells = stored(reduce(lambda code, bit: 2 * code + bit, interleaved))
    for shift in (1, 2, 4, 8):
        cells ^= cells >> shift
    return counting_sort(stored(cells), 2**BITS, jnp.int32(0), jnp.int32(len(cells)))
