"""Read the whole record, checking that its parts agree."""

import json
from sqlite3 import Connection

import numpy as np
import pandas as pd

from ..files.ids import UnitId
from . import amendments, history, outcomes, waves
from .columns import get_table, vector_column
from .database import DamageError
from .gold import Gold, Label
from .parts import decoding
from .records import Header, Snapshot


def read_snapshot(
    connection: Connection, header: Header, ids: pd.Index, table: pd.DataFrame | None = None
) -> Snapshot:
    stored_waves = waves.load(connection, header.n_rows)
    gold = amendments.current_gold(connection, header.gold)
    settled = outcomes.load(connection, gold)
    drawn = waves.drawn_units(connection)
    check_against_history(connection, settled, drawn)
    labels = {row: outcome.label for row, outcome in settled.items() if outcome.label is not None}
    labelled = np.array(list(labels), dtype=np.int64)
    with decoding("the labels"):
        if ids[list(drawn.values())].tolist() != list(drawn):
            raise DamageError("its draws name other units than its table")
        columns = {column.name: _gold_column(column, list(labels.values())) for column in gold}
    return Snapshot(
        table=get_table(connection, ids) if table is None else table,
        waves=stored_waves,
        labels=pd.DataFrame(columns).set_axis(ids[labelled]),
        labelled=labelled,
        unmeasurable={row: outcome.reason for row, outcome in settled.items() if outcome.reason},
        pending=np.array([row for row in drawn.values() if row not in settled], dtype=np.int64),
        revision=history.revision(connection),
        gold=gold,
        chosen=waves.load_chosen(connection),
        amendments=amendments.load(connection),
    )


def check_against_history(
    connection: Connection, settled: dict[int, outcomes.Measurement], drawn: dict[UnitId, int]
) -> None:
    query = "SELECT DISTINCT unit FROM history WHERE unit IS NOT NULL"
    with decoding("the labels"):
        if {drawn[json.loads(unit)] for (unit,) in connection.execute(query)} != set(settled):
            raise DamageError("its labels differ from those in its history")


def _gold_column(gold: Gold, labels: list[Label]) -> pd.Series:
    values = [label[gold.name] for label in labels]
    if gold.kind == "text":
        return pd.Series(values, dtype=str)
    array = np.array(values, dtype=np.float64).reshape(len(values), *gold.shape)
    return vector_column(array) if gold.shape else pd.Series(array)
