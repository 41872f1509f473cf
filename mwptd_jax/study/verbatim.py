"""Rows as their data file wrote them, for those who label."""

import re

import numpy as np
import pandas as pd

from ..files.writing import printed
from ..storage import Ledger

_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,14}")


def as_written(ledger: Ledger, table: pd.DataFrame, positions: np.ndarray) -> pd.DataFrame:
    """These rows of the cheap table. A column whose values print otherwise becomes text."""
    rows = table.iloc[positions].copy()
    for name, spelt in ledger.spellings(positions.tolist()).items():
        if name in rows:
            usual = zip(positions.tolist(), printed(rows[name]), strict=True)
            texts = [spelt.get(position, text) for position, text in usual]
            cells: list[object] = [text or None for text in texts]
            # Whole numbers with gaps are held as floats, and need not go out as text for that.
            if rows[name].dtype.kind == "f" and all(map(_WHOLE.fullmatch, filter(None, texts))):
                cells = [int(text) if text else None for text in texts]
            rows[name] = pd.Series(cells, index=rows.index, dtype=object)
    return rows
