"""From a study's record to the rows and weights of a fit."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...errors import listed
from ...storage import Snapshot
from ...tables.codes import DECLARED
from ..gold_columns import as_gold_column
from ..scheduling.schedule import KNOWN, Schedule
from ..settings import Settings


class Stage(NamedTuple):
    """A study as it stood after its first waves. Each array has one entry a row."""

    probabilities: np.ndarray
    wave: np.ndarray
    usable: np.ndarray  # included, and labelled along with all of its cluster
    chosen: np.ndarray  # labelled before the study, and not as a sample

    @property
    def included(self) -> np.ndarray:
        return (self.wave > 0) | self.chosen


class Nonresponse(NamedTuple):
    """The units that could not be measured, and how the others stand in for them."""

    lost: int
    drawn: int
    classes: int
    columns: tuple[str, ...]  # that tell the weighting classes apart
    note: str


class Weights(NamedTuple):
    values: np.ndarray
    nonresponse: Nonresponse | None = None


def unit_of_row(snapshot: Snapshot, settings: Settings) -> np.ndarray:
    if settings.cluster is None:
        return np.arange(len(snapshot.table))
    return pd.factorize(snapshot.table[settings.cluster])[0]


def stage_after(snapshot: Snapshot, settings: Settings, waves: int) -> Stage:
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
    from ...engine.waves import record_weights  # JAX, which recording labels does without

    design = Schedule.of(settings.budget_design, snapshot).as_design()
    return np.where(stage.chosen, 1.0, record_weights(design, stage.probabilities, stage.wave))


def weights_at(stage: Stage, snapshot: Snapshot, settings: Settings) -> Weights:
    """The design's weights, with those of unmeasurable units passed to like drawn ones."""
    if not (stage.usable & ~stage.chosen).any():
        return Weights(1.0 * stage.usable)
    weights, lost = design_weights(stage, snapshot, settings), stage.included & ~stage.usable
    if not lost.any():
        return Weights(weights)
    from .weighting_classes import weighting_classes  # SciPy, which is slow to import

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
