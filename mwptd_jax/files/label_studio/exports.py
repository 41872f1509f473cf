"""Read Label Studio's JSON, JSON-MIN and CSV exports, as a table with one row an annotation."""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ...errors import InputError, listed
from ..cells import stripped_cells
from ..decoding import open_text
from ..header import column_names, loose_name, tidy_name
from ..json_records import JsonObject
from ..request import PackedCells, RawTable, Request, cell_text
from .keys import ADDED_BY_EXPORTS, ID_KEY, key_of, other_key_of

_SIGNS_OF_FLAT_EXPORT = ("annotation_id", "annotator", "lead_time")
_ANSWER_FIELDS = ("choices", "text", "number", "rating")


class Annotations(NamedTuple):
    """A table like that of a sheet, and who gave each of its rows, where that is known."""

    table: RawTable
    annotators: list[str]


class _Annotation(NamedTuple):
    place: int
    data: JsonObject
    answers: JsonObject  # by control; empty if the task is skipped or not yet done
    annotator: str = ""


def annotations_in_json(path: Path, request: Request) -> Annotations | None:
    """None if the file is not Label Studio's."""
    with open_text(path, request.encoding) as text:
        try:
            document = json.load(text)
        except (ValueError, RecursionError):
            return None  # the reader of tables explains
    records = document if isinstance(document, list) else [document]
    if not records or not all(isinstance(record, dict) for record in records):
        return None
    places = [record.get("id") for record in records]
    word = "task" if all(isinstance(place, int) for place in places) else "record"
    numbered = list(zip(places, records, strict=True) if word == "task" else enumerate(records, 1))
    if all(map(_is_task, records)):
        found = [each for place, task in numbered for each in _annotations_of(place, task, word)]
        return _as_table(found, request, word, is_flat=False)
    if _is_flat_export({key for record in records for key in record}, request):
        return _as_table([_flat(*each, request) for each in numbered], request, word, is_flat=True)
    return None


def annotations_in_table(table: RawTable, request: Request) -> Annotations | None:
    """The same for the CSV or TSV export."""
    if not _is_flat_export(map(tidy_name, table.header), request):
        return None
    if not table.lines:
        raise InputError("This export of Label Studio has no task in it.")
    header = column_names(table.header, Request())
    cells = zip(*map(stripped_cells, table.columns), strict=True)
    records: Iterator[JsonObject] = (dict(zip(header, row, strict=True)) for row in cells)
    found = [_flat(*each, request) for each in zip(table.lines, records, strict=True)]
    return _as_table(found, request, table.line_word, is_flat=True)


def _is_task(record: JsonObject) -> bool:
    data = record.get("data")
    return isinstance(data, dict) and (ID_KEY in data or "annotations" in record)


def _is_flat_export(keys: Iterable[str], request: Request) -> bool:
    """A study's own data may have come from Label Studio, and so may have its columns."""
    found, own = set(keys), set(request.names)
    signs = set(_SIGNS_OF_FLAT_EXPORT)
    return ID_KEY in found - own or (signs <= found and not signs <= own)


def _annotations_of(place: int, task: JsonObject, word: str) -> list[_Annotation]:
    """Predictions and drafts lie under other keys, and are never read."""
    data, found = task["data"], []
    assert isinstance(data, dict)
    for annotation in _objects(task.get("annotations"), f"The annotations of {word} {place}"):
        is_skipped = annotation.get("was_cancelled") or annotation.get("skipped")
        if is_skipped or annotation.get("last_action") == "rejected":
            continue
        answers: dict[str, list[object]] = {}
        for result in _objects(annotation.get("result"), f"The results of {word} {place}"):
            if "from_name" in result:
                answers.setdefault(str(result["from_name"]), []).append(result.get("value"))
        who = _name(annotation.get("completed_by"))
        found.append(_Annotation(place, data, {**answers}, who))
    return found or [_Annotation(place, data, {})]


def _objects(value: object, what: str) -> list[JsonObject]:
    if value is None or (isinstance(value, list) and all(isinstance(x, dict) for x in value)):
        return value or []
    raise InputError(f"{what} are not a list of objects. Export the project again, as JSON.")


