"""Each format gives the table of its clean CSV. `samples/make.R` wrote the samples."""

import bz2
import gzip
import lzma
import shutil
import sys
import zipfile
from decimal import Decimal
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from mwptd_jax import InputError, MwptdWarning
from mwptd_jax.files import formats, read_sheet, read_table, read_verbatim, write_table

SAMPLES = Path(__file__).parent / "samples"
ORDERED = ["base.rds", "tibble.rds", "labelled.rds", "foreign.dta", "haven.dta"]
ORDERED += ["haven.sav", "haven.zsav"]
UNORDERED = ["haven.xpt", "haven.sas7bdat", "gnumeric.xls", "gnumeric.ods"]
ONE_OF_EACH = ["base.rds", "haven.dta", "haven.sav", *UNORDERED]


@pytest.mark.parametrize("name", ORDERED + UNORDERED)
@pytest.mark.parametrize(
    "options",
    [{}, {"id_column": "ID", "columns": ["Grade"], "numeric": ["ok"], "text": ["count"]}],
)
def test_files_of_other_programs_give_the_clean_table(name, options):
    expected = read_table(SAMPLES / "clean.csv", **options)
    if name in ORDERED:
        grade = expected.columns[-2]
        expected[grade] = pd.Categorical(expected[grade], ["low", "medium", "high"])
    pd.testing.assert_frame_equal(read_table(SAMPLES / name, **options), expected, check_exact=True)


@pytest.mark.parametrize("name", ["haven.sav", "gnumeric.xls", "gnumeric.ods"])
def test_a_sheet_may_come_back_in_another_format(name):
    known = [101, 102, 103, 120000000004]
    labels = read_sheet(SAMPLES / name, id_column="id", gold=["ok"], known_ids=known)
    assert labels["ok"].to_dict() == {101: 1, 102: 0, 120000000004: 1}


def test_labellers_see_value_labels():
    assert read_verbatim(SAMPLES / "haven.dta")["ok"].dropna().tolist() == ["Yes", "No", "Yes"]


def test_the_rarer_columns_of_r():
    frame = read_table(SAMPLES / "odd.rds", id_column="big")
    assert frame.index.tolist() == [2**53 + 1, 2, 3]
    assert frame["gears"].cat.categories.tolist() == [5, 3] and frame["size"].cat.ordered
    assert np.stack(frame.pop("pair")).tolist() == [[1, 4], [2, 5], [3, 6]]
    assert frame.astype(object).where(frame.notna(), None).to_dict("list") == {
        "unnamed_1": ["p", "q", "r"],
        "digits": [7, None, 9],
        "gears": [5, 3, None],
        "size": ["a", "b", "a"],
        "at": ["2024-07-01 12:30:00", None, "2024-01-01 00:00:01"],
        "latin": ["é", "ü", "a"],
        "scaled": [-1, 0, 1],
        "judge.score": [0.5, 1, None],
        "tags": ['["é", "b"]', "c", None],
    }
    assert read_table(SAMPLES / "odd.rds", numeric=["gears"])["gears"].dtype == float
    with pytest.raises(InputError, match="does not hold a data frame"):
        read_table(SAMPLES / "list.rds")


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata_text_and_single_precision(tmp_path, version):
    stored = pd.DataFrame({"town": ["Köln", "Oslo"], "x": np.float32([0.1, 123456792])})
    stored.to_stata(tmp_path / "data.dta", write_index=False, version=version)
    read = read_table(tmp_path / "data.dta")
    assert read.to_dict("list") == {"town": ["Köln", "Oslo"], "x": [0.1, 123456792]}


def test_stata_dates_in_any_display_format(tmp_path):
    path, shown = tmp_path / "data.dta", {"day": "%tdnn/dd/YY"}
    pyreadstat.write_dta(pd.DataFrame({"day": [1.0]}), path, variable_format=shown)
    assert read_table(path)["day"].tolist() == ["1960-01-02"]


@pytest.fixture
def labelled(tmp_path):
    def labelled(codes, labels, **options):
        path, frame = tmp_path / "data.dta", pd.DataFrame({"x": codes, "y": 1})
        frame.to_stata(path, write_index=False, value_labels={"x": labels})
        return read_table(path, **options)["x"].dropna().tolist()

    return labelled


