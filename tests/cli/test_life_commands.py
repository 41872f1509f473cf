import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from cli.conftest import INIT
from made_up_study import FULL, measure

import mwptd_jax as mw


def label_a_wave(mwptd):
    sheet = mwptd("next s.mwptd --json").json["sheet"]
    labels = measure(pd.read_csv(sheet, index_col="id"))
    labels.to_csv(sheet)
    return len(labels), mwptd(f"record s.mwptd {sheet} --json").json["done"]


def test_known_labels_a_stop_and_an_extension(mwptd):
    FULL.z[:30].to_csv("earlier.csv")
    init = f"{INIT} --exact --known earlier.csv --stop-at-width 100"
    assert "30 rows were known before" in mwptd(init).out
    assert label_a_wave(mwptd) == (80, True)
    assert "reached its goal of a width of 100" in mwptd("record s.mwptd s-wave1.csv").out
    assert "reached its goal" in mwptd("next s.mwptd", code=3).out
    code = "import sys, mwptd_jax.cli as c; c.main(['status', 's.mwptd'])"
    code += "; assert 'jax' not in sys.modules"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    lower, upper = mwptd("report s.mwptd --json").json["conf_int"]["z"]
    assert f"width is {upper - lower:.3g}" in printed.decode() and b"stopped" in printed
    mwptd("extend s.mwptd --budget 41 --waves 2")
    assert mwptd(f"{init} --json").json["extensions"] == [41]
    assert [label_a_wave(mwptd) for _ in range(2)] == [(21, False), (20, True)]
    assert "extension/1" in mwptd("status s.mwptd --history").out


def test_the_data_file_can_hold_the_known_labels_and_status_only_reads(mwptd):
    FULL.assign(z=FULL.z[::25]).to_csv("data.csv", index=False)
    mwptd(f"{INIT.replace('--id id', '')} --known data.csv --known-as uniform")
    before = Path("s.mwptd").read_bytes()
    assert "status s.mwptd --width" in mwptd("status s.mwptd").out
    status = mwptd("status s.mwptd --width --json").json
    lower, upper = mw.Study.load("s.mwptd").fit().conf_int().loc["z"]
    assert (status["known"], status["width"]) == (80, pytest.approx(upper - lower))
    assert Path("s.mwptd").read_bytes() == before


def test_report_gives_sequential_intervals_and_the_worst_case(mwptd):
    mwptd("init s.mwptd data.csv --id id --model mean --formula z --proxy z=z_pred --budget 400")
    mwptd("next s.mwptd -o wave.csv")
    labels = measure(pd.read_csv("wave.csv", index_col="id"))
    labels[1:].to_csv("wave.csv")
    mwptd("record s.mwptd wave.csv")
    mwptd(f"record s.mwptd --unmeasurable {labels.index[0]} --reason lost")
    assert "--outcome-range" in mwptd("report s.mwptd").out
    found = mwptd("report s.mwptd --sequential --outcome-range=-9,9 --html page.html --json").json
    fit = mw.Study.load("s.mwptd").fit(outcome_range=(-9, 9))
    assert found["sequential_conf_int"]["z"] == fit.conf_int(sequential=True).loc["z"].tolist()
    assert found["worst_case"] == fit.worst_case.to_dict("index")
    page, before = Path("page.html").read_text("utf-8"), Path("s.mwptd").read_bytes()
    assert "95% sequential interval" in page and "Worst case" in page
    assert "is not a report" in mwptd("report s.mwptd --html s.mwptd", code=2).err
    assert Path("s.mwptd").read_bytes() == before


def test_a_released_study_can_be_extended(mwptd):
    shutil.copy(Path(__file__).with_name("version1.mwptd"), "old.mwptd")
    before = mwptd("status old.mwptd --json").json
    after = mwptd("extend old.mwptd --budget 10 --json").json
    assert after["budget"] == before["budget"] + 10 and after["waves"] == before["waves"]
    assert Path("old.mwptd").read_bytes()[60:64] == (2).to_bytes(4)  # which release 1 refuses