def _flat(place: int, record: JsonObject, request: Request) -> _Annotation:
    """Data and answers are mixed here, so a row that is no annotation must give no answer.

    Nor may a cheap column, whatever its name, pass for an answer or for a mark of Label Studio's.
    """
    is_annotation = record.get("annotation_id", "not exported") not in (None, "")
    gold = set(map(key_of, request.columns))
    cheap = set(map(key_of, request.optional)) - gold
    answers = {key: value for key, value in record.items() if key not in cheap}
    mark = "" if "was_cancelled" in gold else cell_text(answers.get("was_cancelled"))
    is_answered = is_annotation and mark.casefold() not in ("true", "1")
    who = _name(record.get("annotator"))
    return _Annotation(place, record, answers if is_answered else {}, who)


def _name(annotator: object) -> str:
    if isinstance(annotator, dict):
        annotator = annotator.get("email") or annotator.get("id")
    text = cell_text(annotator)
    return f"annotator {text}" if text.isdigit() else text


def _as_table(
    found: Sequence[_Annotation], request: Request, word: str, *, is_flat: bool
) -> Annotations:
    keys = list(dict.fromkeys(key for each in found for key in each.data))
    id_column = str(request.id_column)
    id_key = _id_key(id_column, keys, is_flat)
    columns: dict[str, PackedCells | pd.Series] = {}
    # As Series, the items have no say in which decimal mark the answers use.
    for name, key in {**{n: key_of(n) for n in request.optional}, id_column: id_key}.items():
        if key in keys:
            columns[name] = pd.Series([cell_text(each.data.get(key)) for each in found])
    controls = list(dict.fromkeys(key for each in found for key in each.answers))
    for name in request.columns:
        named = _controls_for(name, controls)
        if not named and controls:
            raise InputError(
                f"No annotation answers {name!r}; they have {listed(map(repr, controls), 12)}. "
                f"In the labelling configuration, its control must be named {key_of(name)!r}."
            )
        cells = [_answer(each, name, named, request.decimal, word) for each in found]
        columns[name] = PackedCells(cells)
    table = RawTable(list(columns), list(columns.values()), [each.place for each in found], word)
    return Annotations(table, [each.annotator for each in found])


def _id_key(id_column: str, keys: Sequence[str], is_flat: bool) -> str:
    if ID_KEY in keys:
        return ID_KEY
    if is_flat and loose_name(id_column) in map(loose_name, ADDED_BY_EXPORTS):
        raise InputError(
            f"In this export of Label Studio, {id_column!r} may be its own number of the task "
            "and not the study's id. Export the project as JSON, which keeps the two apart."
        )
    if id_column not in keys:
        raise InputError(f"The tasks have no id: their data lack {ID_KEY!r} and {id_column!r}.")
    return id_column


def _controls_for(gold: str, controls: Sequence[str]) -> list[str]:
    ours = [key for key in (key_of(gold), other_key_of(gold)) if key in controls]
    theirs = (key for key in controls if key not in ADDED_BY_EXPORTS)
    return ours or [key for key in theirs if loose_name(key) == loose_name(gold)]


def _answer(
    annotation: _Annotation, gold: str, controls: Sequence[str], decimal: str | None, word: str
) -> str:
    where = f"Column {gold!r}, {word} {annotation.place}"
    values = [v for key in controls for v in _values(annotation.answers.get(key), where)]
    texts = [text for value in values if (text := cell_text(value, decimal).strip())]
    if len(texts := list(dict.fromkeys(texts))) > 1:
        raise InputError(
            f"{where}: one annotation has several answers ({listed(map(repr, texts))}), and a "
            "label is one value. Keep one in Label Studio, and export again."
        )
    return texts[0] if texts else ""


def _values(answer: object, where: str) -> list[object]:
    """The values of one control, however the export has wrapped them."""
    if isinstance(answer, str) and answer.startswith(('{"', '[{"', '["')):
        with suppress(ValueError, RecursionError):
            answer = json.loads(answer)  # CSV holds all but a lone choice or text as JSON
    if isinstance(answer, list):
        return [value for part in answer for value in _values(part, where)]
    if not isinstance(answer, dict):
        return [answer]
    field = next((name for name in _ANSWER_FIELDS if name in answer), None)
    if field is None or "start" in answer:  # a marked span has a text too
        raise InputError(
            f"{where}: {json.dumps(answer, ensure_ascii=False):.60} is not a choice, a number, a "
            "rating or a text for the whole task."
        )
    if field == "rating" and answer[field] == 0:  # stars count from 1, and this one was cleared
        return []
    return answer[field] if isinstance(answer[field], list) else [answer[field]]
