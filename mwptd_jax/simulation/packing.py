"""A population's columns side by side, so that drawing a row reads one piece of memory."""

from dataclasses import dataclass, field
from typing import Self

import jax
import numpy as np
from jax import Array

from ..core.rows import Columns, Values, gather
from ..kernels.products import stored


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PackedColumns:
    matrix: Values  # (rows, names)
    names: tuple[str, ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, columns: Columns) -> Self | None:
        """Those that hold one double a row, if there are several."""
        names = [name for name, a in columns.items() if a.ndim == 1 and a.dtype == np.float64]
        if len(names) < 2:
            return None
        return cls(np.stack([columns[name] for name in names], axis=1), tuple(names))

    def take(self, rows: Array) -> Columns:
        drawn = stored(gather(self.matrix, rows))
        return stored(dict(zip(self.names, drawn.T, strict=True)))
