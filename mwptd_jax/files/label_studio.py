"""Tasks for Label Studio with their labelling configuration, and its exports."""

import json
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import pandas as pd

from ..errors import InputError, listed, warn
from .cells import stripped_cells
from .formats import open_text
from .header import column_names, loose_name, tidy_name
from .json_files import JsonObject
from .request import HALF_CHARACTERS, PackedCells, Question, RawTable, Request, cell_text
from .writing import printed, writing_file

__all__ = [
    "Annotations",
    "annotations_in_json",
    "annotations_in_table",
    "config_path",
    "write_tasks",
]


# --------------------------------------------------------------------------------------------------
# The names under which columns pass through Label Studio.

# Flat exports put Label Studio's own number of the task under "id", over any such key of ours.
ID_KEY = "mwptd_id"
ADDED_BY_EXPORTS = frozenset(
    {"id", "annotator", "annotation_id", "created_at", "updated_at", "lead_time"}
    | {"agreement", "history"}
)
# Label Studio's check of a configuration reads true and false as no text, and so as no name.
_PLAIN = re.compile(r"(?!mwptd_|(?i:true|false)$)[A-Za-z]\w*", re.ASCII)


def key_of(column: str) -> str:
    """A column's key in a task: its name, if `$name` can refer to it and no export overwrites it.

    Any other gets a checksum, so that a key depends on no other column and stays the same from
    wave to wave.
    """
    if _PLAIN.fullmatch(column) and column not in ADDED_BY_EXPORTS:
        return column
    stem = re.sub(r"\W+", "_", column, flags=re.ASCII).strip("_")
    checksum = zlib.crc32(column.encode("utf-8", "backslashreplace"))
    return f"{stem if stem[:1].isalpha() else 'column' + stem}_{checksum:08x}"


def other_key_of(gold: str) -> str:
    """The key of the box for an answer that is not among a gold column's choices."""
    return f"mwptd_other_{key_of(gold)}"


# --------------------------------------------------------------------------------------------------
# The labelling configuration, which tells Label Studio what to show and what to ask.

_MOST_BUTTONS = 12  # more choices go in a dropdown
_HINTS = {"number": "A number", "text": "Text", "vector": "Numbers, as in [0.1, 0.9]"}
_ADDRESS = r"(https?://|s3://|gs://|azure-blob://|/data/)\S+\.(%s)([?#]\S*)?"
_MEDIA = {
    "Image": re.compile(_ADDRESS % "jpe?g|png|gif|webp|bmp|svg", re.IGNORECASE),
    "Audio": re.compile(_ADDRESS % "wav|mp3|flac|ogg|m4a", re.IGNORECASE),
}
_NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_STAMP = re.compile(r"  <!-- mwptd ([0-9a-f]{8}) -->\n")


def labelling_config(
    id_column: str, items: Mapping[str, Sequence[str]], questions: Sequence[Question]
) -> str:
    """XML that shows the id and each column of `items`, and then asks each question."""
    view = Element("View", style="white-space: pre-wrap")  # or indentation would not show
    _heading(view, id_column)
    SubElement(view, "Text", name=ID_KEY, value=f"${ID_KEY}")
    for name, cells in items.items():
        _heading(view, name)
        SubElement(view, _tag_for(cells), name=key_of(name), value=f"${key_of(name)}")
    for question in questions:
        _ask(view, question)
    indent(view)
    text = tostring(view, encoding="unicode") + "\n"
    if odd := _NOT_XML.search(text):
        raise InputError(
            f"A column's name or level has the character {odd[0]!r}, which Label Studio's "
            "configuration cannot hold. Use a .csv file."
        )
    return text.replace("\n", f"\n  <!-- mwptd {_checksum(text)} -->\n", 1)


def is_unedited(config: str) -> bool:
    """Whether a configuration is exactly as `labelling_config` once gave it."""
    stamp = _STAMP.search(config)
    return stamp is not None and stamp[1] == _checksum(_STAMP.sub("", config, 1))


def _checksum(text: str) -> str:
    return f"{zlib.crc32(text.encode()):08x}"


def _tag_for(cells: Sequence[str]) -> str:
    """The tag that shows these cells: Image or Audio if all are such addresses, or else Text."""
    return next((tag for tag, form in _MEDIA.items() if all(map(form.fullmatch, cells))), "Text")


def _heading(view: Element, text: str) -> None:
    SubElement(view, "Header", value=_literal(text), size="5")


def _literal(text: str) -> str:
    """Text with an invisible joiner after each $, or Label Studio would take `$5` for a key."""
    return text.replace("$", "$\u2060")


