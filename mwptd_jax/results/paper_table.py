"""A study's findings as a table for a paper: in numbers, in words, and as a file."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arguments import FilePath
from ..errors import InputError
from ..files.header import guard
from ..files.writing import writing_file
from .estimates import Estimates, as_ratios, ratio_name
from .parts import Part
from .report import plain
from .report.sections import Contents, pvalue_text

COUNTS = {
    "rows": "Rows",
    "events": "Events",
    "labelled": "Labelled",
    "labelled_events": "Labelled events",
}
COMPARED = {
    "labels_only": "Labels only",
    "proxy_only": "Proxy only",
    "earlier": "Earlier",
    "change": "Change",
}

# --------------------------------------------------------------------------------------------------
# In numbers.


def numeric_table(parts: Sequence[Part], contents: Contents) -> pd.DataFrame:
    """A row for each quantity of each part, with the overall mean before those of its groups."""
    tables = [_of_part(part, contents) for part in reversed(parts)]
    if len(tables) > 1:
        only = len(tables[0]) == 1
        tables[0].index = ["Overall" if only else f"Overall:{name}" for name in tables[0].index]
    table = pd.concat(tables).rename_axis("quantity")
    return table[sorted(table.columns, key=lambda name: name in ("interval", "warned"))]


def _of_part(part: Part, contents: Contents) -> pd.DataFrame:
    fit, once = part.fit, contents._replace(sequential=False)
    ratio = ratio_name(fit.wording, fit.layout)
    names = list(fit.layout.slopes if ratio else fit.layout.names)

    def columns(estimates: Estimates, name: str, kind: Contents) -> pd.DataFrame:
        found = kind.table(estimates)[["estimate", "lower", "upper"]].reindex(names)
        stem = "" if name == "estimate" else f"{name}_"
        headings = [name, f"{stem}lower", f"{stem}upper"]
        return (as_ratios(found) if ratio else found).set_axis(headings, axis=1)

    counts = part.counts[[name for name in COUNTS if name in part.counts]].loc[names]
    blocks = [counts, columns(fit, "estimate", contents)]
    # P-values take no account of repeated looks, and a leaderboard's reference is arbitrary.
    if fit.wording.tests_zero and not (contents.sequential or fit.layout.reference):
        blocks.append(fit.pvalues[names].to_frame())
    if fit.diagnostics.control != "none":
        blocks.append(columns(fit.labels_only, "labels_only", contents))
    if fit.proxy_only is not None:
        blocks.append(columns(fit.proxy_only, "proxy_only", once))
    warned = _warned(fit)
    if part.earlier is not None and part.change is not None:
        blocks += [columns(part.earlier, "earlier", once), columns(part.change, "change", contents)]
        warned |= _warned(part.change).reindex(warned.index, fill_value=False)
    table = pd.concat(blocks, axis=1)
    table.insert(0, "measure", ratio or ("coefficient" if fit.wording.tests_zero else "estimate"))
    interval = contents.interval + (", interim" if fit.interim else "")
    return table.assign(interval=interval, warned=warned).rename(plain.terms(fit.layout.names))


def _warned(estimates: Estimates) -> pd.Series:
    doubted = False if estimates._doubted is None else estimates._doubted
    return pd.Series(doubted, list(estimates.layout.names), dtype=bool)


# --------------------------------------------------------------------------------------------------
# In words.


class Worded(NamedTuple):
    """A table as a journal prints it."""

    head: list[str]
    rows: list[list[str]]
    notes: list[str]

    @classmethod
    def of(cls, table: pd.DataFrame, notes: Sequence[str] = ()) -> "Worded":
        measure, interval = table.measure.iloc[0], table.interval.iloc[0]
        is_ratio = measure.endswith("ratio")
        names = zip(table.index, table.warned, strict=True)
        columns = {"Quantity": [name + " †" * is_warned for name, is_warned in names]}
        for name in filter(table.__contains__, COUNTS):
            columns[COUNTS[name]] = ["" if pd.isna(n) else f"{n:,}" for n in table[name]]
        columns[f"{measure.capitalize()} ({interval})"] = list(_cells(table, "estimate", ""))
        if "pvalue" in table:
            columns["p"] = list(map(pvalue_text, table.pvalue))
        for name in filter(table.__contains__, COMPARED):
            heading = "Ratio to earlier" if name == "change" and is_ratio else COMPARED[name]
            columns[heading] = list(_cells(table, name, f"{name}_"))
        rows = [list(row) for row in zip(*columns.values(), strict=True)]
        return cls(list(columns), rows, [*_key(table), *notes])

    def without(self, *headings: str) -> "Worded":
        kept = [at for at, heading in enumerate(self.head) if heading not in headings]
        head, *rows = ([row[at] for at in kept] for row in (self.head, *self.rows))
        return Worded(head, rows, [])

    def lines(self, escape: Callable[[str], str] = str) -> list[list[str]]:
        """The head and the rows, with each column's cells padded to one width."""
        cells = [[escape(cell) for cell in row] for row in (self.head, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return [[c.ljust(width) for c, width in zip(row, widths, strict=True)] for row in cells]


def _cells(table: pd.DataFrame, name: str, stem: str) -> Iterator[str]:
    """Each value with its interval, to the decimals that the main estimate's interval calls for."""
    triples = table[[name, f"{stem}lower", f"{stem}upper"]].to_numpy(float)
    widths = (table.upper - table.lower).to_numpy(float)
    if table.measure.iloc[0].endswith("ratio"):
        widths = np.minimum(widths, 0.5)  # journals give ratios to two decimals
    for values, width in zip(triples, widths, strict=True):
        value, lower, upper = plain.rounded(values.tolist(), width)
        yield "" if np.isnan(values[0]) else f"{value} ({lower} to {upper})"


def _key(table: pd.DataFrame) -> Iterator[str]:
    if "labels_only" in table:
        yield "Labels only: the weighted estimate from the labelled rows alone."
    if "proxy_only" in table:
        yield "Proxy only: the proxy taken for the truth in every row, which keeps its bias."
    if table.warned.any():
        yield "† This interval may not hold."


# --------------------------------------------------------------------------------------------------
# As a file.

_TEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": "$<$", ">": "$>$", "|": "$|$", "×": r"$\times$", "∞": r"$\infty$", "†": r"\dag{}"},
    **{"[": "{[}", "*": "{*}", "\n": " "},  # after \\, the first two would be its options
}


def _csv(table: pd.DataFrame, notes: Sequence[str]) -> str:
    text = io.StringIO()
    table.rename(guard).to_csv(text, lineterminator="\n", quoting=csv.QUOTE_MINIMAL)
    return text.getvalue()


def _markdown(table: pd.DataFrame, notes: Sequence[str]) -> str:
    def escape(text: str) -> str:
        return re.sub(r"[\\|*`\[\]&$]|<(?!\d)|(?<!\w)_|_(?!\w)", r"\\\g<0>", " ".join(text.split()))

    worded = Worded.of(table, notes)
    head, *rows = worded.lines(escape)
    rule = ["-" * max(len(cell), 1) for cell in head]
    lines = [f"| {' | '.join(row)} |" for row in (head, rule, *rows)]
    return "\n".join([*lines, *(f"\n{escape(note)}" for note in worded.notes)]) + "\n"


def _latex(table: pd.DataFrame, notes: Sequence[str]) -> str:
    def escape(text: str) -> str:
        return re.sub(r"(?<![\w)])-(?=\d|\$)", "$-$", "".join(_TEX.get(c, c) for c in text))

    worded = Worded.of(table, notes)
    head, *rows = (" & ".join(row) + r" \\" for row in worded.lines(escape))
    begin = rf"\begin{{tabular}}{{l{'r' * (len(worded.head) - 1)}}}"
    lines = [_TEX_START, begin, r"\hline", head, r"\hline", *rows, r"\hline", r"\end{tabular}"]
    below = [f"\n{{\\footnotesize {escape(note)}}}" for note in worded.notes]
    return "\n".join([*lines, *below]) + "\n"


_TEX_START = "% A table from mwptd"
# Each format's writer, and how its files begin, which tells them from a user's own.
FORMATS = {
    ".csv": (_csv, r"\ufeff?quantity,measure,"),
    ".md": (_markdown, r"\| Quantity +\| Rows "),
    ".tex": (_latex, _TEX_START),
}


def check_table_path(path: FilePath) -> Path:
    """Refuse a path of another format, or at which there is a file that is no such table."""
    path = Path(path)
    if (suffix := path.suffix.lower()) not in FORMATS:
        raise InputError(f"A table is written as {', '.join(FORMATS)}, so it cannot be {path}.")
    if path.is_file():
        with path.open(encoding="utf-8", errors="replace") as file:
            start = file.read(1000)
        if start and not re.match(FORMATS[suffix][1], start):
            raise InputError(f"{path} exists and is not such a table. Choose another name.")
    return path


def write_paper_table(table: pd.DataFrame, notes: Sequence[str], path: FilePath) -> None:
    path = check_table_path(path)
    suffix = path.suffix.lower()
    text = FORMATS[suffix][0](table, notes)
    needs_mark = suffix == ".csv" and not text.isascii()  # by which Excel recognises UTF-8
    with writing_file(path, overwrite=True) as scratch:
        scratch.write_text(text, encoding="utf-8-sig" if needs_mark else "utf-8", newline="\n")
