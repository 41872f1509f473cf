import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet
import pyreadstat
import pytest

from mwptd_jax import InputError, MwptdWarning
from mwptd_jax.files import export_table

ROOT = Path(__file__).parents[2]
TEXTS = ["=1+1", "two\nlines", "'-quoted", "東京 " * 3000 + "end", "NA"]
FRAME = pd.DataFrame(
    {
        "the note": TEXTS,
        "class": pd.Categorical(["low", None, "hé", "low", "low"], ["low", "hé", "unused"], True),
        "größe": [0.1 + 0.2, np.nan, 1e300, 5e-324, -1],
        "big": 2**62 + np.arange(5),
        "edge": [2**31 - 1, -(2**31), 0, 1, 2],
        "flag": pd.array([True, None, False, True, True], "boolean"),
        "grade": pd.Categorical([3, 1, None, 3, 1]),
        "empty": None,
        "day": pd.Timestamp("2024-01-31", tz="UTC"),
    },
    index=pd.Index([f"{n:05}" for n in range(1, 6)], name="id"),
)


def test_dta_keeps_every_value_as_another_library_reads_it(tmp_path):
    assert export_table(FRAME, tmp_path / "r.dta") == {"the note": "the_note", "größe": "groe"}
    back, about = pyreadstat.read_dta(tmp_path / "r.dta")
    assert back.id.tolist() == FRAME.index.tolist() and back.the_note.tolist() == TEXTS
    assert about.variable_value_labels == {"class": {1: "low", 2: "hé", 3: "unused"}}
    assert about.column_names_to_labels["groe"] == "größe"
    numbers = {"class": [1, np.nan, 2, 1, 1], "groe": FRAME.größe, "edge": FRAME.edge}
    numbers |= {"flag": [1, np.nan, 0, 1, 1], "grade": [3, 1, np.nan, 3, 1]}
    for name, values in numbers.items():
        np.testing.assert_array_equal(back[name].astype(float), values)
    assert list(map(int, back.big)) == FRAME.big.tolist()
    assert (back["empty"][0], back.day[0]) == ("", "2024-01-31 00:00:00+00:00")
    with pytest.raises(InputError, match="already exists"):
        export_table(FRAME, tmp_path / "r.dta")


def test_dta_says_what_it_cannot_hold(tmp_path):
    with pytest.warns(MwptdWarning, match="no infinity, so 1 of the values of 'x'"):
        export_table(pd.DataFrame({"x": [np.inf, 1]}), tmp_path / "r.dta")
    np.testing.assert_array_equal(pd.read_stata(tmp_path / "r.dta").x, [np.nan, 1])


def test_parquet_keeps_text_categories_and_the_old_names(tmp_path):
    export_table(FRAME, tmp_path / "r.parquet")
    table = pyarrow.parquet.read_table(tmp_path / "r.parquet")
    assert table["id"].to_pylist() == FRAME.index.tolist()
    assert table["the_note"].to_pylist() == TEXTS and table["big"].to_pylist() == FRAME.big.tolist()
    assert table.to_pandas()["class"].array.equals(FRAME["class"].array)
    assert table.field("groe").metadata == {b"label": "größe".encode()}


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R, with haven and survey")
def test_the_manuals_recipes_give_the_text_and_the_authors_estimates_in_r(tmp_path):
    page = (ROOT / "docs/export.md").read_text(encoding="utf-8")
    read_dta, read_csv, survey, debias = re.findall("```r\n(.*?)```", page, re.DOTALL)
    debias = debias.replace("y ~ x + z_pred", "y_pred ~ x + z_pred")  # here y has a proxy too
    record = pd.read_csv(ROOT / "tests/reference/ols_knn.csv")
    record = record.set_axis(pd.Index([f"{n:05}" for n in record.index], name="id"))
    record["note"] = [*TEXTS, "＝é", "'plain", *"x" * (len(record) - 7)]
    show = """
        cat(sprintf("%.17g", c(debiased$estimate, debiased$se)), "\\n")
        for (text in c(record$id[2], record$note[1:7])) cat(charToRaw(enc2utf8(text)), "\\n")
    """
    for suffix in ("dta", "csv"):
        export_table(record, tmp_path / f"record.{suffix}")
    needs = 'if (!all(c("haven", "survey") %in% .packages(TRUE))) quit(status = 77)\n'
    script = needs + "".join(read + survey + debias + show for read in (read_dta, read_csv))
    (tmp_path / "run.R").write_text(script, encoding="utf-8")
    options = {"cwd": tmp_path, "env": os.environ | {"LC_ALL": "C.UTF-8"}, "text": True}
    run = subprocess.run(["Rscript", "run.R"], capture_output=True, **options)
    if run.returncode == 77:
        pytest.skip("needs haven and survey")
    assert run.returncode == 0, run.stderr
    authors = json.loads((ROOT / "tests/reference/ols_knn.json").read_text())["expected"][
        "diagonal"
    ]
    lines = run.stdout.splitlines()
    for (numbers, *texts), line_break in ((lines[:9], "\n"), (lines[9:], " ")):
        expected = [*authors["params"], *authors["bse"]]
        assert list(map(float, numbers.split())) == pytest.approx(expected, rel=1e-7)
        sent = ["00001", *(text.replace("\n", line_break) for text in record.note[:7])]
        assert [bytes.fromhex(text).decode() for text in texts] == sent
