"""From a study's record to the rows and weights of a fit."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import listed
from ..storage import Snapshot
from .gold_columns import as_gold_column
from .settings import Settings


class Stage(NamedTuple):
    """A study as it stood after its first waves. Each array has one entry a row."""

    probabilities: np.ndarray
    wave: np.ndarray
    usable: np.ndarray  # drawn, and labelled along with all of its cluster


class Weights(NamedTuple):
    values: np.ndarray
    notes: tuple[str, ...]


def unit_of_row(snapshot: Snapshot, settings: Settings) -> np.ndarray:
    if settings.cluster is None:
        return np.arange(len(snapshot.table))
    return pd.factorize(snapshot.table[settings.cluster])[0]


def stage_after(snapshot: Snapshot, settings: Settings, waves: int) -> Stage:
    wave, units = snapshot.wave_of_row, unit_of_row(snapshot, settings)
    wave[wave > waves] = 0
    lost = np.isin(units, units[list(snapshot.unmeasurable)])
    return Stage(snapshot.probabilities[:, :waves], wave, (wave > 0) & ~lost)


def with_gold(snapshot: Snapshot, settings: Settings, rows: np.ndarray | None) -> pd.DataFrame:
    """The cheap table with the labels of `rows`, or with every label."""
    table, labels = snapshot.table, snapshot.labels.set_axis(snapshot.labelled)
    labels = labels if rows is None else labels[rows[snapshot.labelled]]
    frame = table.copy(deep=False)
    for gold in snapshot.gold:
        proxy = table.get(settings.roles.proxies.get(gold.name))
        values = as_gold_column(labels[gold.name], gold, proxy)
        frame[gold.name] = values.reindex(range(len(table))).array
    return frame


def weights_at(stage: Stage, snapshot: Snapshot, settings: Settings) -> Weights:
    """The design's weights, with those of unmeasurable units spread over the labelled ones."""
    if not stage.usable.any():
        return Weights(np.zeros(len(stage.wave)), ())
    from ..engine.waves import record_weights  # JAX, which the rest of a Logbook does without

    weights = record_weights(settings.schedule, stage.probabilities, stage.wave)
    lost = (stage.wave > 0) & ~stage.usable
    if not lost.any():
        return Weights(weights, ())
    first = np.unique(unit_of_row(snapshot, settings), return_index=True)[1]
    factor = weights[first].sum() / (weights * stage.usable)[first].sum()
    reasons = dict.fromkeys(why for row, why in snapshot.unmeasurable.items() if lost[row])
    fate = "rows could not be measured"
    if settings.cluster is not None:
        fate = "clusters have a row that could not be measured, and are left out whole"
    note = (
        f"{lost[first].sum()} of {np.count_nonzero(stage.wave[first])} drawn {fate} "
        f"({listed(reasons, 3)}). They are assumed to be missing completely at random, and the "
        f"other weights are multiplied by {factor:.4g}. If being unmeasurable is related to a "
        "unit's values, the estimate can be biased."
    )
    return Weights(weights * stage.usable * factor, (note,))
