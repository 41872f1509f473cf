"""Coefficients that people read as ratios."""

import numpy as np
import pandas as pd

from ..models.parameters import Layout
from ..models.wording import Wording

LARGEST_EXPONENT = 700  # the exponential of a larger number overflows


def ratio_name(wording: Wording, layout: Layout) -> str | None:
    """What the exponentials of the model's slopes are called, if they mean anything."""
    if all(name.split(":")[-1].lower() == "intercept" for name in layout.names):
        return None
    return wording.ratio


def as_ratios(logarithms: pd.DataFrame) -> pd.DataFrame:
    return np.exp(logarithms.mask(logarithms > LARGEST_EXPONENT, np.inf))
