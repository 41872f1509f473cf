"""Read JSON Lines: one object a line, whose keys are the columns."""

import json
from pathlib import Path

from mwptd_jax.errors import InputError
from mwptd_jax.files.decoding import open_text
from mwptd_jax.files.formats import check_shape
from mwptd_jax.files.request import PackedCells, RawTable, Request, cell_text

_BATCH_ROWS = 500


def read_json_lines(path: Path, request: Request) -> RawTable:
    columns: dict[str, PackedCells] = {}
    lines: list[int] = []
    batch: list[dict[str, object]] = []
    decoder = json.JSONDecoder(
        object_pairs_hook=_without_repeats, parse_float=_Spelt if request.verbatim else None
    )

    def store_batch() -> None:
        for key in dict.fromkeys(key for row in batch for key in row if key not in columns):
            check_shape(len(lines), len(columns) + 1)
            columns[key] = PackedCells()
            if earlier := len(lines) - len(batch):
                columns[key].extend([""] * earlier)
        check_shape(len(lines), len(columns))
        for key, column in columns.items():
            if request.verbatim:
                column.extend([_as_written(row.get(key)) for row in batch])
            else:
                column.extend([cell_text(row.get(key), request.decimal) for row in batch])
        batch.clear()

    with open_text(path, request.encoding) as text:
        for number, line in enumerate(text, start=1):
            if line.strip() and (row := _parse_line(line, number, decoder)):
                batch.append(row)
                lines.append(number)
            if len(batch) == _BATCH_ROWS:
                store_batch()
    if batch:
        store_batch()
    if not lines:
        raise InputError("The file is empty.")
    return RawTable(list(columns), list(columns.values()), lines)


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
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


def _as_written(value: object) -> str:
    if isinstance(value, _Spelt):
        return value.spelling
    if value is None or isinstance(value, str):
        return cell_text(value)
    return json.dumps(value, ensure_ascii=False)


def _parse_line(line: str, number: int, decoder: json.JSONDecoder) -> dict[str, object]:
    try:
        row = decoder.decode(line)
        if not isinstance(row, dict):
            raise ValueError("it is not an object")
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"Cannot read line {number}, {line.strip()[:60]!r}: {getattr(error, 'msg', error)}. "
            'Each line must be one JSON object, such as {"id": 1, "y": 2.5}.'
        ) from None
    return row
