"""Names that lead into nested values, such as `body.choices.0.text` or `turns[-1].score`."""

import json
import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from .header import loose_name, tidy_name
from .request import PackedCells, RawTable, Request, cell_text

_POSITION = re.compile(r"\.(-?\d+)(?![^.[])|\[(-?\d+)\]")


def item_at(value: object, path: str) -> object:
    """What `path`, whose steps are `.key`, `.0` or `[0]`, leads to; None if there is nothing."""
    if not path:
        return value
    if isinstance(value, list | np.ndarray) and (step := _POSITION.match(path)):
        at = int(step[1] or step[2])
        return item_at(value[at], path[step.end() :]) if -len(value) <= at < len(value) else None
    if isinstance(value, dict):
        for key, item in value.items():  # a key may have dots of its own
            if lies_within(path, f".{key}"):
                found = item_at(item, path[len(f".{key}") :])
                if found is not None:
                    return found
    return None


def lies_within(name: str, holder: str) -> bool:
    """Whether the column `name` is `holder`, or a part of the nested values there."""
    return name == holder or name.startswith((f"{holder}.", f"{holder}["))


def holds_nested(column: pd.Series) -> bool:
    """Whether it has lists or objects, as such or as JSON text."""
    return any(
        cell.startswith(("[", "{")) if isinstance(cell, str) else np.ndim(cell) > 0
        for cell in column
    )


def with_items(table: RawTable, request: Request) -> RawTable:
    """The table with a further column for each item of a list that is asked for by name."""
    header, columns = list(table.header), list(table.columns)
    present = set(map(loose_name, header))
    for name in request.names:
        if loose_name(name) in present or not _POSITION.search(name):
            continue
        for holder, column in zip(map(tidy_name, table.header), table.columns, strict=True):
            if holder and lies_within(name, holder):
                items = [item_at(cell, name[len(holder) :]) for cell in _nested(column)]
                if any(item is not None for item in items):
                    header.append(name)
                    columns.append(PackedCells([_as_text(item, request) for item in items]))
                    break
    return replace(table, header=header, columns=columns)


def _nested(column: PackedCells | pd.Series) -> list[object]:
    cells: list[object] = [*column.unpack()] if isinstance(column, PackedCells) else column.tolist()
    for row, cell in enumerate(cells):
        if isinstance(cell, str):
            with suppress(ValueError):
                cells[row] = json.loads(cell)
    return cells


def _as_text(item: object, request: Request) -> str:
    if isinstance(item, list | dict | np.ndarray):
        return json.dumps(item, default=_plain)
    return cell_text(item, request.decimal)


def _plain(value: object) -> object:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)
