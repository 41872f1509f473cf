"""How a variance falls as labels are added."""

import math


def labels_to_narrow(share: float, floor: float, labels: int, units: int) -> float:
    """How many more labels, as useful as those so far, leave `share` of a variance.

    `floor` is the share that would remain with all `units` labelled, so the answer may be infinite.
    Above it, the variance is in proportion to 1 / labels - 1 / units.
    """
    if share >= 1:
        return 0.0
    if share <= floor:
        return math.inf
    return 1 / (1 / units + (1 / labels - 1 / units) * (share - floor) / (1 - floor)) - labels
