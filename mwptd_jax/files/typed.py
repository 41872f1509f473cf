"""Files whose columns have types: Parquet, and those of Stata, SPSS, SAS and R."""

import json
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import datetime, time, timedelta
from functools import partial
from itertools import chain
from json import JSONDecodeError
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar
from unicodedata import normalize

import numpy as np
import pandas as pd

from ..errors import InputError, listed, warn
from ..large_cells import EXACT_WHOLE
from ..messages import file_option
from . import numbers
from .formats import (
    Content,
    check_limit,
    check_shape,
    optional_module,
    readable_format,
    refusing_damage,
)
from .header import count_expected, is_used, loose_name
from .request import (
    MISSING_TEXT,
    LevelledCells,
    PackedCells,
    RawTable,
    Request,
    StoredText,
    answer_text,
    cell_text,
)

if TYPE_CHECKING:
    from pyarrow import ChunkedArray, Field, Schema, Table
    from pyarrow.parquet import FileMetaData
    from pyreadstat import metadata_container as Metadata
    from rdata.parser import RObject, RObjectInfo

# --------------------------------------------------------------------------------------------------
# Columns of statistics programs, as their clean CSV would hold them.

ValueLabels = Mapping[float | str, str] | Mapping[float, str]  # the word for each code
_Code = TypeVar("_Code", float, str)


def number_column(values: np.ndarray) -> pd.Series:
    """Whole numbers as integers, since these programs store even ids and counts as doubles."""
    present = values[~np.isnan(values)]
    is_whole = present.size and (np.abs(present) <= EXACT_WHOLE).all() and not (present % 1).any()
    return pd.Series(values).astype("Int64" if is_whole else float)


def widened(values: np.ndarray) -> np.ndarray:
    """Single precision as the decimals that were typed: 0.1, not 0.10000000149."""
    return np.where(
        values == np.round(values), values, values.astype("f4").astype(str).astype("f8")
    )


def text_column(values: Iterable[object]) -> PackedCells:
    return PackedCells([cell_text(value) for value in values])


def labelled_text(
    name: str, values: Iterable[object], labels: ValueLabels, request: Request
) -> PackedCells:
    """A column of text codes, with each one's value label in its place if it has one."""
    codes = list(map(cell_text, values))
    words = {code: word for code, word in labels.items() if isinstance(code, str) and word.strip()}
    if not words:
        return StoredText(codes)
    used = _told_apart(name, {code: words.get(code, code) for code in set(codes)}, request)
    return StoredText([used[code] for code in codes])


def _told_apart(name: str, labels: Mapping[_Code, str], request: Request) -> Mapping[_Code, str]:
    """Codes that share a label, as two villages may, each get their code after it.

    Labels that spell values, such as yes and no, stay as they are.
    """
    missing = MISSING_TEXT if request.missing is None else {"", *(request.missing or ())}
    plain = {code: normalize("NFC", word.strip()) for code, word in sorted(labels.items())}
    counts = Counter(word for word in plain.values() if word not in missing)
    shared = {code: word for code, word in plain.items() if counts[word] > 1}
    are_values = _spell_values(list(counts))
    if shared and is_used(name, request) and not request.verbatim:
        codes = listed(f"{answer_text(code)} ({word!r})" for code, word in shared.items())
        fate = "were read as one value" if are_values else "were kept apart, each with its code"
        warn(f"Column {name!r} has one label for several codes, which {fate}: {codes}.")
    apart = {code: f"{word} ({answer_text(code)})" for code, word in shared.items()}
    return labels if are_values else {code: apart.get(code, word) for code, word in labels.items()}


def _spell_values(words: list[str]) -> bool:
    is_yes_no = numbers.parse_truths(words, letters=False) is not None
    return is_yes_no or numbers.parse_numbers(words, ".") is not None


def labelled_numbers(
    name: str, codes: np.ndarray, labels: ValueLabels, request: Request
) -> PackedCells | pd.Series:
    """The labels if every value has one, in the order of their codes; otherwise the numbers."""
    words = {
        float(code): label.strip()
        for code, label in labels.items()
        if not isinstance(code, str) and code == code and label.strip()
    }
    missing = request.missing or ()
    absent = [code for code, word in words.items() if word in missing]
    codes = np.where(np.isin(codes, absent + numbers.spelt_numbers(missing)), np.nan, codes)
    seen = np.unique(codes[~np.isnan(codes)]).tolist()
    used = {code: words[code] for code in seen if code in words}
    if not used:
        return number_column(codes)
    if len(used) == len(seen) and not _are_codes_wanted(name, used, request):
        shown = _told_apart(name, used, request)
        return LevelledCells([shown.get(code, "") for code in codes.tolist()], list(shown.values()))
    if is_used(name, request) and not request.verbatim and (apart := _codes_apart(seen, used)):
        warn(
            f"Column {name!r} was read as numbers, including the codes "
            f"{listed(f'{code:g} ({used[code]!r})' for code in apart)}. If these stand for no "
            f"answer, list them in the {file_option('missing')}."
        )
    return number_column(codes)


