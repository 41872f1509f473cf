"""Stacking a column of vectors."""

import numpy as np
import polars as pl
import pyarrow as pa
import pytest

from mwptd_jax.large_cells import stacked
from mwptd_jax.study.intake import as_frame
from mwptd_jax.tables import Table

MATRIX = np.arange(12.0).reshape(4, 3)


@pytest.mark.parametrize(
    ("rows", "is_view"),
    [
        (list(MATRIX), True),
        (list(MATRIX[1:]), True),
        (list(MATRIX[::-1]), False),
        (list(MATRIX[::2]), False),
        (list(MATRIX[:, :2]), False),
        (list(MATRIX.T), False),
        ([MATRIX[0], MATRIX[1].copy()], False),
        (MATRIX.tolist(), False),
    ],
)
def test_only_consecutive_rows_of_one_matrix_are_left_in_place(rows, is_view):
    found = stacked(np.fromiter(rows, object))
    assert np.array_equal(found, rows) and np.shares_memory(found, MATRIX) == is_view


@pytest.mark.parametrize(
    "frame",
    [
        pl.DataFrame({"v": MATRIX}),
        pl.DataFrame({"v": MATRIX.tolist()}),
        pa.table({"v": MATRIX.tolist()}),
        pa.table({"v": pa.FixedSizeListArray.from_arrays(np.float32(MATRIX).ravel(), 3)}),
    ],
)
def test_vectors_of_any_library_become_one_matrix(frame):
    assert np.array_equal(Table(frame)["v"], MATRIX)
    assert np.array_equal(Table(as_frame(frame))["v"], MATRIX)
