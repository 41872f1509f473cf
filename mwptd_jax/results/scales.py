"""Coefficients that people read as ratios."""

import numpy as np
import pandas as pd

from ..models.parameters import Layout
from ..models.wording import Wording

LARGEST_EXPONENT = 700  # the exponential of a larger number overflows
_RATIOS = {  # by the words with which a model's subject begins
    "the log hazard": "hazard ratio",
    "the log odds": "odds ratio",
    "the log rate": "rate ratio",
}


def ratio_name(wording: Wording, layout: Layout) -> str | None:
    """What the exponentials of the model's slopes are called, if they mean anything."""
    subject = wording.subject.replace("log-", "log ", 1)
    if all(name.split(":")[-1].lower() == "intercept" for name in layout.names):
        return None
    return next((name for start, name in _RATIOS.items() if subject.startswith(start)), None)


def as_ratios(logarithms: pd.DataFrame) -> pd.DataFrame:
    return np.exp(logarithms.mask(logarithms > LARGEST_EXPONENT, np.inf))
