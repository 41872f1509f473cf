"""Rows, or clusters of them, as the units that are drawn."""

from dataclasses import dataclass
from typing import TypeVar

import jax
import numpy as np
import pandas as pd

from ..arguments import PerRow
from ..core import Grouping, Rows
from ..core.rows import Columns
from ..errors import InputError
from ..tables import Table

Arrays = TypeVar("Arrays")


@dataclass(frozen=True)
class Units:
    """The sampling units: rows, or clusters numbered in order of first appearance."""

    table: Table
    of_row: np.ndarray | None = None  # each row's cluster
    order: np.ndarray | None = None  # the rows, with each cluster's adjacent
    sizes: np.ndarray | None = None

    @classmethod
    def of(cls, table: Table, cluster: PerRow | None) -> "Units":
        if cluster is None:
            return cls(table)
        codes = table.codes(cluster, "cluster")
        return cls(table, codes, np.argsort(codes, kind="stable"), np.bincount(codes))

    def __len__(self) -> int:
        return len(self.table if self.sizes is None else self.sizes)

    @property
    def are_clusters(self) -> bool:
        return self.sizes is not None

    def arrange(self, arrays: Arrays) -> Arrays:
        """A pytree of arrays by row, with each cluster's rows adjacent."""
        return arrays if self.order is None else jax.tree.map(lambda a: a[self.order], arrays)

    def rows(self, columns: Columns) -> Rows:
        if self.of_row is None or self.sizes is None:
            return Rows(columns)
        grouping = Grouping(self.arrange(self.of_row), self.sizes)  # type: ignore[arg-type]
        return Rows(self.arrange(columns), grouping, int(self.sizes.max()))

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Each unit's mean of one value a row."""
        if self.of_row is None:
            return values
        return pd.Series(values).groupby(self.of_row).mean().to_numpy()

    def shared(self, values: np.ndarray, what: str) -> np.ndarray:
        """One value a unit, from values that must agree within each cluster."""
        if self.of_row is None:
            return values
        first = values[np.unique(self.of_row, return_index=True)[1]]
        wrong = ~np.isclose(first[self.of_row], values, rtol=1e-12, atol=0)
        if wrong.any():
            raise InputError(
                f"All rows of a cluster must share their {what}, but rows "
                f"{self.table.rows(wrong)} differ from their cluster's first row."
            )
        return first

    def to_rows(self, values: np.ndarray) -> np.ndarray:
        """Give each row its unit's value."""
        return values if self.of_row is None else values[self.of_row]
