"""The labelled rows of an earlier study, which teach a new one but never enter its estimate."""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listed
from ..large_cells import BLOCK_ROWS
from ..tables import Column, Table, Views, missing
from ..tables.proxies import in_days, is_duration
from ..tables.reader import convert, is_text, not_finite
from .sampling_frame import Units

LEAST_LABELS = 10
SHARED_ERRORS = 4.0  # standard errors, by which labels must favour the earlier rows to be their own


class CannotTeachError(InputError):
    """An earlier study has nothing that the new one could learn from."""


@dataclass(frozen=True, eq=False)
class Earlier:
    """An earlier table, with gold values in some rows."""

    data: object
    proxies: Mapping[str, str] = field(default_factory=dict)  # its own names, if it is a study's

    @classmethod
    def of(cls, source: Any) -> "Earlier | None":
        """What `learn_from` names: a study, a table, or nothing."""
        if source is None or isinstance(source, Earlier):
            return source
        if isinstance(source, str | os.PathLike):
            raise InputError("learn_from takes a Study or a table. Open a file with Study.load.")
        if hasattr(type(source), "labelled_data"):
            return cls(source.labelled_data(), source.settings.roles.proxies)
        try:
            Table(source)
        except InputError as error:
            raise InputError(f"learn_from must be a Study or a table. {error}") from None
        return cls(source)

    def rows(self, views: Views, cheap: Sequence[str]) -> dict[str, Column]:
        """Its labelled rows, in the gold columns of `views` and those `cheap` ones that it has."""
        table, gold = Table(self.data), list(views.gold)
        if not gold:
            raise CannotTeachError("Every row is labelled, so there is nothing to learn.")
        if absent := [name for name in gold if name not in table]:
            raise CannotTeachError(f"The earlier study has no labels of {listed(absent)}.")
        labelled = ~np.any([missing(table[n]) | not_finite(table[n]) for n in gold], axis=0)
        if labelled.sum() < LEAST_LABELS:
            raise CannotTeachError(
                f"The earlier study has {labelled.sum()} labels, and needs {LEAST_LABELS} to teach."
            )
        # A study says which column was its proxy, though the judge's name may have changed.
        renamed = {new: self.proxies.get(name) for name, new in views.roles.proxies.items()}
        theirs = {name: name if name in table else renamed.get(name) for name in cheap}
        shared = {name: own for name, own in theirs.items() if own is not None}
        if not shared:
            raise CannotTeachError(
                f"The earlier study has none of the cheap columns ({listed(cheap) or 'none'}) "
                "from which labels are predicted."
            )
        columns = {name: table[name] for name in gold}
        columns |= {name: table.lenient(own) for name, own in shared.items()}
        return {name: _plain(values[labelled]) for name, values in columns.items()}

    def document(self, views: Views, cheap: Sequence[str]) -> dict[str, list[object]]:
        """`rows` in plain JSON values, which serve as a table again."""
        return {name: _cells(values) for name, values in self.rows(views, cheap).items()}

    def digest(self, views: Views, cheap: Sequence[str]) -> int:
        """A number of 63 bits by which `rows` are known."""
        text = json.dumps(self.document(views, cheap), sort_keys=True)
        return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8]) >> 1

    def holds_labels_of(
        self, views: Views, cheap: Sequence[str], units: Units, weights: np.ndarray
    ) -> bool:
        """Whether its rows are among the units of positive weight far more often than by chance.

        A prediction learned from those very labels would make their errors look too small.
        """
        rows, count = self.rows(views, cheap), len(views.table)
        both = stacked(views.table, {name: rows[name] for name in cheap if name in rows})
        hashes = {name: _hashed(values) for name, values in both.items()}
        for names in (list(hashes), [name for name in hashes if name not in views.guides]):
            if names:  # the second time without the proxies, which may be new
                keys = _hashed(np.stack([hashes[name] for name in names], axis=1))
                matched = units.mean(1.0 * np.isin(keys[:count], keys[count:]))
                matched -= matched.mean()
                variance = (weights * np.maximum(weights - 1, 0)) @ matched**2
                if weights @ matched > SHARED_ERRORS * np.sqrt(variance) > 0:
                    return True
        return False


def stacked(table: Table, earlier: Mapping[str, Column]) -> dict[str, Column]:
    """Each of the earlier columns, below the table's column of the same name."""
    both: dict[str, Column] = {}
    for name, below in earlier.items():
        if table.lenient(name).shape[1:] != below.shape[1:]:
            raise InputError(f"{name!r} has another shape in the earlier study than it has here.")
        if below.ndim > 1:
            both[name] = _stacked_vectors(table, name, np.asarray(below))
        elif is_text(above := _plain(table[name])) or is_text(below):
            both[name] = pd.Categorical([*_words(above), *_words(below)])
        else:
            both[name] = np.concatenate([above, below])
    return both


def _stacked_vectors(table: Table, name: str, below: np.ndarray) -> np.ndarray:
    """`stacked` for one column of vectors. It takes the place of the table's converted copy."""
    table.release(name)  # two copies of an embedding may not fit in memory
    both = np.full((len(table) + len(below), *below.shape[1:]), np.nan)
    both[len(table) :] = below
    for start in range(0, len(table), BLOCK_ROWS):
        rows = np.arange(start, min(start + BLOCK_ROWS, len(table)))
        block = convert(table.cells(name, rows), f"Column {name!r}", table.index[rows])
        if block.ndim > 1:  # else all its rows are empty
            both[rows] = _plain(block)
    return both


def _plain(values: Column) -> Column:
    """Durations as days, infinities as gaps, and any other category as its text."""
    if is_duration(values):
        return in_days(values)
    if is_text(values):
        return pd.Categorical(_words(values))
    return np.where(np.isfinite(values), values, np.nan)


def _words(values: Column) -> np.ndarray:
    """A column's cells as text, with None for a gap. A whole number has no decimal point."""
    codes, distinct = pd.factorize(values)
    texts = [f"{value:.17g}" if isinstance(value, float) else str(value) for value in distinct]
    return np.array([*texts, None], object)[codes]


def _cells(values: Column) -> list[object]:
    cells = np.asarray(values, object)
    return list(np.where(pd.isna(cells), np.array(None), cells).tolist())


def _hashed(values: Column) -> np.ndarray:
    """One number for each row, which equal rows share."""
    cells = (values.codes if is_text(values) else values).reshape(len(values), -1)
    places = pd.util.hash_array(np.arange(cells.shape[1])) | np.uint64(1)
    blocks = (cells[start : start + BLOCK_ROWS] for start in range(0, len(cells), BLOCK_ROWS))
    return np.concatenate([pd.util.hash_array(b.ravel()).reshape(b.shape) @ places for b in blocks])
