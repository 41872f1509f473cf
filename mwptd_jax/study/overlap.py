"""Whether the tables of two studies share rows."""

from typing import NamedTuple

import pandas as pd

from ..errors import counted
from ..files.writing import printed

ROW_NUMBERS = (None, "row", "study_row")  # the names of ids that only count a file's rows
MOSTLY = 0.9


class Overlap(NamedTuple):
    """What two tables have in common."""

    rows: int  # that are the same in every column that both have
    ids: int  # of the user's own that are in both, whatever their cells

    @classmethod
    def of(cls, first: pd.DataFrame, second: pd.DataFrame) -> "Overlap":
        """Compare by id, and by content where that tells rows apart."""
        columns = [name for name in first if name in second]
        ours, theirs = (_digests(table[columns]) for table in (first, second))
        common = ours.index.intersection(theirs.index)
        alike = int((ours[common] == theirs[common]).sum()) if columns else 0
        are_named = first.index.name not in ROW_NUMBERS and first.index.name == second.index.name
        # Rows with few distinct values also match by chance, but not nearly all of them.
        rows = alike if alike >= MOSTLY * len(common) else 0
        if columns and all(each.nunique() >= MOSTLY * len(each) for each in (ours, theirs)):
            rows = max(rows, int(ours.isin(theirs).sum()))
        return cls(rows, len(common) if are_named else 0)

    @property
    def note(self) -> str | None:
        """What a reader of the change has to know, if the tables have anything in common."""
        if not (self.rows or self.ids):
            return None
        fact = f"The two tables share {counted(self.rows, 'row')}."
        if self.ids > self.rows:
            fact = f"The two tables share {counted(self.ids, 'id')}, and so perhaps those rows."
        return (
            f"{fact} The interval of a change takes the studies for independent, so it is wider "
            "than it need be if a shared row tends to have the same label in both."
        )


def _digests(table: pd.DataFrame) -> pd.Series:
    """A number for each row's cells, by its id. One file's 1 is another's 1.0."""
    cells = {
        name: [text.removesuffix(".0") for text in printed(column)]
        for name, column in table.items()
    }
    frame = pd.DataFrame(cells or {"": [""] * len(table)}, table.index.astype(str), dtype=object)
    return pd.util.hash_pandas_object(frame, index=False)
