"""What a fit keeps of its labelled rows, to show how the proxies agree with them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arguments import Proxies
from ..tables import Views
from ..tables.frames import Column
from ..tables.needs import Need
from ..tables.views import as_names


class LabelledColumn(NamedTuple):
    """A gold column on the labelled rows. A column of vectors is None."""

    name: str
    labels: Column | None
    proxies: dict[str, Column | None]  # as the data give them, with their gaps and own words
    weights: np.ndarray
    need: Need = Need()  # which says how the model reads its words


def labelled_columns(
    views: Views, proxies: Proxies | None, weights: np.ndarray, need: Callable[[str], Need]
) -> tuple[LabelledColumn, ...]:
    """The gold columns that a model uses, on the rows whose `weights` are positive."""
    rows = np.flatnonzero(weights > 0)
    kept = weights[rows]

    def cells(name: str) -> Column | None:
        values = views.table.cells(name, rows)
        if isinstance(values, pd.Categorical):
            return values.remove_unused_categories()
        is_numbers = isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype == float
        return values if is_numbers else None

    def proxies_of(gold: str) -> dict[str, Column | None]:
        return {name: cells(name) for name in as_names((proxies or {}).get(gold), "A proxy")}

    return tuple(
        LabelledColumn(name, cells(name), proxies_of(name), kept, need(name)) for name in views.gold
    )
