"""Warn, before any label is bought, of a level that the budget may well miss."""

import numpy as np
import pandas as pd

from ..errors import listed, warn
from ..preparation.problem import Problem

MOST_RISK = 0.1


def warn_of_rare_levels(problem: Problem, budget: float) -> None:
    """A cheap level with no label leaves no fit. The chances are those of uniform labelling."""
    units = problem.units
    for text, values in problem.encoded.categories.items():
        codes = values.codes
        if units.of_row is not None:
            codes = pd.DataFrame({"unit": units.of_row, "code": codes}).drop_duplicates().code
        counts = np.bincount(codes)
        missed = (1 - budget / len(units)) ** counts
        if (risk := 1 - np.prod(1 - missed)) > MOST_RISK:
            rarest = [k for k in np.argsort(counts, kind="stable") if missed[k] > missed.max() / 10]
            levels = values.categories.tolist()
            cases = listed(f"{levels[k]!r} in {counts[k]:,}" for k in rarest)
            warn(
                f"{text} has rare levels ({cases} of {len(units):,} units). With {budget:g} "
                f"labels, the chance that one of them gets none is about {risk:.0%}, and this "
                "model could then not be fitted. Merge rare levels, or raise the budget."
            )
