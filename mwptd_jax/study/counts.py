"""The numbers of rows, labels and events behind each estimate, for a paper's table."""

from collections.abc import Collection, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from ..errors import InputError
from ..models import BaseModel, FormulaModel
from ..models.survival import CoxModel
from ..results.agreement import spelt
from ..tables.conditions import Condition
from ..tables.needs import meanings


def counts_of(
    model: BaseModel,
    names: Sequence[str],
    data: pd.DataFrame,
    labelled: np.ndarray,
    gold: Collection[str],
) -> pd.DataFrame:
    """By parameter: `rows`, `labelled`, and any `events` and `labelled_events`, all unweighted.

    A group's mean has the counts of its group. A count that needs every row's label is missing.
    """
    masks = {"rows": np.ones(len(data), bool), "labelled": labelled}
    if found := _events(model, data):
        events, columns = found
        masks |= {} if set(columns) & set(gold) else {"events": events}
        masks["labelled_events"] = events & labelled
    flags, by = pd.DataFrame(masks), model.by if isinstance(model, FormulaModel) else None
    if by is None:
        return pd.DataFrame([flags.sum()] * len(names), list(names)).astype("Int64")
    groups = flags.groupby(data[by].astype(object).map(spelt).to_numpy()).sum()
    own = [name if name in groups.index else name.rpartition(":")[0] for name in names]
    table = groups.reindex(own).set_axis(list(names)).astype("Int64")
    return table.assign(rows=pd.NA).astype("Int64") if by in gold else table


def _events(model: BaseModel, data: pd.DataFrame) -> tuple[np.ndarray, list[str]] | None:
    """Which rows have the event of a Cox or logistic model, and the columns that say so."""
    if not isinstance(model, FormulaModel):
        return None
    if not (model.declared.outcome_is_event or model.declared.outcome.kind == "two classes"):
        return None
    outcome = model.event if isinstance(model, CoxModel) else model.sides.outcome.expr
    if outcome in data:
        levels = data[outcome].dropna().unique().tolist()
        said = dict(zip(levels, meanings(levels), strict=True))
        ones = [level for level in levels if said[level] == 1]
        is_plain = set(said.values()) <= {0, 1}
        return (data[outcome].isin(ones).to_numpy(), [outcome]) if is_plain else None
    with suppress(InputError):  # an outcome may be any expression
        condition = Condition(outcome.removeprefix("I") if outcome.startswith("I(") else outcome)
        return condition.rows(data), condition.columns
    return None