def test_scales_labelled_in_part_stay_numbers(labelled):
    assert labelled([1, 2, 4, 5], {1: "Poor", 5: "Good"}) == [1, 2, 4, 5]
    assert labelled([1, 2, 3], {1: "Poor", 2: "2", 3: "Good"}) == [1, 2, 3]
    assert labelled([1, 2], {1: "Poor", 2: "Good"}, numeric=["x"]) == [1, 2]
    assert labelled([1, 2], {1: "10", 2: "5"}, numeric=["x"]) == [10, 5]


@pytest.mark.parametrize("code", [-1, 999])
def test_codes_outside_the_scale_are_pointed_out(labelled, code):
    given = [0, 3, code], {code: "Refused"}
    with pytest.warns(MwptdWarning, match=rf"'x' .* {code} \('Refused'\).* missing option"):
        assert labelled(*given) == [0, 3, code]
    assert labelled(*given, columns=["y"]) == [0, 3, code]
    assert labelled(*given, missing=["Refused"]) == labelled(*given, missing=[str(code)]) == [0, 3]


def test_sas_labels_come_from_the_catalogue(tmp_path, monkeypatch):
    path, catalogue = tmp_path / "data.sas7bdat", tmp_path / "formats.sas7bcat"
    shutil.copy(SAMPLES / "haven.sas7bdat", path)
    catalogue.write_bytes(b"damaged")
    with pytest.raises(InputError, match=r"labels in formats\.sas7bcat"):
        read_table(path)
    # Only SAS writes catalogues, so the library's answers stand in for one.
    values, about = pyreadstat.read_sas7bdat(path, output_format="dict")
    about.variable_to_label = {"ok": "PASSED"}
    labels = SimpleNamespace(value_labels={"PASSED": {0.0: "fail", 1.0: "pass"}})
    monkeypatch.setattr(pyreadstat, "read_sas7bdat", lambda *_, **__: (values, about))
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda _: (None, labels))
    assert read_table(path)["ok"].dropna().tolist() == ["pass", "fail", "pass"]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_missing_code_is_known_by_its_value(tmp_path, suffix):
    path = tmp_path / f"data.{suffix}"
    write_table(pd.DataFrame({"x": [-99.0, 1.5], "ok": ["no", "yes"]}), path)
    frame = read_table(path, columns=["ok"], missing=["-99", "0"])
    assert frame["x"].isna().tolist() == [True, False] and frame["ok"].tolist() == [0, 1]


def test_formula_errors_are_not_read_as_blanks(tmp_path):
    with pytest.raises(InputError, match="'x', row 3: '#DIV/0!'"):
        read_table(SAMPLES / "formulas.xls")
    cell = b'office:value-type="float" office:value="7"><text:p>7'
    error = b'office:value-type="float" office:value="0" calcext:value-type="error"><text:p>#REF!'
    path = tmp_path / "data.ods"
    with zipfile.ZipFile(SAMPLES / "gnumeric.ods") as source, zipfile.ZipFile(path, "w") as copy:
        for name in source.namelist():
            copy.writestr(name, source.read(name).replace(cell, error))
    with pytest.raises(InputError, match="'count', row 4: '#REF!'"):
        read_table(path)


