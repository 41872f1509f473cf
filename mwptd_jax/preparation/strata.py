"""Strata so small that their rows, which are compared with each other, are not independent."""

import numpy as np
import pandas as pd

from ..formulas.comparisons import Doubt
from ..models import Encoded
from .units import Units

MOST_HIDDEN = 0.1  # of a variance; a 95% interval then covers 0.937


def small_strata(encoded: Encoded, units: Units, counted: np.ndarray) -> list[Doubt]:
    """A sandwich over m units that are compared with each other misses 1 / m of their variance."""
    if encoded.compared_within is None:
        return []
    entry, name = encoded.compared_within
    unit = units.to_rows(np.arange(len(units)))[counted]
    sizes = pd.Series(unit).groupby(encoded.cheap[entry][counted]).nunique()
    compared = sizes[sizes > 1]
    if len(compared) <= MOST_HIDDEN * compared.sum():
        return []
    message = (
        f"The intervals are too narrow: the strata of {name!r} have about {compared.mean():.0f} "
        "labels each, which are compared with each other and so are not independent. For matched "
        f"sets, label whole sets and give cluster={name!r}."
    )
    return [Doubt((name,), message)]
