"""Recognise the study that a script or a command began when it is run again.

A later release may read the same data into other types, or presume otherwise of the labels to
come, so what the user gave is compared by value, and what was derived from it is not.
"""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import pandas as pd

from ...arguments import FilePath
from ...files.writing import printed
from ...large_cells import EXACT_WHOLE
from ...recognition.studies import same_probes
from ...storage import Gold, Ledger, StudyFileError
from ...storage.parts import to_json
from ..checking.answers import truth_of
from ..settings import Settings


def study_at(path: FilePath | None, gold: Sequence[Gold]) -> Ledger | None:
    """The study in the file, if there is one and it was begun with these gold columns."""
    if path is None or not os.path.exists(path):
        return None
    try:
        earlier = Ledger.open(path)
        Settings.of(earlier)
    except StudyFileError:
        return None  # Ledger.create explains
    is_same = len(gold) == len(earlier.gold) and all(map(_same_declaration, earlier.gold, gold))
    return earlier if is_same else None


def _same_declaration(earlier: Gold, now: Gold) -> bool:
    def meanings(gold: Gold) -> list[str]:
        pairs = ((level, truth_of(level)) for level in gold.levels or ())
        texts = [
            str(level if truth is None else truth).removesuffix(".0") for level, truth in pairs
        ]
        return texts if earlier.ordered else sorted(texts)

    return earlier.name == now.name and meanings(earlier) == meanings(now)


def is_same_study(earlier: Ledger, settings: Settings, table: pd.DataFrame) -> bool:
    probes = Settings.of(earlier).probes
    now = json.loads(to_json(replace(settings, probes=probes).document(), "The settings"))
    # As text, since a probe may be NaN. Rounding in the probes does not make a new study.
    if to_json(now) != to_json(earlier.settings) or not same_probes(probes, settings.probes):
        return False
    stored = earlier.snapshot().table
    if not stored.index.equals(table.index):
        return False
    # Format 1 kept a JSON object as one column of text, and left out a Parquet file's range index.
    nested = [n for n in stored if _holds_objects(stored[n]) and not _holds_objects(table.get(n))]
    stored, table = _without_split_objects(stored, table)
    parts = tuple(f"{name}." for name in nested)
    added = [name for name in table if name not in stored and not name.startswith(parts)]
    return all(_counts_rows(table[name]) for name in added) and all(
        name in table and _same_values(stored[name], table[name])
        for name in stored.columns.difference(nested)
    )


def _without_split_objects(
    stored: pd.DataFrame, table: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """An older study has a column for each key of an object whose keys are data."""
    for name in [name for name in table if name not in stored and _holds_objects(table[name])]:
        if split := [column for column in stored if column.startswith(f"{name}.")]:
            stored = stored.drop(columns=split)
            table = table.drop(columns=[name, *split], errors="ignore")
    return stored, table


def _holds_objects(column: pd.Series | None) -> bool:
    is_text = column is not None and column.dtype.kind == "O"
    return is_text and any(text.startswith("{") for text in printed(column))


def _counts_rows(column: pd.Series) -> bool:
    return column.dtype.kind == "i" and column.is_unique and column.diff().nunique() == 1


def _uncoded(column: pd.Series) -> pd.Series:
    is_timed = (
        isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype.kind == "M"
    )
    return column.astype(column.cat.categories.dtype) if is_timed else column


def _same_values(stored: pd.Series, now: pd.Series) -> bool:
    if stored.equals(now):
        return True
    stored, now = _uncoded(stored), _uncoded(now)
    if isinstance(now.dtype, pd.DatetimeTZDtype) and stored.dtype.kind == "M":
        zone = stored.dt.tz  # UTC in format 1
        now = now.dt.tz_localize(None) if zone is None else now.dt.tz_convert(zone)
    if stored.dtype.kind == "f" and now.dtype.kind == "O" and stored.abs().max() >= EXACT_WHOLE:
        with suppress(TypeError, ValueError):  # the first release read long ids as floats
            now = now.astype(object).map(float, na_action="ignore")
    pairs = zip(printed(stored), printed(now), strict=True)
    return all(first.removesuffix(".0") == second.removesuffix(".0") for first, second in pairs)
