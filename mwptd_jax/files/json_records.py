"""JSON objects to columns. A nested key becomes a column such as `judge.score`."""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice

from ..errors import InputError
from .formats import check_shape
from .header import loose_name
from .paths import lies_within
from .request import PackedCells, RawTable, Request, cell_text

JsonObject = dict[str, object]
NumberedObjects = Iterable[
    tuple[int, JsonObject]
]  # each with its line, or its position in an array

FIRST_RECORDS = 1000  # which show how a file is laid out
_BATCH_ROWS = 500
_RARE_SHARE, _MOST_RARE_KEYS = 0.02, 20


def decoder_for(request: Request) -> json.JSONDecoder:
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
