"""Read Stata, SPSS and SAS files with pyreadstat, which leaves missing codes of any kind blank."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..errors import InputError
from . import typed
from .formats import check_shape, optional_module, readable_format
from .request import PackedCells, RawTable, Request

if TYPE_CHECKING:
    from pyreadstat import metadata_container as Metadata

_Contents = tuple[dict[str, list[object]], "Metadata"]

_PROGRAMS = {"dta": "Stata", "sav": "SPSS", "sas7bdat": "SAS", "xport": "SAS transport"}
_TRANSPORT_RECORD = 80
_STATA_DAYS, _STATA_TIMES = ("%td", "%-td", "%d", "%-d"), ("%tc", "%-tc", "%tC", "%-tC")


def read_statistical(path: Path, request: Request) -> RawTable:
    library, kind = optional_module("pyreadstat"), readable_format(path)
    if _is_cut_short(path, kind):
        raise InputError(
            f"This is not a whole {_PROGRAMS[kind]} file. Check its extension, or copy it again."
        )
    read = partial(getattr(library, f"read_{kind}"), path, output_format="dict")
    # Stata before version 14 and SAS transport files do not record their encoding.
    guesses = ["utf-8", "windows-1252"] if kind in ("dta", "xport") else [None]
    for encoding in [request.encoding] if request.encoding else guesses:
        try:
            values, about = _read(partial(read, encoding=encoding))
            labels = _catalogue(path, about) if kind == "sas7bdat" else about.variable_value_labels
            break
        except (InputError, MemoryError, Warning):
            raise
        except Exception as error:  # a damaged file raises whatever the parser happens to raise
            failure = error
    else:
        raise InputError(
            f"This is not a readable {_PROGRAMS[kind]} file ({failure}). Check its extension, "
            "or set the encoding option."
        ) from failure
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


def _read(read: Callable[..., _Contents]) -> _Contents:
    _, about = read(metadataonly=True)
    check_shape(about.number_rows or 0, about.number_columns or 0)
    # The library knows only the commonest of Stata's ways to display a date.
    shown = [form for form in about.original_variable_types.values() if form]
    return read(
        extra_date_formats=[form for form in shown if form.startswith(_STATA_DAYS)],
        extra_datetime_formats=[form for form in shown if form.startswith(_STATA_TIMES)],
    )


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
        return typed.labelled_text(cells, labels)
    if not isinstance(next((cell for cell in cells if cell is not None), 0), int | float):
        return typed.text_column(cells)  # dates and times
    values = np.array(cells, dtype=float)
    values = typed.widened(values) if stored_as == "float" else values
    return typed.labelled_numbers(name, values, labels, request)
