"""One fit among a study's findings, beside the same fit to an earlier study."""

from dataclasses import dataclass

import pandas as pd

from .estimates import Estimates
from .fit import FitResult


@dataclass(frozen=True, eq=False)
class Part:
    """A fit, the counts behind it, and how it differs from an earlier study's.

    Attributes:
        fit: the study's fit.
        counts: the numbers of `rows`, of `labelled` ones and of any events, by parameter.
        earlier: the same fit to the earlier study, if there is one.
        change: `fit.minus(earlier)`.
        study_labels: the labelled units of the whole study, of which the fit may use a subgroup's.
    """

    fit: FitResult
    counts: pd.DataFrame
    earlier: FitResult | None = None
    change: Estimates | None = None
    study_labels: int = 0
