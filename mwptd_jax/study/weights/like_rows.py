"""Groups of like units, within which the measured ones stand in for the unmeasurable.

These are the weighting classes of a survey, found by a small tree: a group is split along the cheap
column that best tells its unmeasurable units from the others, while chance cannot explain that.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

LEVEL = 0.1  # generous, as a needless split brings no bias
LEAST_MEASURED = 5  # in a group
MOST_LEVELS = 30
DECILES = np.arange(1, 10) / 10


class Groups(NamedTuple):
    of_unit: np.ndarray
    columns: list[str]  # that tell them apart


def like_units(
    rows: pd.DataFrame, unit_of_row: np.ndarray, lost: np.ndarray, proxies: Collection[str]
) -> Groups:
    """`rows` holds the drawn units' cheap columns. Units count from 0, as `lost` does."""
    sides = {str(name): list(_sides(column, unit_of_row)) for name, column in rows.items()}
    sides["cluster size"] = list(_sides(pd.Series(np.bincount(unit_of_row)), np.arange(len(lost))))
    sides = {name: found for name, found in sides.items() if found}
    names = [name for name, found in sides.items() for _ in found]
    # Bonferroni's allowance for the search, in which the proxies do not pay for the other columns.
    tries = [len(sides[name]) * len(proxies if name in proxies else sides) for name in names]
    inside = np.array([side for found in sides.values() for side in found]).reshape(-1, len(lost))
    groups, columns = np.zeros(len(lost), int), []
    waiting = [np.arange(len(lost))] if names else []
    while waiting:
        members = waiting.pop()
        chances = _chances(inside[:, members], lost[members]) * tries
        if chances[best := np.argmin(chances)] < LEVEL:
            side = inside[best, members]
            groups[members[side]] = groups.max() + 1
            waiting += [members[side], members[~side]]
            columns.append(names[best])
    return Groups(groups, list(dict.fromkeys(columns)))


def _sides(column: pd.Series, unit_of_row: np.ndarray) -> Iterator[np.ndarray]:
    """The ways to part the units in two. A cluster has its rows' mean, or its first row's level."""
    values: np.ndarray
    if column.dtype.kind in "biufmM":
        is_time = column.dtype.kind in "mM"
        numbers = (column.rank() if is_time else column).astype(float)
        values = numbers.groupby(unit_of_row).mean().to_numpy()
        cuts = np.unique(known := values[~np.isnan(values)])[:-1]
        if len(cuts) > len(DECILES):
            cuts = np.unique(np.quantile(known, DECILES, method="lower"))
        yield from (values <= cut for cut in cuts)
        if 0 < len(known) < len(values):
            yield np.isnan(values)
    elif not any(np.ndim(cell) for cell in column.dropna()[:1]):
        first = np.unique(unit_of_row, return_index=True)[1]
        values = pd.factorize(column.iloc[first], use_na_sentinel=False)[0]
        counts = np.bincount(values)
        common = np.argsort(-counts, kind="stable")[: min(MOST_LEVELS, len(counts) * 2 - 3)]
        yield from (values == level for level in common if counts[level] > LEAST_MEASURED)


def _chances(inside: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """For each split, the p-value of the likelihood ratio; 1 if a side has too few measured."""
    within = np.stack([inside[:, kind].sum(axis=1) for kind in (lost, ~lost)])
    totals = np.array([[lost.sum()], [(~lost).sum()]])
    counts = np.stack([within, totals - within])  # (side, lost or measured, split)
    expected = counts.sum(axis=1, keepdims=True) * totals / len(lost)
    statistic = np.maximum(2 * special.rel_entr(counts, expected).sum(axis=(0, 1)), 0)
    return np.where(counts[:, 1].min(axis=0) >= LEAST_MEASURED, special.chdtrc(1, statistic), 1.0)
