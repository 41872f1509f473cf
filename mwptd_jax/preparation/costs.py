"""What each unit costs to label, for a budget in minutes or money."""

import numpy as np

from ..design import Design
from ..errors import InputError
from ..tables import Views
from .sampling_frame import Units


def costs_of(views: Views, units: Units, design: Design) -> np.ndarray | None:
    """Each unit's cost, if the design names a column of them. A cluster costs its rows' sum."""
    if (name := design.cost) is None:
        return None
    if name in views.roles.expensive:
        raise InputError(f"The cost {name!r} must be known before a row is labelled.")
    table = views.table
    costs = table.numbers(table[name], f"The cost {name!r}")
    if costs.ndim > 1:
        raise InputError(f"The cost {name!r} must be one number a row.")
    faults = {"empty": np.isnan(costs), "infinite": np.isinf(costs), "zero or negative": costs <= 0}
    for fault, rows in faults.items():
        if rows.any():
            raise InputError(
                f"The cost {name!r} is {fault} in rows {table.rows(rows)}. Every row needs a cost "
                "above zero; a rough one will do."
            )
    return costs if units.of_row is None else np.bincount(units.of_row, costs)


def cost_of_all(costs: np.ndarray | None, units: int) -> float:
    """What it takes to label so many units like these, in the budget's own measure."""
    return units if costs is None else units * float(costs.mean())


def likely_labels(design: Design, costs: np.ndarray | None) -> float:
    """The number of labels that the budget buys, if errors are of one size everywhere."""
    if costs is None:
        return design.budget
    chances = costs**-0.5 if design.favours_cheap_units else np.ones(len(costs))
    return float(design.budget * chances.sum() / (chances @ costs))
