"""Column types that NumPy or pandas lacks, whose values are ordinary."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import mwptd_jax as mw
from mwptd_jax.tables import Table

WORDS = ["b", None, "a", "b"]


def in_pandas(array):
    return pd.DataFrame({"y": pd.arrays.ArrowExtensionArray(array)})


@pytest.mark.parametrize(
    "data",
    [
        pl.DataFrame({"y": pl.Series([1, 1, None, 2], dtype=pl.Int128)}),
        pa.table({"y": pa.RunEndEncodedArray.from_arrays([2, 3, 4], [1, None, 2])}),
    ],
)
def test_numbers(data):
    np.testing.assert_array_equal(Table(data)["y"], [1, 1, np.nan, 2])
    assert Table(data).cells("y", np.array([3, 0])).tolist() == [2, 1]


@pytest.mark.parametrize("holder", [lambda array: pa.table({"y": array}), in_pandas])
@pytest.mark.parametrize(
    "array",
    [
        pa.array(WORDS).dictionary_encode(null_encoding="encode"),
        pa.DictionaryArray.from_arrays(pa.array([0, None, 1, 2], pa.uint8()), ["b", "a", "b"]),
        pa.chunked_array([pa.array(part).dictionary_encode() for part in (WORDS[:2], WORDS[2:])]),
        pa.array(WORDS, pa.string_view()),
    ],
    ids=["a null value", "a repeated value", "a dictionary for each chunk", "views"],
)
def test_text(holder, array):
    assert [None if pd.isna(cell) else cell for cell in Table(holder(array))["y"]] == WORDS


def test_half_of_an_emoji():
    assert list(Table({"y": ["a\ud83d", "b"]})["y"]) == [r"a\ud83d", "b"]


def test_levels_that_are_named_like_such_types_keep_their_order():
    levels = ["string_view", "Int128"]
    assert (
        list(Table(pl.DataFrame({"y": levels}, {"y": pl.Enum(levels)}))["y"].categories) == levels
    )


@pytest.mark.parametrize(
    ("column", "first"),
    [
        (pd.arrays.ArrowExtensionArray(pa.array(WORDS * 10, pa.string_view())), "b"),
        (pd.arrays.ArrowExtensionArray(pa.RunEndEncodedArray.from_arrays([5, 40], [1, 2])), 1),
        (["a\ud83d", "b"] * 20, r"a\ud83d"),
    ],
    ids=["views", "runs", "half of an emoji"],
)
def test_a_study_keeps_them(column, first):
    data, design = {"p": np.arange(40.0), "other": column}, mw.Design(20, waves=1)
    held = pd.Series(column, dtype=getattr(column, "dtype", object))
    for table in (data, pd.DataFrame(data | {"other": held})):
        study = mw.Study(mw.mean("y"), table, {"y": "p"}, design=design)
        assert study.export().other[0] == first
