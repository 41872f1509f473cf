import json
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from made_up_study import CHEAP, measure

import mwptd_jax as mw

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform == "win32", reason="needs fork and resource limits"),
]

KILLED, FAILED = -9, 1
AFTER_COMMIT = ["BEGIN", 2]


def run_with_faults(jobs):
    script = Path(__file__).with_name("faulty_runs.py")
    command = [sys.executable, script, json.dumps(jobs)]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def pilot_labels():
    return measure(pd.read_csv("wave.csv", index_col="id"))


def test_next_gives_the_same_rows_after_a_kill_or_a_failed_write(started):
    study = mw.Study.load("s.mwptd")
    faults = [["INSERT INTO draws", 9], ["COMMIT", 1], AFTER_COMMIT, "publishing", "full disk"]
    for n in range(len(faults)):
        mw.Study(study.model, CHEAP, study.proxies, design=study.design, path=f"{n}.mwptd")
    jobs = [(["next", f"{n}.mwptd", "-o", f"{n}.csv"], fault) for n, fault in enumerate(faults)]
    assert run_with_faults(jobs) == [KILLED] * 4 + [FAILED]
    for n, stored in enumerate([0, 0, 1, 1, 0]):
        assert len(mw.Study.load(f"{n}.mwptd").waves) == stored and not Path(f"{n}.csv").exists()
        started(f"next {n}.mwptd -o {n}.csv")
        assert Path(f"{n}.csv").read_bytes() == Path("wave.csv").read_bytes()


def test_record_keeps_acknowledged_labels_through_a_kill_or_a_failed_write(started):
    labels = pilot_labels()
    labels[:10].to_csv("first.csv")
    labels[10:].to_csv("rest.csv")
    started("record s.mwptd first.csv")
    faults = [["INSERT", 1], ["INSERT", 60], ["COMMIT", 1], AFTER_COMMIT, "full disk"]
    copies = [shutil.copy("s.mwptd", f"{n}.mwptd") for n in range(len(faults))]
    jobs = [(["record", copy, "rest.csv"], f) for copy, f in zip(copies, faults, strict=True)]
    assert run_with_faults(jobs) == [KILLED] * 4 + [FAILED]
    for copy, kept in zip(copies, [10, 10, 10, len(labels), 10], strict=True):
        assert mw.Study.load(copy).export().z.dropna().equals(labels.z[:kept])
        assert started(f"record {copy} rest.csv --json").json["pending"] == 0


def test_record_commands_at_once_keep_exactly_what_they_acknowledge(started):
    labels = pilot_labels()
    sheets = [labels[:30], labels[30:], labels[30:] + 1]
    processes = []
    for n, sheet in enumerate(sheets):
        sheet.to_csv(f"{n}.csv")
        command = [sys.executable, "-m", "mwptd_jax", "record", "s.mwptd", f"{n}.csv"]
        processes.append(subprocess.Popen(command, stdout=subprocess.DEVNULL))
    codes = [process.wait() for process in processes]
    assert codes in ([0, 0, 2], [0, 2, 0])
    accepted = pd.concat([sheet for sheet, code in zip(sheets, codes, strict=True) if code == 0])
    assert mw.Study.load("s.mwptd").export().z.dropna().equals(accepted.z)
