"""Cells that one float cannot hold: long ids, and vectors."""

import numpy as np

EXACT_WHOLE = 2**53  # a float holds every whole number up to this
BLOCK_ROWS = 8192  # taken at a time, as a second copy of an embedding may not fit in memory


def are_long_ids(numbers: np.ndarray) -> bool:
    """Whether these are whole numbers so long that they would run together as floats.

    They may be of any type, such as a database's decimals.
    """
    is_long = EXACT_WHOLE <= np.abs(numbers.astype(np.float64)).max(initial=0) < np.inf
    return is_long and (numbers.dtype.kind in "iu" or all(n == int(n) for n in numbers.flat))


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
