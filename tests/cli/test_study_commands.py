import io
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from made_up_study import CHEAP, FULL, measure

import mwptd_jax as mw
from mwptd_jax.files import read_table, write_table

LOSS = """
def loss(theta, row):
    return (row["y"] - theta["a"] - theta["b"] * row["x"] - theta["z"] * row["z"]) ** 2
"""


def fill(path, gold=FULL[["z"]]):
    sheet = read_table(path, id_column="id")
    write_table(sheet.assign(**gold.loc[sheet.index]), path, overwrite=True)


def test_a_housing_study_by_command_equals_python_and_the_exported_record(mwptd, shared):
    full = pd.read_csv(shared / "data/housing.csv", nrows=10_000).rename_axis("id")
    proxies = {"nightlights": "nightlights_pred", "road_length": "road_length_pred"}
    gold, formula = list(proxies), "price ~ income + nightlights + road_length"
    full.drop(columns=gold).to_csv("homes.csv")
    model = f'--model ols --formula "{formula}" ' + " ".join(
        f"--proxy {name}={proxy}" for name, proxy in proxies.items()
    )
    mwptd(f"init h.mwptd homes.csv --id id {model} --budget 1000 --waves 4 --target nightlights")
    for name in ("1.csv", "2.tsv", "3.jsonl", "4.parquet"):
        mwptd(f"next h.mwptd -o {name}")
        fill(name, full[gold])
        mwptd(f"record h.mwptd {name}")
    assert mwptd("next h.mwptd --json", code=3).json["done"]
    mwptd("export h.mwptd -o record.csv")

    design = mw.Design(1000, waves=4, target="nightlights")
    study = mw.Study(mw.ols(formula), full, proxies, design=design, seed=0)
    expected = study.run(lambda rows: full.loc[rows.index, gold]).fit().to_dict()
    for found in (
        mwptd("report h.mwptd --json").json,
        mwptd(f"fit record.csv {model} --weights weight --json").json,
        mw.fit(study.model, pd.read_csv("record.csv"), proxies, "weight").to_dict(),
    ):
        for part in ("params", "bse"):
            assert found[part] == pytest.approx(expected[part], rel=1e-10)


def test_the_sheet_has_ids_cheap_columns_and_empty_gold(started):
    sheet = pd.read_csv("wave.csv")
    assert list(sheet) == ["id", "y", "x", "z_pred", "z"] and sheet.z.isna().all()
    started("next s.mwptd --hide-proxies --hide y")
    assert pd.read_csv("s-wave1.csv").equals(sheet[["id", "x", "z"]])


def test_a_filled_sheet_and_the_data_are_never_overwritten(started):
    fill("wave.csv")
    for name in ("wave.csv", "data.csv", "s.mwptd"):
        before = Path(name).read_bytes()
        started(f"next s.mwptd -o {name}", code=2)
        started(f"export s.mwptd -o {name}", code=2)
        assert Path(name).read_bytes() == before


def test_pieces_corrections_and_unmeasurable_rows(started):
    assert "no label filled in" in started("record s.mwptd wave.csv").err
    labels = measure(pd.read_csv("wave.csv", index_col="id"))
    labels[:10].to_csv("piece.csv")
    assert started("record s.mwptd piece.csv --json").json["pending"] == len(labels) - 10
    assert started("record s.mwptd piece.csv --json").json["repeated"] == 10
    labels.iloc[0] += 1
    labels[:-1].to_csv("rest.csv")
    refusal = started("record s.mwptd rest.csv", code=2).err
    assert labels.index[0] in refusal and "--correct --reason" in refusal
    started("record s.mwptd rest.csv --correct --reason misread")
    started(f"record s.mwptd --unmeasurable {labels.index[-1]} --reason 'no image'")
    status = started("status s.mwptd --history --json").json
    assert (status["labelled"], status["pending"]) == (len(labels) - 1, 0)
    assert [event["reason"] for event in status["history"]] == ["misread", "no image"]
    report = started("report s.mwptd").out
    assert "INTERIM" in report and "no image" in report
    record = pd.read_csv(io.StringIO(started("export s.mwptd").out), index_col="id")
    assert record.unmeasurable.dropna().to_dict() == {labels.index[-1]: "no image"}
    assert len(started("export s.mwptd --json").json["record"]) == len(CHEAP)


