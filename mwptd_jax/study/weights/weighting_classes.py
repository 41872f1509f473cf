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
LEAST_MEASURED = 5  # in a group, so that no one label takes a large share of the weight
MOST_LEVELS = 30  # of a category that are tried, the commonest first
DECILES = np.arange(1, 10) / 10


class Groups(NamedTuple):
    of_unit: np.ndarray
    columns: list[str]  # that tell them apart


def weighting_classes(
    rows: pd.DataFrame, unit_of_row: np.ndarray, missing: np.ndarray, proxies: Collection[str]
) -> Groups:
    """`rows` holds the drawn units' cheap columns. Units count from 0, as `missing` does."""
    splits = {str(name): list(_splits(column, unit_of_row)) for name, column in rows.items()}
    splits["cluster size"] = list(
        _splits(pd.Series(np.bincount(unit_of_row)), np.arange(len(missing)))
    )
    splits = {name: found for name, found in splits.items() if found}
    names = [name for name, found in splits.items() for _ in found]
    # Bonferroni's allowance for the search, in which the proxies do not pay for the other columns.
    tries = [len(splits[name]) * len(proxies if name in proxies else splits) for name in names]
    inside = np.array([side for found in splits.values() for side in found]).reshape(
        -1, len(missing)
    )
    groups, columns = np.zeros(len(missing), int), []
    waiting = [np.arange(len(missing))] if names else []
    while waiting:
        members = waiting.pop()
        p_values = _p_values(inside[:, members], missing[members]) * tries
        if p_values[best := np.argmin(p_values)] < LEVEL:
            side = inside[best, members]
            groups[members[side]] = groups.max() + 1
            waiting += [members[side], members[~side]]
            columns.append(names[best])
    return Groups(groups, list(dict.fromkeys(columns)))


def _splits(column: pd.Series, unit_of_row: np.ndarray) -> Iterator[np.ndarray]:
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
        # One level gives no split, and two levels give the same split twice.
        tried = len(counts) - 1 if len(counts) <= 2 else min(len(counts), MOST_LEVELS)
        common = np.argsort(-counts, kind="stable")[:tried]
        yield from (values == level for level in common if counts[level] > LEAST_MEASURED)


def _p_values(inside: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """For each split, the p-value of the likelihood ratio; 1 if a side has too few measured."""
    within = np.stack([inside[:, kind].sum(axis=1) for kind in (missing, ~missing)])
    totals = np.array([[missing.sum()], [(~missing).sum()]])
    counts = np.stack([within, totals - within])  # (side, missing or measured, split)
    expected = counts.sum(axis=1, keepdims=True) * totals / len(missing)
    statistic = np.maximum(2 * special.rel_entr(counts, expected).sum(axis=(0, 1)), 0)
    return np.where(counts[:, 1].min(axis=0) >= LEAST_MEASURED, special.chdtrc(1, statistic), 1.0)
