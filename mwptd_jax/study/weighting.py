"""From a study's record to the rows and weights of a fit."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import listed
from ..storage import Snapshot
from ..tables.proxies import DECLARED
from .gold_columns import as_gold_column
from .schedule import KNOWN, Schedule
from .settings import Settings


class Stage(NamedTuple):
    """A study as it stood after its first waves. Each array has one entry a row."""

    probabilities: np.ndarray
    wave: np.ndarray
    usable: np.ndarray  # included, and labelled along with all of its cluster
    chosen: np.ndarray  # labelled before the study, and not as a sample

    @property
    def included(self) -> np.ndarray:
        """The rows that were drawn or chosen, whether or not they could be measured."""
        return (self.wave > 0) | self.chosen


class Nonresponse(NamedTuple):
    """The units that could not be measured, and how the others stand in for them."""

    lost: int
    drawn: int
    classes: int
    columns: tuple[str, ...]  # that tell the weighting classes apart
    note: str


class Weights(NamedTuple):
    """Each row's weight in a fit, and how unmeasurable units were made up for, if any."""

    values: np.ndarray
    nonresponse: Nonresponse | None = None


def unit_of_row(snapshot: Snapshot, settings: Settings) -> np.ndarray:
    """The number of each row's unit: its cluster's, or else its own position."""
    if settings.cluster is None:
        return np.arange(len(snapshot.table))
    return pd.factorize(snapshot.table[settings.cluster])[0]


def stage_after(snapshot: Snapshot, settings: Settings, waves: int) -> Stage:
    """The study as it stood after its first `waves` waves."""
    wave, units = snapshot.wave_of_row, unit_of_row(snapshot, settings)
    wave[wave > waves] = 0
    lost = np.isin(units, units[list(snapshot.unmeasurable)])
    chosen = np.isin(np.arange(len(wave)), snapshot.chosen)
    return Stage(snapshot.probabilities[:, :waves], wave, ((wave > 0) | chosen) & ~lost, chosen)


def known_rows(snapshot: Snapshot) -> np.ndarray:
    """The positions of the rows that were labelled before the study."""
    is_pilot = KNOWN in snapshot.amendments and not snapshot.chosen
    return snapshot.waves[0].drawn if is_pilot else np.array(snapshot.chosen, int)


def with_gold(snapshot: Snapshot, settings: Settings, rows: np.ndarray | None) -> pd.DataFrame:
    """The cheap table with the labels of `rows`, or with every label."""
    table, labels = snapshot.table, snapshot.labels.set_axis(snapshot.labelled)
    labels = labels if rows is None else labels[rows[snapshot.labelled]]
    frame = table.copy(deep=False)
    for gold in snapshot.gold:
        proxy = table.get(settings.roles.proxies.get(gold.name))
        values = as_gold_column(labels[gold.name], gold, proxy)
        frame[gold.name] = values.reindex(range(len(table))).array
    if declared := [gold.name for gold in snapshot.gold if gold.levels or gold.unrestricted]:
        frame.attrs = frame.attrs | {DECLARED: declared}
    return frame


def design_weights(stage: Stage, snapshot: Snapshot, settings: Settings) -> np.ndarray:
    """The weights as they would be if every drawn row had been measured."""
    if not stage.wave.any():
        return 1.0 * stage.chosen
    from ..fitting.waves import record_weights  # JAX, which recording labels does without

    design = Schedule.of(settings.budget_design, snapshot).as_design()
    return np.where(stage.chosen, 1.0, record_weights(design, stage.probabilities, stage.wave))


def weights_at(stage: Stage, snapshot: Snapshot, settings: Settings) -> Weights:
    """The design's weights, with those of unmeasurable units passed to like drawn ones."""
    if not (stage.usable & ~stage.chosen).any():
        return Weights(1.0 * stage.usable)
    weights, lost = design_weights(stage, snapshot, settings), stage.included & ~stage.usable
    if not lost.any():
        return Weights(weights)

    rows = np.flatnonzero((stage.wave > 0) | lost)
    units = unit_of_row(snapshot, settings)[rows]
    _, first, unit = np.unique(units, return_index=True, return_inverse=True)
    first, roles = rows[first], settings.roles
    proxies = {*roles.proxies.values(), *roles.further}
    groups, columns = weighting_classes(snapshot.table.iloc[rows], unit, lost[first], proxies)
    drawn, measured = (np.bincount(groups, w[first]) for w in (weights, weights * stage.usable))
    factors, weights = drawn / measured, weights * stage.usable
    weights[rows] *= factors[groups[unit]]
    reasons = dict.fromkeys(why for row, why in snapshot.unmeasurable.items() if lost[row])
    fate = "rows could not be measured"
    if settings.cluster is not None:
        fate = "clusters have a row that could not be measured, and are left out whole"
    note = f"{lost[first].sum()} of {len(first)} drawn {fate} ({listed(reasons, 3)})."
    nonresponse = Nonresponse(
        lost=int(lost[first].sum()),
        drawn=len(first),
        classes=len(factors),
        columns=tuple(columns),
        note=f"{note} {_assumption(factors, columns)}",
    )
    return Weights(weights, nonresponse)


def _assumption(factors: np.ndarray, columns: list[str]) -> str:
    """The sentences that say what the reweighting assumes of the unmeasurable units."""
    if not columns:
        return (
            "They show no pattern in the cheap columns, so they are assumed to be missing "
            f"completely at random, and the other weights are multiplied by {factors[0]:.4g}. If "
            "being unmeasurable is related to a unit's values, the estimate can be biased."
        )
    return (
        f"They are assumed to be missing at random within {len(factors)} groups of like rows, by "
        f"{listed(columns)}, in which the other weights are multiplied by {factors.min():.4g} to "
        f"{factors.max():.4g}. If they differ from the others in their group, the estimate can be "
        "biased."
    )


# --------------------------------------------------------------------------------------------------
# Groups of like units, within which the measured ones stand in for the unmeasurable.
#
# These are the weighting classes of a survey, found by a small tree: a group is split along the
# cheap column that best tells its unmeasurable units from the others, while chance cannot explain
# that.

LEVEL = 0.1  # generous, as a needless split brings no bias
LEAST_MEASURED = 5  # in a group, so that no one label takes a large share of the weight
MOST_LEVELS = 30  # of a category that are tried, the commonest first
DECILES = np.arange(1, 10) / 10


class Groups(NamedTuple):
    """The weighting class of each drawn unit."""

    of_unit: np.ndarray
    columns: list[str]  # that tell them apart


def weighting_classes(
    rows: pd.DataFrame, unit_of_row: np.ndarray, missing: np.ndarray, proxies: Collection[str]
) -> Groups:
    """Group the drawn units by the cheap columns that tell the `missing` ones from the others.

    `rows` holds the drawn units' cheap columns. Units count from 0, as `missing` does.
    """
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
    from scipy import special  # slow to import, and recording labels does without it

    within = np.stack([inside[:, kind].sum(axis=1) for kind in (missing, ~missing)])
    totals = np.array([[missing.sum()], [(~missing).sum()]])
    counts = np.stack([within, totals - within])  # (side, missing or measured, split)
    expected = counts.sum(axis=1, keepdims=True) * totals / len(missing)
    statistic = np.maximum(2 * special.rel_entr(counts, expected).sum(axis=(0, 1)), 0)
    return np.where(counts[:, 1].min(axis=0) >= LEAST_MEASURED, special.chdtrc(1, statistic), 1.0)
