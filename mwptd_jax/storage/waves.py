"""Store and load the draws."""

import hashlib
import json
import math
from dataclasses import replace
from sqlite3 import Connection

import numpy as np
import pandas as pd

from ..errors import InputError, listed
from ..files.ids import UnitId
from . import amendments, history
from .database import DamageError
from .parts import ArrayLayout, decoding, get_array, put_array, to_json
from .records import LedgerStatus, Wave, WaveStatus

CHOSEN = 0  # the wave of rows that were labelled before the study, and not drawn
_SETTLED = "FROM draws JOIN outcomes USING (position)"
_COUNTS = """
    SELECT waves.wave, planned, expected, drawn, notes, count(draws.position), count(label),
           count(outcomes.position)
    FROM waves LEFT JOIN draws USING (wave) LEFT JOIN outcomes USING (position)
    GROUP BY waves.wave ORDER BY waves.wave
"""


def status(connection: Connection) -> LedgerStatus:
    waves: list[WaveStatus] = []
    for row in connection.execute(_COUNTS):
        number, planned, expected, drawn, notes, found, labelled, settled = row
        if found != drawn or number != len(waves) + 1:
            raise DamageError(f"the draws of wave {len(waves) + 1} are incomplete")
        with decoding(f"the notes of wave {number}"):
            wave = WaveStatus(
                number=number,
                planned=planned,
                expected=expected,
                drawn=drawn,
                labelled=labelled,
                unmeasurable=settled - labelled,
                pending=drawn - settled,
                notes=json.loads(notes),
            )
        waves.append(wave)
    query = "SELECT count(*) FROM history WHERE action = 'correction'"
    corrections = connection.execute(query).fetchone()[0]
    query = f"SELECT count(*), count(reason) {_SETTLED} WHERE wave = {CHOSEN}"
    chosen, withdrawn = connection.execute(query).fetchone()
    found = LedgerStatus(tuple(waves), corrections, history.revision(connection), chosen, withdrawn)
    query = f"SELECT coalesce(sum(crc), 0) {_SETTLED} WHERE wave <= ?"
    (checksum,) = connection.execute(query, (found.complete,)).fetchone()
    return replace(found, checksum=checksum, amendments=amendments.load(connection))


def insert_chosen(connection: Connection, rows: np.ndarray, ids: pd.Index) -> None:
    if drawn_units(connection):
        raise InputError("Rows can be chosen only before any is drawn.")
    _insert_draws(connection, CHOSEN, rows, ids)
    amendments.add(connection, "chosen", _chosen_digest(rows))


def load_chosen(connection: Connection) -> tuple[int, ...]:
    rows = _positions(connection, CHOSEN)
    if amendments.load(connection).get("chosen") != _chosen_digest(rows):
        raise DamageError("its chosen rows differ from those in its history")
    return tuple(rows.tolist())


def _chosen_digest(rows: np.ndarray) -> str | None:
    return _digest(np.zeros(0), np.sort(rows)) if len(rows) else None


def _positions(connection: Connection, wave: int) -> np.ndarray:
    query = "SELECT position FROM draws WHERE wave = ? ORDER BY position"
    return np.array([row for (row,) in connection.execute(query, (wave,))], np.int64)


def _insert_draws(connection: Connection, wave: int, rows: np.ndarray, ids: pd.Index) -> None:
    pairs = zip(rows.tolist(), ids[rows].tolist(), strict=True)
    draws = [(row, to_json(unit), wave) for row, unit in pairs]
    connection.executemany("INSERT INTO draws VALUES (?, ?, ?)", draws)


def drawn_units(connection: Connection, *, only_pending: bool = False) -> dict[UnitId, int]:
    """The position of each unit drawn so far, in table order."""
    unsettled = "WHERE position NOT IN (SELECT position FROM outcomes)" if only_pending else ""
    rows = connection.execute(f"SELECT unit, position FROM draws {unsettled} ORDER BY position")
    with decoding("a drawn id"):
        return {json.loads(unit): position for unit, position in rows}


def insert(connection: Connection, wave: Wave, ids: pd.Index) -> None:
    probabilities, drawn = _checked(wave, len(ids))
    units = ids[drawn].tolist()
    earlier = drawn_units(connection)
    if again := [unit for unit in units if unit in earlier]:
        raise InputError(f"These units were drawn in an earlier wave: {listed(map(repr, again))}.")
    number, notes = int(wave.number), to_json(wave.notes, "The wave's notes")
    put_array(connection, f"wave/{number}", probabilities)
    connection.execute(
        "INSERT INTO waves VALUES (?, ?, ?, ?, ?)",
        (number, float(wave.planned), float(wave.expected), len(drawn), notes),
    )
    _insert_draws(connection, number, drawn, ids)
    summary = {"wave": number, "drawn": len(drawn), "digest": _digest(probabilities, drawn)}
    history.append(connection, "wave", new=summary)


def _checked(wave: Wave, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    probabilities, drawn = np.asarray(wave.probabilities, np.float64), np.asarray(wave.drawn)
    if probabilities.shape != (n_rows,) or not ((probabilities >= 0) & (probabilities <= 1)).all():
        raise InputError(f"A wave needs a probability from 0 to 1 for each of {n_rows} rows.")
    if drawn.ndim != 1 or (drawn.size and drawn.dtype.kind not in "iu"):
        raise InputError("A wave's drawn rows must be a list of integer positions.")
    distinct = np.unique(drawn).astype(np.int64)
    if len(distinct) < len(drawn) or ((distinct < 0) | (distinct >= n_rows)).any():
        raise InputError(f"A wave's drawn rows must be distinct positions below {n_rows}.")
    if (probabilities[distinct] == 0).any():
        raise InputError("A row with probability 0 cannot have been drawn.")
    if not all(math.isfinite(count) and count >= 0 for count in (wave.planned, wave.expected)):
        raise InputError("A wave's planned and expected counts must be finite and not negative.")
    return probabilities, distinct


def _digest(probabilities: np.ndarray, drawn: np.ndarray) -> str:
    content = probabilities.astype("<f8").tobytes() + drawn.astype("<i8").tobytes()
    return hashlib.sha256(content).hexdigest()


def load(connection: Connection, n_rows: int) -> tuple[Wave, ...]:
    query = "SELECT new FROM history WHERE action = 'wave' ORDER BY revision"
    with decoding("the history"):
        digests = [json.loads(new)["digest"] for (new,) in connection.execute(query)]
    waves = []
    for wave in status(connection).waves:
        layout: ArrayLayout = {"dtype": "<f8", "shape": [n_rows]}
        probabilities = get_array(connection, f"wave/{wave.number}", layout)
        drawn = _positions(connection, wave.number)
        waves.append(
            Wave(wave.number, probabilities, drawn, wave.planned, wave.expected, wave.notes)
        )
    if digests != [_digest(wave.probabilities, wave.drawn) for wave in waves]:
        raise DamageError("its waves differ from those in its history")
    return tuple(waves)
