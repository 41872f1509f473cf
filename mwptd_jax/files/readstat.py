"""Read Stata, SPSS and SAS files with pyreadstat, which leaves missing codes of any kind blank."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime, time, timedelta
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..errors import InputError
from ..messages import file_option
from . import typed
from .formats import check_shape, optional_module, readable_format, refusing_damage
from .request import PackedCells, RawTable, Request

if TYPE_CHECKING:
    from pyreadstat import metadata_container as Metadata

_Contents = tuple[dict[str, list[object]], "Metadata"]

_PROGRAMS = {"dta": "Stata", "sav": "SPSS", "sas7bdat": "SAS", "xport": "SAS transport"}
_TRANSPORT_RECORD = 80
_TRANSPORT_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD!{7}")
_STATA_DAYS, _STATA_TIMES = ("%td", "%-td", "%d", "%-d"), ("%tc", "%-tc", "%tC", "%-tC")


def read_statistical(path: Path, request: Request) -> RawTable:
    library, kind = optional_module("pyreadstat"), readable_format(path)
    if _is_cut_short(path, kind):
        raise InputError(
            f"This is not a whole {_PROGRAMS[kind]} file. Check its extension, or copy it again."
        )
    if kind == "xport" and _count_tables(path) > 1:
        raise InputError(
            "This transport file holds several tables. Export the one that you need on its own."
        )
    read = partial(getattr(library, f"read_{kind}"), path, output_format="dict")
    with refusing_damage(
        f"{_PROGRAMS[kind]} file", f"Check its extension, or set the {file_option('encoding')}."
    ):
        # Stata before version 14 and SAS transport files do not record their encoding.
        if kind in ("dta", "xport") and not request.encoding:
            values, about = _read_in_likely_encoding(read)
        else:
            values, about = _read(partial(read, encoding=request.encoding))
        labels = _catalogue(path, about) if kind == "sas7bdat" else about.variable_value_labels
    n_rows = max(map(len, values.values()), default=0)
    check_shape(n_rows, len(values))
    columns = [
        _column(name, cells, about.readstat_variable_types[name], labels.get(name, {}), request)
        for name, cells in values.items()
    ]
    return RawTable(list(values), columns, range(1, n_rows + 1), "row")


def _is_cut_short(path: Path, kind: str) -> bool:
    """The library would give such a file without its last rows, or its value labels."""
    size = path.stat().st_size
    with path.open("rb") as file:
        is_tagged = file.read(11) == b"<stata_dta>"
        file.seek(max(size - 64, 0))
        if is_tagged:
            return b"</stata_dta>" not in file.read()
    return kind == "xport" and size % _TRANSPORT_RECORD != 0


def _count_tables(path: Path) -> int:
    """The library would read the second table's bytes as further rows of the first."""
    with path.open("rb") as file:
        blocks = iter(partial(file.read, _TRANSPORT_RECORD * 2**14), b"")
        return sum(len(_TRANSPORT_MEMBER.findall(block)) for block in blocks)


def _read_in_likely_encoding(read: Callable[..., _Contents]) -> _Contents:
    """UTF-8 if some text has a whole character of it beyond ASCII, and otherwise Windows-1252.

    It is not enough that UTF-8 raises no error. The library drops what looks like the start of a
    character at the end of a text, as the last letter of René does in Windows-1252.
    """
    try:
        western = _read(partial(read, encoding="windows-1252"))
    except _undecodable():
        return _read(partial(read, encoding="utf-8"))
    if _is_ascii(western):
        return western
    with suppress(*_undecodable()):
        if not _is_ascii(unicode := _read(partial(read, encoding="utf-8"))):
            return unicode
    return western


def _undecodable() -> tuple[type[Exception], ...]:
    return optional_module("pyreadstat").ReadstatError, UnicodeError


def _is_ascii(contents: _Contents) -> bool:
    values, about = contents
    types = about.readstat_variable_types
    texts = (cells for name, cells in values.items() if types[name] == "string")
    labels = (words.values() for words in about.variable_value_labels.values())
    return all(str(text).isascii() for text in chain(values, *texts, *labels))


def _read(read: Callable[..., _Contents]) -> _Contents:
    _, about = read(metadataonly=True)
    check_shape(about.number_rows or 0, about.number_columns or 0)
    # The library knows only the commonest of Stata's ways to display a date.
    shown = [form for form in about.original_variable_types.values() if form]
    values, about = read(
        extra_date_formats=[form for form in shown if form.startswith(_STATA_DAYS)],
        extra_datetime_formats=[form for form in shown if form.startswith(_STATA_TIMES)],
    )
    # It also makes a time of day of every duration, so that 26 hours would be 2.
    if timed := [name for name, cells in values.items() if isinstance(_first(cells), time)]:
        seconds, _ = read(usecols=timed, disable_datetime_conversion=True)
        values |= {name: list(map(_duration, cells)) for name, cells in seconds.items()}
    return values, about


def _first(cells: list[object]) -> object:
    return next((cell for cell in cells if cell is not None), 0)


def _duration(seconds: object) -> str | None:
    """As these programs show it: 26:00:00, or -00:30:00."""
    if not isinstance(seconds, int | float) or seconds != seconds:
        return None
    hours, rest = divmod(timedelta(seconds=abs(seconds)), timedelta(hours=1))
    minutes = (datetime.min + rest).time().isoformat().removeprefix("00")
    return f"{'-' if seconds < 0 else ''}{hours:02}{minutes}"


def _catalogue(path: Path, about: "Metadata") -> dict[str, typed.ValueLabels]:
    """SAS keeps value labels in a second file, named after the data or `formats`."""
    for catalogue in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")):
        if catalogue.is_file():
            library = optional_module("pyreadstat")
            try:
                formats = library.read_sas7bcat(catalogue)[1].value_labels
            except (library.ReadstatError, library.PyreadstatError, ValueError) as error:
                raise InputError(
                    f"Its value labels in {catalogue.name} cannot be read ({error}). Move that "
                    "file away to read the codes."
                ) from error
            return {name: formats.get(form, {}) for name, form in about.variable_to_label.items()}
    return {}


def _column(
    name: str, cells: list[object], stored_as: str, labels: typed.ValueLabels, request: Request
) -> PackedCells | pd.Series:
    if stored_as == "string":
        return typed.labelled_text(name, cells, labels, request)
    if not isinstance(_first(cells), int | float):
        return typed.text_column(cells)  # dates and times
    values = np.array(cells, dtype=float)
    values = typed.widened(values) if stored_as == "float" else values
    return typed.labelled_numbers(name, values, labels, request)
