"""JSON objects to columns. A nested key becomes a column such as `judge.score`."""

import json
from collections.abc import Callable, Iterable
from itertools import islice

from ..errors import InputError
from .formats import check_shape
from .header import loose_name
from .request import PackedCells, RawTable, Request, cell_text

JsonObject = dict[str, object]
NumberedObjects = Iterable[
    tuple[int, JsonObject]
]  # each with its line, or its position in an array

_BATCH_ROWS = 500


def decoder_for(request: Request) -> json.JSONDecoder:
    return json.JSONDecoder(
        object_pairs_hook=_without_repeats, parse_float=_Spelt if request.verbatim else None
    )


class Flattener:
    """Replaces nested objects by their keys. An object that is asked for by name also stays."""

    def __init__(self, request: Request) -> None:
        self._wanted = {loose_name(name) for name in request.names}
        self.is_kept: dict[str, bool] = {}  # for each object met

    def __call__(self, record: JsonObject, prefix: str = "") -> JsonObject:
        row: JsonObject = {}
        for key, value in record.items():
            name = prefix + key
            cells: JsonObject = {name: value}
            if isinstance(value, dict):
                if name not in self.is_kept:
                    self.is_kept[name] = loose_name(name) in self._wanted
                cells = (cells if self.is_kept[name] else {}) | self(value, name + ".")
            if repeated := row.keys() & cells.keys():
                raise InputError(f"{min(repeated)!r} is both a key and a nested key. Rename one.")
            row |= cells
        return row


def table_from_objects(
    records: NumberedObjects, request: Request, line_word: str, flatten: Flattener | None
) -> RawTable:
    columns: dict[str, PackedCells] = {}
    lines: list[int] = []
    text: Callable[..., str] = _as_written if request.verbatim else cell_text
    remaining = iter(records)
    while batch := list(islice(remaining, _BATCH_ROWS)):
        rows = [flatten(record) if flatten else record for _, record in batch]
        for key in dict.fromkeys(key for row in rows for key in row if key not in columns):
            check_shape(len(lines), len(columns) + 1)
            columns[key] = PackedCells([""] * len(lines))
        lines.extend(line for line, _ in batch)
        check_shape(len(lines), len(columns))
        for key, column in columns.items():
            column.extend([text(row.get(key), request.decimal) for row in rows])
    if not lines:
        raise InputError("The file is empty.")
    for name, is_kept in flatten.is_kept.items() if flatten else ():
        if name in columns and not is_kept and not any(columns[name].unpack()):
            del columns[name]  # `null` in place of an object leaves its keys missing
    return RawTable(list(columns), list(columns.values()), lines, line_word)


def _without_repeats(pairs: list[tuple[str, object]]) -> JsonObject:
    row = dict(pairs)
    if len(row) < len(pairs):
        keys = sorted(key for key, _ in pairs)
        repeated = next(key for at, key in enumerate(keys) if keys[at + 1] == key)
        raise ValueError(f"the key {repeated!r} appears twice")
    return row


class _Spelt(float):
    """A number that remembers how it was written, so that 3.10 is not shown as 3.1."""

    def __init__(self, spelling: str) -> None:
        self.spelling = spelling


def _as_written(value: object, decimal: str | None) -> str:
    if isinstance(value, _Spelt):
        return value.spelling
    if value is None or isinstance(value, str):
        return cell_text(value, decimal)
    return json.dumps(value, ensure_ascii=False)