def _ask(view: Element, question: Question) -> None:
    """Add one gold column's controls to the view: choices, a text box, or both."""
    _heading(view, question.name)
    control = {"name": key_of(question.name), "toName": ID_KEY}
    required = {"required": "true"}
    box = {"rows": "1", "maxSubmissions": "1", "editable": "true"}
    if not question.choices:
        # The Number control rewrites its field at each key, so that typing 1234.05 gives 12345.
        hint = {"placeholder": _HINTS[question.kind]}
        SubElement(view, "TextArea", control | required | box | hint)
        return
    layout = "select" if len(question.choices) > _MOST_BUTTONS else "vertical"
    control |= {"choice": "single", "layout": layout}
    choices = SubElement(view, "Choices", control | (required if question.is_closed else {}))
    for text in question.choice_texts:
        alias = {} if _literal(text) == text else {"alias": text}  # which the export then has
        choice = SubElement(choices, "Choice", {"value": _literal(text)} | alias)
        # Left to itself, Label Studio would have the key 1 choose 0, the first choice.
        if re.fullmatch("[0-9]", text) and view.find(f".//*[@hotkey='{text}']") is None:
            choice.set("hotkey", text)
    if not question.is_closed:  # or a class that the proxy never gives could not be chosen
        other = {"name": other_key_of(question.name), "toName": ID_KEY}
        SubElement(view, "TextArea", other | box | {"placeholder": "Or type another answer"})


# --------------------------------------------------------------------------------------------------
# Write rows as Label Studio's tasks, with the labelling configuration beside them.


def config_path(tasks: Path) -> Path:
    return tasks.with_suffix(".xml")


def write_tasks(rows: pd.DataFrame, path: Path, questions: Sequence[Question]) -> None:
    """Write one task a row. Every cell goes as text, as JavaScript would round a long number.

    Tasks are replaced only if they hold no annotation, and a configuration only if it is unedited.
    """
    replacing = path.exists()
    if replacing and not _are_blank_tasks(path):
        raise InputError(
            f"{path} was not overwritten: it exists and is not a file of blank tasks. Choose "
            "another name."
        )
    items = {str(name): printed(column) for name, column in rows.items()}
    id_column = str(rows.index.name)
    id_key = id_column if id_column == "id" else key_of(id_column)
    _write_config(labelling_config(id_column, items, questions), config_path(path))
    # The ids go under their own name too, for other programs that read the tasks.
    columns = {key: list(map(str, rows.index)) for key in (ID_KEY, id_key)}
    columns |= {key_of(name): cells for name, cells in items.items()}
    cells = zip(*columns.values(), strict=True)
    tasks = [{"data": dict(zip(columns, row, strict=True))} for row in cells]
    _write(json.dumps(tasks, ensure_ascii=False, indent=1) + "\n", path, overwrite=replacing)


def _write_config(config: str, path: Path) -> None:
    replacing = path.exists()
    if replacing and not (path.is_file() and is_unedited(path.read_text("utf-8", "replace"))):
        warn(f"{path} has been edited, so it was kept. Remove it to get a new configuration.")
    else:
        _write(config, path, overwrite=replacing)


def _write(text: str, path: Path, *, overwrite: bool) -> None:
    with writing_file(path, overwrite=overwrite) as scratch:
        scratch.write_text(text, "utf-8", HALF_CHARACTERS, newline="\n")


def _are_blank_tasks(path: Path) -> bool:
    try:
        tasks = json.loads(path.read_bytes())
        return all(list(task) == ["data"] and ID_KEY in task["data"] for task in tasks)
    except (OSError, ValueError, TypeError, RecursionError):
        return False


# --------------------------------------------------------------------------------------------------
# Read Label Studio's JSON, JSON-MIN and CSV exports, as a table with one row an annotation.

_SIGNS_OF_FLAT_EXPORT = ("annotation_id", "annotator", "lead_time")
_ANSWER_FIELDS = ("choices", "text", "number", "rating")


class Annotations(NamedTuple):
    """A table like that of a sheet, and who gave each of its rows, where that is known."""

    table: RawTable
    annotators: list[str]


class _Annotation(NamedTuple):
    """One person's answers to one task, with the task's data and its place in the export."""

    place: int
    data: JsonObject
    answers: JsonObject  # by control; empty if the task is skipped or not yet done
    annotator: str = ""


def annotations_in_json(path: Path, request: Request) -> Annotations | None:
    """The annotations in a JSON or JSON-MIN export; None if the file is not Label Studio's."""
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
    """The annotations in a CSV or TSV export; None if the table is not Label Studio's."""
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
    """Whether the keys show a flat export, and are not just columns of the study's own data."""
    found, own = set(keys), set(request.names)
    signs = set(_SIGNS_OF_FLAT_EXPORT)
    return ID_KEY in found - own or (signs <= found and not signs <= own)


def _annotations_of(place: int, task: JsonObject, word: str) -> list[_Annotation]:
    """A task's annotations, or one empty one. Predictions and drafts are never read."""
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
    """A flat export's record as an annotation. A row that is no annotation gives no answer.

    Data and answers are mixed here, so a cheap column, whatever its name, must not pass for an
    answer or for a mark of Label Studio's.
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
    """The key that holds the study's ids. One that may be the task's number is refused."""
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
    """The controls that answer a gold column: ours, or else any with a like name."""
    ours = [key for key in (key_of(gold), other_key_of(gold)) if key in controls]
    theirs = (key for key in controls if key not in ADDED_BY_EXPORTS)
    return ours or [key for key in theirs if loose_name(key) == loose_name(gold)]


def _answer(
    annotation: _Annotation, gold: str, controls: Sequence[str], decimal: str | None, word: str
) -> str:
    """An annotation's one answer for a gold column, as text, or "". Several are refused."""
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