def with_levels(values: pd.Series, column: LevelledCells) -> pd.Series:
    """The interpreted values as a category, where plain ones would lose what the file says.

    That is so for levels out of alphabetical order, and for a factor of numbers other than 0 and 1.
    """
    cells = pd.Index(column.unpack())
    first = ~cells.duplicated()
    meanings = values[first].set_axis(cells[first]).dropna()
    if meanings.empty or isinstance(meanings.iloc[0], np.ndarray):
        return values
    levels = list(dict.fromkeys(meanings[level] for level in column.levels if level in meanings))
    if values.dtype.kind in "if":
        if not column.is_factor or set(levels) <= {0, 1}:
            return values
        levels = number_column(np.array(levels, dtype=float)).tolist()
    elif levels == sorted(levels) and not column.is_ordered:
        return values
    return pd.Series(pd.Categorical(values, levels, ordered=column.is_ordered))


def _are_codes_wanted(name: str, used: Mapping[float, str], request: Request) -> bool:
    """Whether to read a labelled column's codes: it is a numbered scale, or must be numeric."""
    # Yes is often coded 1 and No 2, so labels that spell values outrank their codes.
    if _spell_values(list(used.values())):
        return False
    is_scale = any(numbers.spelt_numbers([word]) == [code] for code, word in used.items())
    return is_scale or loose_name(name) in map(loose_name, request.numeric)


def _codes_apart(seen: list[float], used: Mapping[float, str]) -> list[float]:
    """Labelled codes that do not continue the scale, as 99 and -1 do not continue 0 to 10."""
    scale = [code for code in seen if code not in used] or [
        min(seen, key=lambda c: (c < 0, abs(c)))
    ]
    low, high = min(scale), max(scale)
    while high + 1 in used:
        high += 1
    while low - 1 in used and not 0 <= low < 1:
        low -= 1
    return [code for code in used if not low <= code <= high]


# --------------------------------------------------------------------------------------------------
# Read Parquet with pyarrow.


def read_parquet(path: Path, request: Request) -> RawTable:
    arrow, parquet = optional_module("pyarrow"), optional_module("pyarrow.parquet")
    try:
        with parquet.ParquetFile(path) as file:
            _check_declared_size(file.metadata)
            schema = file.schema_arrow
        # Left as a dictionary, one long text repeated on every row is measured before it expands.
        strings = (arrow.string(), arrow.large_string(), arrow.binary(), arrow.large_binary())
        texts = [field.name for field in schema if field.type in strings]
        with parquet.ParquetFile(
            path, read_dictionary=texts, page_checksum_verification=True
        ) as file:
            table = file.read()
        check_limit("bytes", sum(_expanded_bytes(table[name]) for name in texts))
        named = _range_index(schema, table.num_rows, request)
        table = table.cast(schema)
        if any(_holds_named_key(field, request) for field in schema):
            table = _flattened(table)
        named += zip(table.column_names, map(_to_column, table.columns), strict=True)
    except (arrow.ArrowException, OSError, KeyError, UnicodeError, JSONDecodeError) as error:
        raise InputError(f"This is not a readable Parquet file ({error}).") from error
    header, columns = [name for name, _ in named], [column for _, column in named]
    return RawTable(header, columns, range(1, table.num_rows + 1), "row")


