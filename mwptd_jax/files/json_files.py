"""Read JSON and JSON Lines. A nested key becomes a column such as `judge.score`."""

import json
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd

from ..errors import InputError, listed, unknown_name
from ..messages import file_option
from .formats import check_shape, open_text
from .header import SEARCHED_ROWS, count_expected, loose_name, tidy_name
from .request import PackedCells, RawTable, Request, cell_text

# --------------------------------------------------------------------------------------------------
# Names that lead into nested values, such as `body.choices.0.text` or `turns[-1].score`.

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
    """A column's cells, with any JSON text parsed."""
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


# --------------------------------------------------------------------------------------------------
# JSON objects to columns. A nested key becomes a column such as `judge.score`.

JsonObject = dict[str, object]
NumberedObjects = Iterable[
    tuple[int, JsonObject]
]  # each with its line, or its position in an array

FIRST_RECORDS = 1000  # which show how a file is laid out
_BATCH_ROWS = 500
_RARE_SHARE, _MOST_RARE_KEYS = 0.02, 20


def decoder_for(request: Request) -> json.JSONDecoder:
    """A decoder that refuses repeated keys, and keeps numbers' spellings in a verbatim read."""
    return json.JSONDecoder(
        object_pairs_hook=_without_repeats, parse_float=_Spelt if request.verbatim else None
    )


class Flattener:
    """Replaces nested objects by their keys. An object that is asked for by name also stays.

    So does one whose keys are data, as when they are hashes or tokens, which `first` records show.
    Only its keys that are asked for by name become columns.
    """

    def __init__(self, request: Request, first: Sequence[JsonObject] = ()) -> None:
        self._wanted = {loose_name(name) for name in request.names}
        self._keyed_by_data = set(_keyed_by_data(first))
        self.is_kept: dict[str, bool] = {}  # for each object met

    def __call__(self, record: JsonObject, prefix: str = "") -> JsonObject:
        row: JsonObject = {}
        for key, value in record.items():
            name = prefix + key
            cells: JsonObject = {name: value}
            if isinstance(value, dict):
                is_keyed_by_data = name in self._keyed_by_data
                if name not in self.is_kept:
                    self.is_kept[name] = is_keyed_by_data or loose_name(name) in self._wanted
                parts = self._named_parts(name, value) if is_keyed_by_data else value
                cells = (cells if self.is_kept[name] else {}) | self(parts, name + ".")
            if repeated := row.keys() & cells.keys():
                raise InputError(f"{min(repeated)!r} is both a key and a nested key. Rename one.")
            row |= cells
        return row

    def _named_parts(self, name: str, value: JsonObject) -> JsonObject:
        wanted = [each for each in self._wanted if lies_within(each, loose_name(name))]
        return {
            key: part
            for key, part in value.items()
            if any(lies_within(each, loose_name(f"{name}.{key}")) for each in wanted)
        }


def _keyed_by_data(objects: Sequence[JsonObject], prefix: str = "") -> Iterator[str]:
    """The names of nested objects that have many keys which few of the records share."""
    nested: dict[str, list[JsonObject]] = {}
    for each in objects:
        for key, value in each.items():
            if isinstance(value, dict) and value:
                nested.setdefault(prefix + key, []).append(value)
    for name, values in nested.items():
        uses = Counter(key for value in values for key in value)
        rare = sum(count <= max(1, _RARE_SHARE * len(values)) for count in uses.values())
        if len(values) > 1 and rare > _MOST_RARE_KEYS:
            yield name
        else:
            yield from _keyed_by_data(values, name + ".")


def table_from_objects(
    records: NumberedObjects, request: Request, line_word: str, flatten: Flattener | None
) -> RawTable:
    """A table with a column for each key. `line_word` is what messages call a record."""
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


# --------------------------------------------------------------------------------------------------
# Read JSON Lines, and JSON in the layouts in which tables are saved.

_SPACE = re.compile(r"\s*")
_EXAMPLE = 'one JSON object, such as {"id": 1, "y": 2.5}'


def read_json_lines(path: Path, request: Request) -> RawTable:
    """Read JSON Lines. Objects stay whole, as in stored studies, unless a nested key is named."""
    with open_text(path, request.encoding) as text:
        if text.read(100).lstrip().startswith("["):
            return read_json(path, request)
        if dotted := [loose_name(name) for name in request.names if "." in name]:
            first = islice(_lines(text, request), FIRST_RECORDS)
            flatten = Flattener(request, [record for _, record in first])
            table = table_from_objects(_lines(text, request), request, "line", flatten)
            objects = tuple(loose_name(name) + "." for name in flatten.is_kept)
            if not objects or any(name.startswith(objects) for name in dotted):
                return table
        return table_from_objects(_lines(text, request), request, "line", None)


def _lines(text: TextIO, request: Request) -> Iterator[tuple[int, JsonObject]]:
    decoder = decoder_for(request)
    text.seek(0)
    for number, line in enumerate(text, start=1):
        try:
            record = decoder.decode(line) if line.strip() else {}
            if not isinstance(record, dict):
                raise ValueError("it is not an object")
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"Cannot read line {number}, {line.strip()[:60]!r}: "
                f"{getattr(error, 'msg', error)}. Each line must be {_EXAMPLE}."
            ) from None
        if record:
            yield number, record


