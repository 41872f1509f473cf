"""Read a data frame saved by R's `saveRDS`.

rdata parses the file. Its own conversion is not used, since it drops value labels, dates and
64-bit integers, and pads every text to the length of the longest.
"""

import json
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from ..errors import InputError
from ..messages import file_option
from . import typed
from .compression import Content
from .formats import check_shape, optional_module, refusing_damage
from .request import LevelledCells, PackedCells, RawTable, Request, cell_text

if TYPE_CHECKING:
    from rdata.parser import RObject, RObjectInfo

Column: TypeAlias = PackedCells | pd.Series


def read_rds(path: Path, request: Request) -> RawTable:
    parser = optional_module("rdata.parser")
    content = Content(path, may_be_packed=True).whole()
    expansions = {
        **parser.DEFAULT_ALTREP_MAP,
        b"deferred_string": _numbers_as_text,
        b"compact_intseq": partial(_sequence, "INT"),
        b"compact_realseq": partial(_sequence, "REAL"),
        b"wrap_list": parser.DEFAULT_ALTREP_MAP[b"wrap_real"],
    }
    with refusing_damage(".rds file", "In R, save the data frame again with saveRDS."):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="rdata")
            parsed = parser.parse_data(
                content, extension=".rds", altrep_constructor_dict=expansions
            )
        return _Converter(request, request.encoding or parsed.extra.encoding).table(parsed.object)


def _info(kind: str) -> "RObjectInfo":
    parser = optional_module("rdata.parser")
    return parser.RObjectInfo(parser.RObjectType[kind], False, False, False, gp=0, reference=0)


def _sequence(kind: str, state: "RObject") -> tuple["RObjectInfo", np.ndarray]:
    """Such as 5:1, of which rdata would drop the last two."""
    count, start, step = state.value
    check_shape(int(count), 1)
    values = start + step * np.arange(int(count))
    return _info(kind), values.astype(np.int32) if kind == "INT" else values


def _numbers_as_text(state: "RObject") -> tuple["RObjectInfo", list["RObject"]]:
    """What `as.character` made of numbers. rdata would spell NA and integers as doubles."""
    source, penalty = state.value[0], int(state.value[1].value[0])

    def spelt(number: float) -> bytes | None:
        if np.isnan(number):
            return None
        if source.info.type.name == "INT":
            return b"%d" % number
        rounded = float(f"{number:.15g}")
        fixed = np.format_float_positional(rounded, trim="-").replace("inf", "Inf")
        scientific = np.format_float_scientific(rounded, trim="-")
        return (scientific if len(fixed) > len(scientific) + penalty else fixed).encode()

    info, item = _info("CHAR"), optional_module("rdata.parser").RObject
    return _info("STR"), [item(info, spelt(number), None) for number in _floats(source)]


def _floats(vector: "RObject") -> np.ndarray:
    with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN
        values = np.ma.filled(vector.value.astype(float), np.nan)
        return np.where(np.isnan(values), np.nan, values)


def _attributes(item: "RObject") -> dict[str, "RObject"]:
    found, pair = {}, item.attributes
    while pair is not None and pair.tag is not None:
        symbol = pair.tag.referenced_object or pair.tag
        found[symbol.value.value.decode()] = pair.value[0]
        pair = pair.value[1]
    return found


