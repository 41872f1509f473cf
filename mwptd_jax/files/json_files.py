"""Read JSON Lines, and JSON in the layouts in which tables are saved."""

import json
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

from ..errors import InputError, listed, unknown_name
from ..messages import file_option
from .decoding import open_text
from .header import SEARCHED_ROWS, count_expected, loose_name
from .json_records import FIRST_RECORDS, Flattener, JsonObject, decoder_for, table_from_objects
from .paths import item_at
from .request import RawTable, Request

_SPACE = re.compile(r"\s*")
_EXAMPLE = 'one JSON object, such as {"id": 1, "y": 2.5}'


def read_json_lines(path: Path, request: Request) -> RawTable:
    """Objects stay whole unless a nested key is asked for: stored studies hold them so."""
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