def _range_index(schema: "Schema", n_rows: int, request: Request) -> list[tuple[str, pd.Series]]:
    """The column of evenly spaced ids that pandas stores as a note, if there is one.

    A request that names other columns only does not get them: stored studies were read so.
    """
    for index in (schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index.get("name") is not None:
            name, ids = str(index["name"]), range(index["start"], index["stop"], index["step"])
            is_wanted = not request.names or count_expected([name], request)
            # Arrow keeps the note unchanged when it filters or joins tables.
            if is_wanted and len(ids) == n_rows and name not in schema.names:
                return [(name, pd.Series(ids))]
    return []


def _holds_named_key(field: "Field", request: Request) -> bool:
    start = loose_name(field.name) + "."
    is_named = any(loose_name(name).startswith(start) for name in request.names)
    return is_named and _is_struct(field)


def _is_struct(field: "Field") -> bool:
    return optional_module("pyarrow").types.is_struct(field.type)


def _flattened(table: "Table") -> "Table":
    """Structs as columns such as `judge.score`."""
    while any(map(_is_struct, table.schema)):
        table = table.flatten()
    return table


def _check_declared_size(metadata: "FileMetaData") -> None:
    check_shape(metadata.num_rows, metadata.num_columns)
    chunks = [
        metadata.row_group(group).column(column)
        for group in range(metadata.num_row_groups)
        for column in range(metadata.num_columns)
    ]
    check_limit("cells", sum(chunk.num_values for chunk in chunks))
    check_limit("bytes", sum(chunk.total_uncompressed_size for chunk in chunks))


def _expanded_bytes(column: "ChunkedArray") -> int:
    compute = optional_module("pyarrow.compute")
    lengths = (compute.binary_length(part.dictionary).take(part.indices) for part in column.chunks)
    return sum(compute.sum(part).as_py() or 0 for part in lengths)


def _to_column(column: "ChunkedArray") -> PackedCells | pd.Series:
    """An Arrow column in pandas. Decimals and integers with gaps are floats, but for long ids."""
    types, series = optional_module("pyarrow").types, column.to_pandas()
    if not (types.is_decimal(column.type) or (types.is_integer(column.type) and column.null_count)):
        return series
    floats = series.astype(float)
    if (floats.abs() >= EXACT_WHOLE).any():
        cells = column.to_pylist()
        if all(cell is None or cell == int(cell) for cell in cells):
            return text_column(None if cell is None else int(cell) for cell in cells)
    return floats


# --------------------------------------------------------------------------------------------------
# Read Stata, SPSS and SAS files with pyreadstat, which leaves missing codes of any kind blank.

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
    """Whether the file lacks its end. The library would just drop its last rows or value labels."""
    size = path.stat().st_size
    with path.open("rb") as file:
        is_tagged = file.read(11) == b"<stata_dta>"
        file.seek(max(size - 64, 0))
        if is_tagged:
            return b"</stata_dta>" not in file.read()
    return kind == "xport" and size % _TRANSPORT_RECORD != 0


def _count_tables(path: Path) -> int:
    """The tables in a transport file. The library would read a second as more rows of the first."""
    with path.open("rb") as file:
        blocks = iter(partial(file.read, _TRANSPORT_RECORD * 2**14), b"")
        return sum(len(_TRANSPORT_MEMBER.findall(block)) for block in blocks)


def _read_in_likely_encoding(read: Callable[..., _Contents]) -> _Contents:
    """Read as UTF-8 if some text has a whole character of it beyond ASCII, else as Windows-1252.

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
    """A file's columns and metadata, with its shape checked first and its times read rightly."""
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
    """Seconds as statistics programs show a duration: 26:00:00, or -00:30:00."""
    if not isinstance(seconds, int | float) or seconds != seconds:
        return None
    hours, rest = divmod(timedelta(seconds=abs(seconds)), timedelta(hours=1))
    minutes = (datetime.min + rest).time().isoformat().removeprefix("00")
    return f"{'-' if seconds < 0 else ''}{hours:02}{minutes}"


def _catalogue(path: Path, about: "Metadata") -> dict[str, ValueLabels]:
    """Each column's value labels, which SAS keeps in a file named after the data or `formats`."""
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
    name: str, cells: list[object], stored_as: str, labels: ValueLabels, request: Request
) -> PackedCells | pd.Series:
    if stored_as == "string":
        return labelled_text(name, cells, labels, request)
    if not isinstance(_first(cells), int | float):
        return text_column(cells)  # dates and times
    values = np.array(cells, dtype=float)
    values = widened(values) if stored_as == "float" else values
    return labelled_numbers(name, values, labels, request)


# --------------------------------------------------------------------------------------------------
# Read a data frame saved by R's `saveRDS`.
#
# rdata parses the file. Its own conversion is not used, since it drops value labels, dates and
# 64-bit integers, and pads every text to the length of the longest.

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
    """Expand one of R's compact sequences. Of 5:1, rdata would drop the last two."""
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
    """Turns a parsed R data frame into a `RawTable`."""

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
            named.insert(0, ("", text_column(self._values(row_names))))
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
                yield name, text_column(cells[row::n_rows] for row in range(n_rows))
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
        labels: ValueLabels = {}
        if "labels" in attributes and "names" in _attributes(coding := attributes["labels"]):
            words_used = map(cell_text, self._attribute(coding, "names"))
            labels = dict(zip(self._values(coding), words_used, strict=True))
            labels = {code: word for code, word in labels.items() if code is not None}
        declared = self._attribute(vector, "na_values")  # haven's record of SPSS's missing codes
        if kind == "STR":
            texts = (None if text in declared else text for text in self._values(vector))
            return labelled_text(name, texts, labels, self._request)
        if kind not in ("INT", "REAL"):
            return text_column(map(self._nested_text, vector.value))
        values = _floats(vector)
        if "Date" in classes or "POSIXct" in classes:
            return self._times(values * (86_400 if "Date" in classes else 1), vector)
        low, high = self._attribute(vector, "na_range") or (np.inf, -np.inf)
        values[np.isin(values, declared) | ((low <= values) & (values <= high))] = np.nan
        return labelled_numbers(name, values, labels, self._request)

    def _times(self, seconds: np.ndarray, vector: "RObject") -> PackedCells:
        known = np.isfinite(seconds)
        micro = np.round(np.where(known, seconds, 0) * 1e6).astype(np.int64)
        times = pd.DatetimeIndex(micro.astype("datetime64[us]"), tz="UTC")
        with suppress(KeyError, ValueError):  # a zone that only the writer's machine knew
            times = times.tz_convert(next(iter(self._attribute(vector, "tzone")), "") or "UTC")
        local = times.tz_localize(None).to_numpy().tolist()
        return text_column(t if ok else None for t, ok in zip(local, known, strict=True))

    def _nested_text(self, item: "RObject") -> object:
        value = self._nested(item)
        return json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else value

    def _nested(self, item: "RObject") -> object:
        """An element of a list column as plain Python values."""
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