class _Converter:
    def __init__(self, request: Request, encoding: str | None) -> None:
        self._request = request
        # R calls the encoding ASCII when it runs with no locale, whatever the text holds.
        self._encoding = "utf-8" if encoding in (None, "ANSI_X3.4-1968", "US-ASCII") else encoding
        self._flags = optional_module("rdata.parser").CharFlags

    def table(self, frame: "RObject") -> RawTable:
        if "data.frame" not in self._attribute(frame, "class"):
            raise InputError(
                "The file does not hold a data frame. In R, use saveRDS(as.data.frame(x), file)."
            )
        row_names = _attributes(frame)["row.names"]
        n_rows = len(row_names.value)
        if np.ma.is_masked(row_names.value):  # 1, 2, ..., n is stored as NA and n
            n_rows = abs(int(row_names.value[1]))
        check_shape(n_rows, len(frame.value))
        named = list(self._columns(frame, "", n_rows))
        if row_names.info.type.name == "STR":
            named.insert(0, ("", typed.text_column(self._values(row_names))))
        header, columns = [name for name, _ in named], [column for _, column in named]
        return RawTable(header, columns, range(1, n_rows + 1), "row")

    def _columns(self, frame: "RObject", prefix: str, n_rows: int) -> Iterator[tuple[str, Column]]:
        for key, vector in zip(self._attribute(frame, "names"), frame.value, strict=True):
            name, classes = prefix + (key or ""), self._attribute(vector, "class")
            if "data.frame" in classes:
                yield from self._columns(vector, name + ".", n_rows)
            elif len(vector.value) == n_rows and "POSIXlt" not in classes:
                yield name, self._column(name, vector, classes)
            elif self._attribute(vector, "dim")[:1] == [n_rows]:
                cells = self._values(vector)
                yield name, typed.text_column(cells[row::n_rows] for row in range(n_rows))
            else:
                raise InputError(f"Column {name!r} is not a plain vector. Convert or drop it in R.")

    def _column(self, name: str, vector: "RObject", classes: list[str]) -> Column:
        kind, attributes = vector.info.type.name, _attributes(vector)
        if "factor" in classes:
            levels = [cell_text(level) for level in self._attribute(vector, "levels")]
            cells = ["" if code is None else levels[code - 1] for code in self._values(vector)]
            return LevelledCells(cells, levels, is_factor=True, is_ordered="ordered" in classes)
        if kind == "LGL":
            words = {True: "TRUE", False: "FALSE", None: ""}
            return PackedCells([words[value] for value in self._values(vector)])
        if "integer64" in classes:
            whole = np.asarray(vector.value, dtype=float).view(np.int64)
            return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
        labels: typed.ValueLabels = {}
        if "labels" in attributes and "names" in _attributes(coding := attributes["labels"]):
            words_used = map(cell_text, self._attribute(coding, "names"))
            labels = dict(zip(self._values(coding), words_used, strict=True))
            labels = {code: word for code, word in labels.items() if code is not None}
        declared = self._attribute(vector, "na_values")  # haven's record of SPSS's missing codes
        if kind == "STR":
            texts = (None if text in declared else text for text in self._values(vector))
            return typed.labelled_text(name, texts, labels, self._request)
        if kind not in ("INT", "REAL"):
            return typed.text_column(map(self._nested_text, vector.value))
        values = _floats(vector)
        if "Date" in classes or "POSIXct" in classes:
            return self._times(values * (86_400 if "Date" in classes else 1), vector)
        low, high = self._attribute(vector, "na_range") or (np.inf, -np.inf)
        values[np.isin(values, declared) | ((low <= values) & (values <= high))] = np.nan
        return typed.labelled_numbers(name, values, labels, self._request)

    def _times(self, seconds: np.ndarray, vector: "RObject") -> PackedCells:
        known = np.isfinite(seconds)
        micro = np.round(np.where(known, seconds, 0) * 1e6).astype(np.int64)
        times = pd.DatetimeIndex(micro.astype("datetime64[us]"), tz="UTC")
        with suppress(KeyError, ValueError):  # a zone that only the writer's machine knew
            times = times.tz_convert(next(iter(self._attribute(vector, "tzone")), "") or "UTC")
        local = times.tz_localize(None).to_numpy().tolist()
        return typed.text_column(t if ok else None for t, ok in zip(local, known, strict=True))

    def _nested_text(self, item: "RObject") -> object:
        value = self._nested(item)
        return json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else value

    def _nested(self, item: "RObject") -> object:
        if not hasattr(item, "info"):
            return str(item)  # complex numbers and raw bytes
        if item.info.type.name not in ("VEC", "STR", "INT", "REAL", "LGL"):
            return None
        values = self._values(item)
        if names := self._attribute(item, "names"):
            return dict(zip(names, values, strict=True))
        return values[0] if len(values) == 1 and item.info.type.name != "VEC" else values

    def _attribute(self, item: "RObject", name: str) -> list[Any]:
        vector = _attributes(item).get(name)
        return [] if vector is None else self._values(vector)

    def _values(self, vector: "RObject") -> list[Any]:
        """The elements as Python values, with None for NA."""
        if vector.info.type.name == "STR":
            return list(map(self._text, vector.value))
        if vector.info.type.name == "VEC":
            return list(map(self._nested, vector.value))
        return [None if value != value else value for value in vector.value.tolist()]

    def _text(self, item: "RObject") -> str | None:
        if item.value is None:
            return None
        marks, flags = item.info.gp, self._flags
        encoding = "cp1252" if marks & flags.LATIN1 else self._encoding
        try:
            return item.value.decode("utf-8" if marks & flags.UTF8 else encoding)
        except UnicodeDecodeError:
            raise InputError(
                f"The text {item.value[:60]!r} is not {encoding}. "
                f"Set the {file_option('encoding')}."
            ) from None
