"""Check that labels belong to their ids, by the other columns that came back with them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from ...errors import InputError, listed
from ...files.comparison import folded, may_be_same
from ...files.writing import printed


class Difference(NamedTuple):
    row: int
    column: str
    sent: str
    back: str
    is_anothers: bool  # it is what was sent for another row


def differences(
    returned: pd.DataFrame, versions: Sequence[pd.DataFrame], rows: Mapping[int, int]
) -> list[Difference]:
    """The cells of `returned` that are in no version of the drawn rows, such as the verbatim one.

    `rows` maps each row of `returned` that can be compared to its row in `versions`.
    """
    found = []
    for name in compared_columns(returned, versions[0]):
        back, sent = _texts(returned[name]), [_texts(version[name]) for version in versions]
        if not any(sent[0][at] for at in rows.values()):
            continue  # an empty column invites notes
        odd = [
            (row, at)
            for row, at in rows.items()
            if not any(may_be_same(texts[at], back[row]) for texts in sent)
        ]
        anyones = {folded(text) for texts in sent for text in texts} if odd else set()
        found += [
            Difference(row, name, sent[0][at], back[row], folded(back[row]) in anyones)
            for row, at in odd
        ]
    return sorted(found)


def compared_columns(returned: pd.DataFrame, table: pd.DataFrame) -> list[str]:
    names = list(returned.columns)
    return [name for name in table.columns if names.count(name) == 1]


def _texts(column: pd.Series) -> list[str]:
    is_zoned = isinstance(column.dtype, pd.DatetimeTZDtype)
    return printed(column.dt.tz_convert("UTC") if is_zoned else column)


def are_moved(found: Sequence[Difference]) -> bool:
    """Whether most of the differing cells of some column were sent for other rows."""
    columns = {difference.column for difference in found}
    votes = [[d.is_anothers for d in found if d.column == name] for name in columns]
    return any(2 * sum(column) > len(column) for column in votes)


def describe(found: Sequence[Difference], where: Sequence[str]) -> str:
    """`where` says how each row is named."""
    cells = [f"{where[d.row]} has {d.column} = {_excerpts(d.back, d.sent)}" for d in found]
    rows = len({difference.row for difference in found})
    columns = listed(map(repr, dict.fromkeys(difference.column for difference in found)))
    count = "1 row differs" if rows == 1 else f"{rows:,} rows differ"
    return f"{count} from the study's data in {columns}: {'; '.join(cells[:2])}."


def _excerpts(back: str, sent: str) -> str:
    """Both texts, from shortly before they part."""
    pairs = enumerate(zip(back, sent, strict=False))
    start = next((at for at, (a, b) in pairs if a != b), min(len(back), len(sent)))
    start = 0 if start < 40 else start - 20
    first, second = (
        "..." * bool(start) + text[start : start + 50] + "..." * (len(text) > start + 50)
        for text in (back, sent)
    )
    return f"{first!r}, not {second!r}"


def misalignment(found: Sequence[Difference], where: Sequence[str], way_out: str) -> InputError:
    """`way_out` says how labels that are right can be given all the same."""
    cause = "The labels may be another study's, or those cells were edited."
    if are_moved(found):
        cause = (
            "Some of these values belong to other ids, as when a column is sorted apart from the "
            "rest; undo that. Or the labels may be another study's."
        )
    return InputError(
        f"{describe(found, where)} {cause} If you are sure that each label is beside its own id, "
        f"{way_out}. Nothing was recorded."
    )
