"""Columns whose cells are vectors, which can be too large to copy."""

import numpy as np


def stacked(cells: np.ndarray) -> np.ndarray:
    """The cells as one array. If they are the rows of a matrix, it is a read-only view of that."""
    first = cells[0] if len(cells) else None
    if not isinstance(first, np.ndarray) or first.base is None or not first.flags.c_contiguous:
        return np.array(cells.tolist())
    start, layout = first.ctypes.data, (first.shape, first.strides, first.dtype)
    if not all(
        isinstance(cell, np.ndarray)
        and cell.base is first.base
        and (cell.shape, cell.strides, cell.dtype) == layout
        and cell.ctypes.data == start + row * first.nbytes
        for row, cell in enumerate(cells)
    ):
        return np.array(cells.tolist())
    shape, strides = (len(cells), *first.shape), (first.nbytes, *first.strides)
    return np.lib.stride_tricks.as_strided(first, shape, strides, writeable=False)