def read_json(path: Path, request: Request) -> RawTable:
    with open_text(path, request.encoding) as text:
        values = list(_values(text.read(), request))
    word = "line"
    if len(values) == 1:
        word, values = "record", list(enumerate(_rows_of(values[0][1], request), start=1))
    records = []
    for number, value in values:
        if not isinstance(value, dict):
            shown = json.dumps(value, ensure_ascii=False)[:60]
            raise InputError(f"Cannot read {word} {number}, {shown!r}: a row must be {_EXAMPLE}.")
        if value:
            records.append((number, value))
    flatten = Flattener(request, [record for _, record in records[:FIRST_RECORDS]])
    return table_from_objects(records, request, word, flatten)


def _values(text: str, request: Request) -> Iterator[tuple[int, object]]:
    """The JSON values that follow one another in the text, each with its first line."""
    decoder, line, start, end = decoder_for(request), 1, 0, 0
    while (space := _SPACE.match(text, end)) and space.end() < len(text):
        line, start = line + text.count("\n", start, space.end()), space.end()
        try:
            value, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            near = text[max(error.pos - 20, 0) : error.pos + 20].strip()
            raise InputError(
                f"This is not valid JSON on line {error.lineno}, near {near!r}: {error.msg}."
            ) from None
        except (ValueError, RecursionError) as error:
            raise InputError(f"Cannot read the JSON that starts on line {line}: {error}.") from None
        yield line, value


def _rows_of(document: object, request: Request) -> list[Any]:
    """The rows of a JSON document, in whichever layout best fits the expected columns."""
    if not isinstance(document, dict):
        return document if isinstance(document, list) else [document]
    arrays = dict(_arrays_in(document))
    if request.sheet is not None:
        chosen = item_at(document, f".{request.sheet}")
        if not isinstance(chosen, list) or not _is_array_of(dict, chosen):
            raise unknown_name("array of objects", request.sheet, arrays)
        return chosen
    if _is_array_of(str, document.get("columns")) and _is_array_of(list, document.get("data")):
        return _zipped(document["columns"], document["data"])
    parts = list(document.values())
    names_columns = count_expected(list(document), request) > 0
    merits = {key: _merit(rows, request) for key, rows in arrays.items()}
    outer = {key: merit for key, merit in merits.items() if key in document}
    plain = max([_merit([document], request), *outer.values()])
    if _is_array_of(dict, parts):
        plain = max(plain, _merit(parts, request))
    # An array further down is the table only if it has more of the columns than any other reading.
    if max(merits.values(), default=0) > plain:
        return arrays[_best(merits)]
    if _is_array_of(dict, parts):
        return _keyed_rows(document, names_columns)
    if _is_array_of(list, parts) and (names_columns or not outer):
        if len(set(map(len, parts))) > 1:
            lengths = listed(f"{key!r} has {len(part)}" for key, part in document.items())
            raise InputError(f"The columns differ in their number of values: {lengths}.")
        return [dict(zip(document, row, strict=True)) for row in zip(*parts, strict=True)]
    # An envelope may have an id of its own, so its keys count against those of its rows.
    if not outer or count_expected(list(document), request) > max(outer.values()):
        return [document]
    return arrays[_best(outer)]


def _arrays_in(document: JsonObject, prefix: str = "") -> Iterator[tuple[str, list[JsonObject]]]:
    """Each array of objects that only objects enclose, with its dotted name."""
    for key, value in document.items():
        if isinstance(value, dict):
            yield from _arrays_in(value, f"{prefix}{key}.")
        elif isinstance(value, list) and _is_array_of(dict, value):
            yield prefix + key, value


def _merit(rows: list[JsonObject], request: Request) -> int:
    """How many of the expected columns the first rows have."""
    first = rows[:SEARCHED_ROWS]
    keys = {key for row in first for key in _keys_in(row)}
    items = [
        name for name in request.names if any(item_at(row, f".{name}") is not None for row in first)
    ]
    return count_expected([*keys, *items], request)


def _keys_in(record: JsonObject, prefix: str = "") -> Iterator[str]:
    for key, value in record.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from _keys_in(value, f"{prefix}{key}.")


def _best(merits: dict[str, int]) -> str:
    """The key with the greatest merit. A tie is refused."""
    most = max(merits.values())
    best = [key for key, merit in merits.items() if merit == most]
    if len(best) > 1:
        raise InputError(
            f"The table could be under any of the keys {listed(map(repr, best))}. "
            f"Name one with the {file_option('sheet')}."
        )
    return best[0]


def _is_array_of(kind: type, value: object) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(x, kind) for x in value)


def _zipped(names: list[str], rows: list[list[object]]) -> list[object]:
    for number, row in enumerate(rows, start=1):
        if len(row) != len(set(names)):
            raise InputError(
                f"Record {number} has {len(row)} values for {len(set(names))} distinct columns."
            )
    return [dict(zip(names, row, strict=True)) for row in rows]


def _keyed_rows(document: dict[str, JsonObject], names_columns: bool) -> list[object]:
    """An object of objects: by column and then by row, as pandas writes, or the other way round.

    The rows' keys become a column with no name, unless they only count from 0.
    """
    inner = list(dict.fromkeys(key for part in document.values() for key in part))
    if names_columns or all(key.isdigit() for key in inner):
        document = {key: {name: part.get(key) for name, part in document.items()} for key in inner}
    if all(key == str(at) for at, key in enumerate(document)):
        return list(document.values())
    return [{"": key} | row for key, row in document.items()]