@pytest.mark.parametrize("suffix", ["csv", "tsv", "jsonl"])
@pytest.mark.parametrize(("packing", "module"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_compressed_text(tmp_path, monkeypatch, suffix, packing, module):
    plain, packed = tmp_path / f"data.{suffix}", tmp_path / f"data.{suffix}.{packing}"
    table = pd.concat([read_table(SAMPLES / "clean.csv")] * 50, ignore_index=True)
    write_table(table, plain)
    for content in (plain.read_bytes(), module.compress(plain.read_bytes())):
        packed.write_bytes(content)
        pd.testing.assert_frame_equal(read_table(packed), table)
    monkeypatch.setitem(formats.LIMITS, "bytes", 2000)
    with pytest.raises(InputError, match="limit of 2,000 bytes"):
        read_table(packed)
    packed.write_bytes(content[:60])
    with pytest.raises(InputError, match="cut short"):
        read_table(packed)


def test_a_range_index_in_parquet(tmp_path):
    path = tmp_path / "data.parquet"
    frame = pd.DataFrame({"x": [0.5, 1.5]}, index=pd.RangeIndex(10, 20, 5, name="id"))
    frame.to_parquet(path)
    assert read_table(path, id_column="id")["x"].to_dict() == {10: 0.5, 15: 1.5}
    pd.testing.assert_frame_equal(read_table(path), frame.reset_index())
    assert read_table(path, columns=["x"]).columns.tolist() == ["x"]
    pq.write_table(pa.Table.from_pandas(frame).slice(1), path)
    with pytest.raises(InputError, match="Unknown column 'id'"):
        read_table(path, id_column="id")


@pytest.mark.parametrize("kind", [pa.int64(), pa.decimal128(38, 0), pa.decimal128(38, 9)], ids=str)
@pytest.mark.parametrize("last", [7, None, -99])
def test_long_ids_in_parquet_keep_their_digits_as_in_csv(tmp_path, kind, last):
    ids = [2**53, 2**53 + 1, last]
    typed = [Decimal(i) if i and kind != pa.int64() else i for i in ids]
    pq.write_table(
        pa.table({"user": pa.array(typed, kind), "n": [1, 2, 3]}), tmp_path / "a.parquet"
    )
    (tmp_path / "a.csv").write_text(f"user,n\n{ids[0]},1\n{ids[1]},2\n{last or ''},3\n")
    frame, expected = (read_table(tmp_path / n, missing=["-99"]) for n in ("a.parquet", "a.csv"))
    assert list(map(int, frame["user"][:2])) == ids[:2]
    pd.testing.assert_frame_equal(frame, expected)
    if last:
        assert read_table(tmp_path / "a.parquet", id_column="user").index.tolist() == ids


def test_long_ids_with_a_gap_in_rds_keep_their_digits(tmp_path):
    content, three = gzip.decompress((SAMPLES / "odd.rds").read_bytes()), (3).to_bytes(8)
    before = (2).to_bytes(8)
    path = tmp_path / "gap.rds"
    path.write_bytes(content.replace(before + three, before + (2**63).to_bytes(8), 1))  # R's NA
    assert read_table(path)["big"].dropna().tolist() == ["9007199254740993", "2"]
    with pytest.warns(MwptdWarning, match="too many digits"):
        read_table(path, columns=["big"])


def test_nested_keys_in_parquet(tmp_path):
    pq.write_table(pa.table({"judge": [{"a": {"score": 0.5}}, None]}), tmp_path / "data.parquet")
    frame = read_table(tmp_path / "data.parquet", columns=["judge.a.score"])
    np.testing.assert_array_equal(frame["judge.a.score"], [0.5, np.nan])


@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_damaged_and_oversized_files(tmp_path, monkeypatch, name):
    content = (SAMPLES / name).read_bytes()
    for damaged in (b"", b"id,x\n1,2\n", content[: len(content) // 2], content[:-90]):
        (tmp_path / name).write_bytes(damaged)
        with pytest.raises(InputError, match=name):
            read_table(tmp_path / name)
    monkeypatch.setitem(formats.LIMITS, "rows", 2)
    with pytest.raises(InputError, match="limit of 2 rows"):
        read_table(SAMPLES / name)


@pytest.mark.parametrize(
    ("name", "module", "package"),
    [
        ("base.rds", "rdata.parser", "rdata"),
        ("haven.dta", "pyreadstat", "pyreadstat"),
        ("gnumeric.xls", "xlrd", "xlrd"),
        ("gnumeric.ods", "python_calamine", "python-calamine"),
    ],
)
def test_a_missing_library_is_named(monkeypatch, name, module, package):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"needs {package}. Install the 'files' extra"):
        read_table(SAMPLES / name)


@pytest.mark.parametrize("name", ["data.dta", "data.csv.gz", "data.json"])
def test_formats_that_are_only_read_are_not_written(tmp_path, name):
    with pytest.raises(InputError, match=r"Use a \.csv"):
        write_table(pd.DataFrame({"x": [1]}), tmp_path / name)
