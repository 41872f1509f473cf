"""The labelling configuration, which tells Label Studio what to show and what to ask."""

import re
import zlib
from collections.abc import Mapping, Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from ...errors import InputError
from ..questions import Question
from .keys import ID_KEY, key_of, other_key_of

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
    """Whether it is exactly as `labelling_config` once gave it."""
    stamp = _STAMP.search(config)
    return stamp is not None and stamp[1] == _checksum(_STAMP.sub("", config, 1))


def _checksum(text: str) -> str:
    return f"{zlib.crc32(text.encode()):08x}"


def _tag_for(cells: Sequence[str]) -> str:
    return next((tag for tag, form in _MEDIA.items() if all(map(form.fullmatch, cells))), "Text")


def _heading(view: Element, text: str) -> None:
    SubElement(view, "Header", value=_literal(text), size="5")


def _literal(text: str) -> str:
    """Label Studio would take `$5` for a key of the task. An invisible joiner prevents that."""
    return text.replace("$", "$\u2060")


def _ask(view: Element, question: Question) -> None:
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
