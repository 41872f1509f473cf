"""The cheap columns of a few units, as numbers that can be put in order."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...errors import InputError
from ...large_cells import EXACT_WHOLE
from ...preparation.units import Units
from ...tables import Column, Table, Views
from .evidence import Comparison, noise

MOST_UNUSED = 30  # columns outside the model; one more for every thousand rows
ROWS_OF_A_CLUSTER = 8  # whose mean stands for the cluster's
PROJECTIONS = 4  # of an embedding
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
RANDOM_NUMBER = re.compile(r"(?<![a-z])(rand|random|rnd|shuffle)(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class Feature:
    """One number for each compared unit, NaN where it is missing."""

    column: str  # as a message names it
    values: np.ndarray
    used: bool  # by the fit
    levels: np.ndarray | pd.Categorical | None = None  # what the numbers stand for, if codes
    dates: bool = False  # the numbers are seconds since 1970
    firsts: np.ndarray | None = None  # each cluster's first row, where `values` are means
    part: str = "The value of"  # what the numbers are of the column


def features(
    views: Views, units: Units, comparison: Comparison, auxiliary: Sequence[str]
) -> Iterator[Feature]:
    table, rows = views.table, _rows_of(units, comparison.units)
    gold = {*views.gold, *views.roles.expensive}
    named = [*views.roles.proxies.values(), *views.roles.further, *views.cheap, *auxiliary]
    used = [name for name in dict.fromkeys(named) if name not in gold and name in table]
    unused = [name for name in table.names if name not in gold and name not in used]
    for name in used + unused[: MOST_UNUSED + len(table) // 1000]:
        for feature in _read(table, name, rows.ravel(), name in used):
            first = feature.values[: rows.shape[1]]
            others = first[comparison.labels :]
            if not feature.used and (others == others[0]).all():
                continue  # the commonest bookkeeping, such as the weights, is spared the tests
            if len(rows) == 1:
                yield feature
            elif feature.levels is not None:
                yield replace(feature, values=first, part="The first value of")
            else:
                with np.errstate(invalid="ignore", over="ignore"):
                    means = feature.values.reshape(rows.shape).mean(axis=0)
                part = feature.part.replace("The value", "The mean")
                yield replace(feature, values=means, firsts=first, part=part)
    if units.sizes is not None:
        yield Feature("cluster size", 1.0 * units.sizes[comparison.units], True)


def _rows_of(units: Units, chosen: np.ndarray) -> np.ndarray:
    """(rows of each, units): evenly spaced rows stand for a cluster."""
    if units.order is None or units.sizes is None:
        return chosen[None]
    sizes, count = units.sizes[chosen], min(ROWS_OF_A_CLUSTER, units.sizes.max())
    starts = np.cumsum(units.sizes)[chosen] - sizes
    return units.order[starts + np.arange(count)[:, None] * sizes // count]


def _read(table: Table, name: str, rows: np.ndarray, used: bool) -> list[Feature]:
    try:
        cells = table.cells(name, rows)
    except InputError:  # a repeated name, or an entry of a dict that is no column
        return []
    try:
        return _features_of(repr(name), cells, used)
    except (TypeError, ValueError, OverflowError, NotImplementedError):  # such as lists and dicts
        return _features_of(repr(name), np.array(list(map(str, cells)), object), used)


def _features_of(column: str, cells: Column, used: bool) -> list[Feature]:
    if cells.ndim > 1 and cells.size > len(cells):
        parts = list(_projections(cells.reshape(len(cells), -1))) if used else []
        return [Feature(column, part, used, part="A projection of") for part in parts]
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "biuf":
        return [Feature(column, np.asarray(cells, float).ravel(), used)]
    kind = pd.api.types.infer_dtype(cells, skipna=True)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean"):
        return [Feature(column, pd.Series(cells).to_numpy(float, na_value=np.nan), used)]
    if kind in ("datetime64", "datetime", "date"):
        return [Feature(column, _seconds(cells), used, dates=True)]
    if kind in ("timedelta64", "timedelta"):
        seconds = pd.to_timedelta(cells).total_seconds().to_numpy()
        return [Feature(column, seconds, used, part="The length in seconds of")]
    codes, levels = pd.factorize(cells)
    if not isinstance(levels, pd.Categorical):  # whose own order counts
        levels = np.asarray(levels)
    if kind == "string" and ISO_DATE.match(levels[0]) and ISO_DATE.match(levels[-1]):
        return [Feature(column, np.append(_seconds(levels), np.nan)[codes], used, dates=True)]
    if not used and len(levels) > len(cells) / 2:
        return []  # ids or free text
    levels = levels.astype(str) if kind.startswith("mixed") else levels
    order = levels.argsort()
    ranks = np.append(np.argsort(order), np.nan)
    return [Feature(column, ranks[codes], used, levels[order])]


def _seconds(cells: Column) -> np.ndarray:
    times = pd.to_datetime(cells, utc=True, errors="coerce", format="ISO8601", cache=False)
    seconds = times.tz_localize(None).to_numpy().astype("datetime64[s]")
    return np.where(np.isnat(seconds), np.nan, seconds.astype(float))


def _projections(vectors: np.ndarray) -> np.ndarray:
    """A short vector's entries, or roughly the leading principal components of a long one."""
    if vectors.shape[1] <= 2 * PROJECTIONS:
        return vectors.T
    centred = np.nan_to_num(vectors - np.nanmean(vectors, axis=0))
    scores = np.resize(noise(), (len(vectors), PROJECTIONS)) - 0.5
    for _ in range(3):  # power iteration
        scores = centred @ np.linalg.qr(centred.T @ scores)[0]
    return scores.T


def is_bookkeeping(feature: Feature, comparison: Comparison) -> bool:
    """Whether a column records or numbers the sample, and does not describe the units."""
    if RANDOM_NUMBER.search(feature.column):
        return True  # a fair way to choose rows
    values = feature.values if feature.firsts is None else feature.firsts
    labels, others = comparison.labels, np.sort(values[comparison.labels :])
    usual = others[len(others) // 2]
    if np.isnan(usual):
        return True  # notes, and other gold columns
    if not np.isnan(others[-1]) and np.isnan(values[:labels]).any():
        return True  # emptied by the labelling, as a later wave's probability can be
    # Weights, waves and flags have one value on unlabelled units, but for a few that were drawn.
    drawn = 2 * labels * comparison.counts[0] / comparison.counts[-1]
    if np.count_nonzero(others != usual) <= min(drawn, len(others) / 10):
        return True
    # Ids are distinct words or whole numbers; as floats, the longest numbers run together.
    present = values[np.isfinite(values)]
    distinct = len(np.unique(present)) == len(present) or abs(usual) > EXACT_WHOLE
    return bool(distinct and not feature.dates and (present == np.floor(present)).all())
