"""What the libraries for typed formats would lose, merge or make up."""

import base64
import gzip
import struct
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from mwptd_jax import InputError, MwptdWarning
from mwptd_jax.files import read_table

# R 4.2.2 wrote this from data.frame(id = as.character(c(99999L, 100000L, 200000L)), x = c(1, 2, 3))
ROUND_IDS = (
    "H4sIAAAAAAAAA4vgYmBgYGZgYWJiYGYFMhlYQ0PcdC2AYsJADhMQv4PSjAwsDJxAmj8lNS21qCg1Jb64pCgzLx1NmiUpsTgV"
    "KsYLFmdgEADif0hizAyMbfOBeAEDM68DkjoGqDo+kBr7DxABB6iEAweUAXQskn2seYm5qcVQS5iggkyZKVAWYwW6+uScxGKY"
    "epggV0piSaJeWhHQKDTlnEX55XowK0DuZGoAEv////8LcisAUDcpuz4BAAA="
)
# and this from data.frame(rank = 5:1, x = c(1, 2, 3, 4, 5))
FALLING = (
    "H4sIAAAAAAAAA4vgYmBgYGZgYWJiYGYFMhlYQ0PcdC2AYsJADhMQv4PSjAwsDJxAmi85P7cgMbkkPjOvpDi1EE2WJSmxOBUq"
    "xgsWh9D/QDpBVjmIMIABjN7/gQEGYGpY7aFiDlAJBw4oLYCqF2gdst2seYm5qcVAhgDYAVAHFSXmZUPZjBXoOpJzEothOmCC"
    "XCmJJYl6aUVAw9CUcxbll+vBLAH5iqkBSPz///83yPUA21cqLksBAAA="
)


@pytest.mark.parametrize("version", [114, 117, 118])
@pytest.mark.parametrize("names", [["René", "Ren", "Bogotá"], ["a", "b", "c"]])
def test_an_accent_at_the_end_of_a_text_or_a_label_survives(tmp_path, version, names):
    answers = ["Sí", "No sabe", "Sí"]
    frame = pd.DataFrame({"name": names, "answer": pd.Categorical(answers)})
    frame.to_stata(tmp_path / "d.dta", version=version, write_index=False)
    assert read_table(tmp_path / "d.dta").to_dict("list") == {"name": names, "answer": answers}


@pytest.mark.parametrize(("name", "encoding"), [("Bogotá", "cp1252"), ("Łódź Ł", "utf-8")])
def test_a_transport_file_in_either_encoding(tmp_path, name, encoding):
    path, written = tmp_path / "d.xpt", name.encode(encoding)
    pyreadstat.write_xport(pd.DataFrame({"town": ["#" * len(written)]}), path)
    path.write_bytes(path.read_bytes().replace(b"#" * len(written), written))
    assert read_table(path)["town"].tolist() == [name]


@pytest.mark.parametrize("version", [5, 8])
def test_a_second_table_in_a_transport_file_is_refused(tmp_path, version):
    path = tmp_path / "d.xpt"
    pyreadstat.write_xport(pd.DataFrame({"x": [1.0, 2]}), path, file_format_version=version)
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])  # without the library's header
    with pytest.raises(InputError, match="several tables"):
        read_table(path)


@pytest.mark.parametrize(
    ("kind", "form"), [("sav", "TIME8"), ("sav", "DTIME11"), ("xpt", "TIME8.")]
)
def test_durations_keep_their_days_and_their_sign(tmp_path, kind, form):
    write = pyreadstat.write_sav if kind == "sav" else pyreadstat.write_xport
    waits = pd.DataFrame({"wait": [7200, 93_600, np.nan, -1800.5], "n": 1})
    write(waits, tmp_path / f"d.{kind}", variable_format={"wait": form})
    read = read_table(tmp_path / f"d.{kind}")["wait"].fillna("").tolist()
    assert read == ["02:00:00", "26:00:00", "", "-00:30:00.500000"]


