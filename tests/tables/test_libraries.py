"""Level order, truth values and dates from each frame library, also through a study's file."""

from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from formulas.designs import design

import mwptd_jax as mw
from mwptd_jax.tables import Table

TIERS = ["low", "mid", "high"]
CELLS = ["mid", None, "high", "low"]
ORDERED = pd.Categorical(CELLS, TIERS, ordered=True)
DICTIONARY = pa.array(ORDERED)


@pytest.mark.parametrize(
    "data",
    [
        pl.DataFrame({"t": CELLS}, {"t": pl.Enum(TIERS)}),
        {"t": pl.Series(CELLS, dtype=pl.Enum(TIERS))},
        pa.table({"t": pa.chunked_array([DICTIONARY[:1], DICTIONARY[1:]])}),
        {"t": DICTIONARY},
        pa.table({"t": DICTIONARY}).to_pandas(types_mapper=pd.ArrowDtype),
    ],
    ids=["polars", "polars series", "arrow", "arrow array", "arrow in pandas"],
)
def test_declared_levels_keep_their_order(data):
    found = Table(data)["t"]
    assert found.ordered and list(found.categories) == TIERS
    assert list(found.codes) == [1, -1, 2, 0]


def test_a_polars_categorical_does_not_depend_on_the_order_of_rows():
    data = pl.DataFrame({"t": CELLS}, {"t": pl.Categorical})
    assert list(Table(data)["t"].categories) == sorted(TIERS)


def test_dates_as_text_have_their_parts_and_order():
    data = {"y": [1.0, 2, 3], "day": ["2024-01-31", "2024-02-01", "2023-12-01"]}
    x = design(mw.ols("y ~ 0 + I(day.dt.month) + I(day >= '2024-02-01')"), data)[1]
    assert x.to_numpy().tolist() == [[1, 0], [2, 1], [12, 0]]


def test_dates_with_too_many_levels_are_pointed_to_a_trend():
    data = {"y": np.arange(2000.0), "day": pd.date_range("2020-01-01", periods=2000)}
    with pytest.raises(mw.InputError, match="For a trend write") as caught:
        design(mw.ols("y ~ day"), data)
    term = str(caught.value).partition("write ")[2].rstrip(".")
    assert design(mw.ols(f"y ~ 0 + {term}"), data)[1].iloc[:, 0].tolist() == list(range(2000))


def frame(rows=600):
    rng = np.random.default_rng(0)
    hours = pd.to_timedelta(rng.integers(0, 48, rows), "h")
    return pd.DataFrame(
        {
            "guess": rng.normal(size=rows),
            "tier": pd.Categorical.from_codes(rng.integers(0, 3, rows), TIERS, ordered=True),
            "a": rng.random(rows) < 0.5,
            "day": [date(2024, month, 1) for month in rng.integers(1, 3, rows)],
            "at": pd.Timestamp("2024-03-01", tz="Asia/Tokyo") + hours,
        }
    )


LIBRARIES = {
    "pandas": lambda data: data,
    "polars": lambda data: pl.from_pandas(data).cast({"tier": pl.Enum(TIERS)}),
    "arrow": pa.Table.from_pandas,
}
DESIGN = mw.Design(150, waves=1, rule=mw.Uniform())


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_saved_study_means_what_its_table_meant(library, tmp_path):
    data = frame()
    model = mw.ols("y ~ tier + I(~a) + C(day, Treatment('2024-02-01')) + I(at.dt.hour < 9)")
    for _ in range(2):  # the second call resumes
        mw.Study(
            model, LIBRARIES[library](data), {"y": "guess"}, design=DESIGN, path=tmp_path / "s"
        )
    study = mw.Study.load(tmp_path / "s").run(lambda rows: rows.guess)
    stored = study.labelled_data()
    x = design(model, stored, {"y": "guess"})[1]
    right = [data.tier == "mid", data.tier == "high", ~data.a, data.day == date(2024, 1, 1)]
    right = np.transpose([*right, data["at"].dt.hour < 9])[stored.y.notna()]
    assert (x.to_numpy()[:, 1:] == right).all()


def test_a_study_that_holds_an_enum_as_text_still_resumes(tmp_path):
    data, options = LIBRARIES["polars"](frame()), {"design": DESIGN, "path": tmp_path / "s"}
    first = mw.Study(mw.ols("y ~ tier"), data.cast({"tier": pl.String}), {"y": "guess"}, **options)
    rows = first.next_wave()
    again = mw.Study(mw.ols("y ~ tier"), data, {"y": "guess"}, **options)
    assert again.pending().index.equals(rows.index)


def test_the_order_of_declared_labels_names_a_studys_target():
    data, model = frame(), mw.ols("guess ~ grade")
    plan = mw.Design(150, waves=1, target="grade[T.high]")
    study = mw.Study(model, data, expensive=["grade"], levels={"grade": TIERS}, design=plan)
    stored = study.run(lambda rows: rows.tier.astype(str).rename("grade")).labelled_data()
    assert list(design(model, stored)[1])[1:] == ["grade[T.mid]", "grade[T.high]"]


@pytest.mark.parametrize("source", ["levels", "proxy", "column"])
def test_a_studys_labels_keep_their_order_and_type(source):
    data, options = frame(), {"design": DESIGN}
    labels, formula = data.tier.astype(str), "guess ~ I(grade >= 'mid')"
    names = ["I(grade >= 'mid')"]
    if source == "levels":
        data, options["levels"] = data.assign(tier=labels), {"grade": TIERS}
    elif source == "column":
        labels, formula, names = data.tier.cat.codes, "guess ~ grade", ["grade[T.1]", "grade[T.2]"]
        data = data.assign(tier=labels, grade=pd.Categorical([None] * len(data), [0, 1, 2]))
    study = mw.Study(mw.ols(formula), data, {"grade": "tier"}, **options)
    stored = study.run(lambda rows: labels[rows.index]).labelled_data()
    x = design(mw.ols(formula), stored, {"grade": "tier"})[1]
    assert list(x)[1:] == names
    assert x[names].sum(axis=1).tolist() == (frame().tier > "low")[stored.grade.notna()].tolist()


def test_a_gap_in_a_list_of_ids_is_no_cluster():
    with pytest.raises(mw.InputError, match="empty in rows 1"):
        Table({"g": ["a", np.nan, "b"]}).codes("g", "cluster")


@pytest.mark.parametrize("first", [2**53, 10**22])
def test_long_decimal_ids_stay_apart_as_levels(first):
    ids = [Decimal(first), Decimal(first + 1)] * 100
    table = pl.DataFrame({"y": np.arange(200.0), "g": ids})
    assert mw.fit(mw.mean("y", by="g"), table).params.to_dict() == pytest.approx(
        {str(first): 99, str(first + 1): 100}
    )


@pytest.mark.parametrize("library", [dict, pd.DataFrame, pl.DataFrame, pa.table])
def test_selected_columns_keep_their_library(library):
    data = library({"a": [1, 2], "b": [3, 4]})
    selected = Table(data).select(["b"])
    assert type(selected) is type(data) and Table(selected).names == ["b"]
