import json
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs fork and resource limits")

BEFORE_AND_AFTER = {
    "create": ("absent", "0 waves, 0 labels"),
    "draw": ("0 waves, 0 labels", "1 waves, 0 labels"),
    "record": ("1 waves, 10 labels", "1 waves, 13 labels"),
    "amend": ("version 1, 0 amendments, 1 labels", "version 2, 1 amendments, 1 labels"),
    "begin": ("absent", "2 of 120, 2 facts, done: False"),
    "stop": ("42 of 120, 2 facts, done: False", "42 of 120, 4 facts, done: True"),
    "extend": ("42 of 120, 4 facts, done: True", "42 of 40, 5 facts, done: False"),
}


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    command = [sys.executable, Path(__file__).with_name("worker.py"), tmp_path_factory.mktemp("s")]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


@pytest.mark.parametrize("step", BEFORE_AND_AFTER)
def test_a_kill_at_any_statement_leaves_the_old_study_or_the_new(report, step):
    before, after = BEFORE_AND_AFTER[step]
    states = report[step]["kills"]
    assert states.count(before) >= 4
    assert states == [before] * states.count(before) + [after] * states.count(after)
    assert states[-1] == after


@pytest.mark.parametrize("step", BEFORE_AND_AFTER)
def test_a_failed_write_changes_nothing_and_can_be_repeated(report, step):
    assert report[step]["error"] == ["StorageError", *BEFORE_AND_AFTER[step]]
    assert report[step]["death"] == ["killed", *BEFORE_AND_AFTER[step]]


def test_two_writers_at_once(report):
    assert report["races"] == {
        "create": ["20000", "20000"],
        "draw": ["False", "True"],
        "disjoint": ["15", "15"],
        "conflict": ["2", "ConflictError"],
        "state": "1 waves, 32 labels",
        "migration": ["None", "None", "version 2, 2 amendments, 1 labels"],
        "begin": ["InputError", "None", "2 of 120, 2 facts, done: False"],
        "stop": ["None", "None", 47],  # 42 labels, a wave, and each of four facts once
        "extend": ["True", "True", "42 of 50, 6 facts, done: False"],
    }


def test_files_and_storage_do_not_import_jax():
    modules = "sys, mwptd_jax.files, mwptd_jax.storage, mwptd_jax.formula_safety"
    code = f"import {modules}; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