@pytest.mark.parametrize(
    ("codes", "labels", "expected"),
    [
        ([1, 2, 3], ["Newtown", "Oak", "Newtown "], ["Newtown (1)", "Oak", "Newtown (3)"]),
        (["a", "b", "c"], ["Newtown", "Oak", "Newtown"], ["Newtown (a)", "Oak", "Newtown (c)"]),
        ([1, 2, 3], ["Yes", "No", "No"], [1, 0, 0]),
    ],
)
def test_codes_with_one_label_are_not_merged_in_silence(tmp_path, codes, labels, expected):
    path, words = tmp_path / "d.sav", {"x": dict(zip(codes, labels, strict=True))}
    pyreadstat.write_sav(pd.DataFrame({"x": codes, "y": 1}), path, variable_value_labels=words)
    with pytest.warns(MwptdWarning, match="'x' has one label for several codes"):
        assert read_table(path, columns=["x"])["x"].tolist() == expected
    assert read_table(path, columns=["y"])["x"].tolist() == expected


def test_codes_that_are_stored_as_text(tmp_path):
    path, codes = tmp_path / "d.dta", ["401", "250", "428", "V10"]
    frame = pd.DataFrame({"code": codes, "fine": ["250.1", "250.10", "1", "2"]})
    frame.assign(level=pd.Categorical(codes)).to_stata(path, version=118, write_index=False)
    with pytest.warns(MwptdWarning, match=r"'250\.10' was read as the same number as '250\.1'"):
        assert read_table(path)["code"].tolist() == codes
    assert read_table(path, columns=["level"])["level"].tolist() == codes
    assert read_table(path, columns=["code"], text=["code"])["code"].tolist() == codes
    with pytest.raises(InputError, match=r"'V10' .* name the column as text"):
        read_table(path, columns=["code"])  # a stray word must not turn a slope into categories


def test_what_r_stores_in_short_form(tmp_path):
    path, ids = tmp_path / "d.rds", gzip.decompress(base64.b64decode(ROUND_IDS))
    path.write_bytes(base64.b64decode(FALLING))
    assert read_table(path)["rank"].tolist() == [5, 4, 3, 2, 1]
    path.write_bytes(ids)
    assert read_table(path, id_column="id").index.tolist() == [99_999, 100_000, 200_000]
    integers = struct.pack(">5i", 13, 3, 99_999, 100_000, 200_000)
    path.write_bytes(ids.replace(integers, struct.pack(">2i3d", 14, 3, 0.1 + 0.2, 1e5, 123_456)))
    assert read_table(path, text=["id"])["id"].tolist() == ["0.3", "1e+05", "123456"]


def test_a_parquet_page_that_fails_its_checksum_is_refused(tmp_path):
    path, options = tmp_path / "d.parquet", {"compression": "none", "write_statistics": False}
    pq.write_table(pa.table({"x": [1.5, 2.5, 3.5]}), path, write_page_checksum=True, **options)
    path.write_bytes(path.read_bytes().replace(np.float64(2.5).tobytes(), np.float64(5).tobytes()))
    with pytest.raises(InputError, match="CRC"):
        read_table(path)


@pytest.fixture
def with_result(tmp_path):
    """A workbook whose formulas have this saved result, and that says this of its calculation."""

    def with_result(result, calculation):
        book, path = openpyxl.Workbook(), tmp_path / "d.xlsx"
        for row in (["x", "y"], [2, "=A2*2"], [2, "=A3*2"]):
            book.active.append(row)
        book.save(plain := tmp_path / "plain.xlsx")
        with zipfile.ZipFile(plain) as source, zipfile.ZipFile(path, "w") as copy:
            for name in source.namelist():
                content = source.read(name).replace(b'fullCalcOnLoad="1"', calculation)
                for empty in (b"<v />", b"<v/>", b"<v></v>"):
                    content = content.replace(empty, b"<v>%d</v>" % result)
                copy.writestr(name, content)
        return path

    return with_result


@pytest.mark.parametrize("mark", [b'fullCalcOnLoad="1"', b'calcMode="manual" calcOnSave="0"'])
def test_results_that_were_never_calculated_are_not_taken_for_data(with_result, mark):
    with pytest.raises(InputError, match=r"'y' has formulas, as in row 2, .* stand-ins"):
        read_table(with_result(0, mark), columns=["Y"])
    with pytest.warns(MwptdWarning, match="stand-ins"):
        assert read_table(with_result(0, mark), columns=["x"])["x"].tolist() == [2, 2]
    with pytest.warns(MwptdWarning, match="may be out of date"):
        assert read_table(with_result(4, mark))["y"].tolist() == [4, 4]


def test_a_zero_that_a_spreadsheet_calculated_is_data(with_result):
    assert read_table(with_result(0, b""))["y"].tolist() == [0, 0]