def test_a_sheet_from_a_european_spreadsheet(started):
    labels = measure(pd.read_csv("wave.csv", index_col="id")).round(4)
    table = labels[::-1].rename(columns={"z": " Z "}).to_csv(sep=";", decimal=",")
    Path("back.csv").write_text(f"Wave 1\n\n{table}", encoding="utf-16")
    started("record s.mwptd back.csv")
    assert mw.Study.load("s.mwptd").export().z.dropna().equals(labels.z)


@pytest.mark.parametrize("sheet", ["wave.csv", "wave.xlsx"])
def test_text_that_looks_like_a_formula_stays_text_and_matches(mwptd, sheet):
    CHEAP.rename(index=lambda unit: f"={unit}").assign(note="@SUM(1)").to_csv("odd.csv")
    mwptd("init s.mwptd odd.csv --id id --model mean --formula z --proxy z=z_pred --budget 100")
    rows = mwptd(f"next s.mwptd -o {sheet} --json").json["rows"]
    raw = pd.read_csv(sheet) if sheet.endswith("csv") else pd.read_excel(sheet, engine="openpyxl")
    assert raw.note[0] == ("'@SUM(1)" if sheet.endswith("csv") else "@SUM(1)")
    raw.assign(z=1.5).to_csv("back.csv", index=False)
    assert mwptd("record s.mwptd back.csv --json").json["changed"] == rows


def test_declared_levels_catch_a_slip(mwptd):
    CHEAP.assign(judge=np.where(CHEAP.x > 0, "yes", "no")).to_csv("evals.csv")
    options = "--model mean --formula ok --proxy ok=judge --levels ok=yes,no --budget 100"
    mwptd(f"init s.mwptd evals.csv {options}")
    mwptd("next s.mwptd -o wave.csv")
    sheet = pd.read_csv("wave.csv")
    sheet.assign(ok=11).to_csv("slip.csv", index=False)
    assert "is not one of" in mwptd("record s.mwptd slip.csv", code=2).err
    sheet.assign(ok="TRUE").to_csv("good.csv", index=False)
    assert mwptd("record s.mwptd good.csv --json").json["pending"] == 0


def test_a_custom_loss_is_needed_only_to_draw_and_to_fit(mwptd):
    shutil.copy(Path(__file__).parents[1] / "study/version1.mwptd", "s.mwptd")
    Path("my.py").write_text(LOSS)
    mwptd("next s.mwptd -o wave.csv")
    fill("wave.csv")
    mwptd("record s.mwptd wave.csv")
    assert "--loss FILE.py:NAME" in mwptd("next s.mwptd", code=2).err
    loss = "--loss my.py:loss --init a=0,b=0,z=0"
    assert mwptd(f"next s.mwptd {loss} --json").json["wave"] == 3
    own = mwptd(f"report s.mwptd {loss} --json").json["params"]
    other = mwptd(f"report s.mwptd {loss} --formula 'y ~ x + z' --json").json["params"]
    assert list(own.values()) == pytest.approx(list(other.values()), rel=1e-6)


def test_design_options_reach_the_study(mwptd):
    CHEAP.assign(second=CHEAP.x, hint=1.0, doubt=2.0, pair=np.arange(2000) // 2).to_csv("more.csv")
    mwptd(
        "init s.mwptd more.csv --id id --model quantreg --q 0.9 --formula 'y ~ z' --budget 200 "
        "--proxy z=z_pred --proxy z=second --method efficient --auxiliary hint --prior doubt "
        "--cluster pair --pilot 0.4 --waves 2 --contrast z=1,Intercept=-1 --seed 5"
    )
    study = mw.Study.load("s.mwptd")
    target = {"z": 1, "Intercept": -1}
    assert study.design == mw.Design(
        200, 2, 0.4, target, method="efficient", auxiliary=["hint"], prior="doubt"
    )
    assert (study.model, study.cluster, study.seed) == (mw.quantreg("y ~ z", 0.9), "pair", 5)
    assert study.proxies == {"z": ["z_pred", "second"]}
