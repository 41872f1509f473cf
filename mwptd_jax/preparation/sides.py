"""Some labelled rows as the gold fit sees them, and as the proxy fit does."""

import numpy as np

from ..core.rows import Columns
from ..models import Encoded


def stacked_sides(encoded: Encoded, rows: np.ndarray, has_proxy: bool) -> Columns:
    """Each entry as (sides, rows, ...): the gold side, then the proxy side if there is one."""
    sides = {}
    for name, values in (encoded.cheap | encoded.gold).items():
        gold = values[rows]
        proxy = encoded.cheap[name][rows] if name in encoded.gold else gold
        sides[name] = np.array([gold, proxy] if has_proxy else [gold])
    return sides
