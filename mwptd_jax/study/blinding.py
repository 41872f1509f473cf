"""Which columns would give a prediction away, and which were kept from those who labelled."""

import re

import numpy as np
import pandas as pd

from ..files.json_files import holds_nested, lies_within
from ..storage import Ledger
from ..storage.answer_log import EARLIER, PYTHON
from .answers import FEW_VALUES, truth_of
from .schedule import KNOWN
from .settings import Settings

HIDDEN, SHOWN = "hidden", "shown"  # the names of amendments
JUDGE_WORDS = {"judge", "judges", "grader", "verdict", "proxy"}
PREDICTION_WORDS = {
    *("pred", "preds", "predicted", "prediction", "guess", "hat"),
    *("score", "prob", "proba", "probability", "confidence", "logit"),
}
TELLING_CORRELATION = 0.5
LONGEST_VALUE = 30  # characters of a class's name; longer text is there to be read
SAMPLED_ROWS = 5000


def proxy_columns(table: pd.DataFrame, settings: Settings) -> list[str]:
    """The proxies, and any column of lists or objects from which one was taken."""
    proxies = [*settings.roles.proxies.values(), *settings.roles.further]
    names = [name for name in table if any(lies_within(proxy, name) for proxy in proxies)]
    return [name for name in names if name in proxies or holds_nested(table[name])]


def prediction_columns(table: pd.DataFrame, settings: Settings) -> list[str]:
    """The proxies, and the columns that look like other predictions.

    Those are the columns named after a proxy or a judge. Among numbers and classes, they are also
    the auxiliary columns, those named as predictions or after a gold column, and those that follow
    a proxy closely.
    """
    proxies = proxy_columns(table, settings)
    sample = table.iloc[:: max(len(table) // SAMPLED_ROWS, 1)]
    auxiliary = [*(settings.design.get("auxiliary") or ()), *settings.option("auxiliary", ())]
    ranks = [_ranks(sample[name]) for name in proxies]

    def is_prediction(name: str) -> bool:
        words, column = _words(name), sample[name]
        if words & JUDGE_WORDS or any(_extends(name, proxy) for proxy in proxies):
            return True
        if not (_is_numeric(column) or _holds_classes(column)):
            return False
        is_named = words & PREDICTION_WORDS or any(_words(g) <= words for g in settings.expensive)
        if is_named or name in auxiliary:
            return True
        with np.errstate(all="ignore"):  # a constant has no correlation
            found = [_ranks(column).corr(proxy, min_periods=FEW_VALUES) for proxy in ranks]
        return any(abs(correlation) >= TELLING_CORRELATION for correlation in found)

    return [name for name in table if name in proxies or is_prediction(name)]


def _words(name: str) -> set[str]:
    """The words of a name such as `gptScore_2`."""
    return set(re.findall(r"[^\W\d_]+|\d+", re.sub("([a-z])([A-Z])", r"\1 \2", name).casefold()))


def _extends(name: str, proxy: str) -> bool:
    """Whether the name is the proxy's with more after it, as `gpt_reason` is for `gpt`."""
    return name.startswith(tuple(proxy + mark for mark in "_.- "))


def _ranks(column: pd.Series) -> pd.Series:
    """The ranks of a column's numbers, among which pass and fail are 1 and 0."""
    if _is_numeric(column):
        return column.astype(float).rank()
    said = (truth_of(cell) if isinstance(cell, str) else None for cell in column)
    return pd.Series(said, column.index, dtype=float).rank()


def _is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "biuf"


def _holds_classes(column: pd.Series) -> bool:
    texts = set(map(str, column.dropna()))
    return len(texts) <= FEW_VALUES and all(len(text) <= LONGEST_VALUE for text in texts)


def hidden_throughout(ledger: Ledger) -> list[str]:
    """The columns that were hidden before the study's first draw, and ever since.

    There are none if labels came through Python, where the rows have all their columns.
    """
    known = ledger.amended(KNOWN, {"as": None, "rows": 0})
    own = ledger.answers(after=known["rows"])
    if any(entry.action == "label" and entry.via in (PYTHON, EARLIER) for entry in own):
        return []
    hidden: set[str] = set()
    has_begun = False
    for event in ledger.history():
        new = event.new or {}
        if event.action == "wave":
            has_begun |= new["wave"] > (known["as"] == "uniform")
        elif event.action == "amendment" and HIDDEN in new:
            hidden = hidden & set(new[HIDDEN]) if has_begun else set(new[HIDDEN])
    return [name for name in ledger.column_names if name in hidden]
