import json
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform == "win32", reason="needs fork and resource limits"),
]

BEGUN = "version 3: known chosen"  # the amendments, in their order
STOPPED = f"42 of 120, done, {BEGUN} width stopped"
REOPENED = f"{BEGUN} width stopped extension/1 stopped"
BEFORE_AND_AFTER = {
    "create": ("absent", "0 waves, 0 labels"),
    "draw": ("0 waves, 0 labels", "1 waves, 0 labels"),
    "record": ("1 waves, 10 labels", "1 waves, 13 labels"),
    "amend version 1": ("version 1:", "version 2: hidden"),
    "known chosen": ("absent", f"2 of 120, {BEGUN}"),
    "known uniform": ("absent", "2 of 120, version 3: known"),
    "width": (f"42 of 120, {BEGUN}", f"42 of 120, {BEGUN} width"),
    "stop": (f"42 of 120, {BEGUN}", STOPPED),
    "extend stopped": (STOPPED, f"42 of 40, {REOPENED}"),
    "extend running": (f"2 of 120, {BEGUN}", f"2 of 130, {BEGUN} extension/1"),
    "extend version 1": ("version 1:", "version 2: extension/1"),
}
AFTER = {name: after for name, (_, after) in BEFORE_AND_AFTER.items()}
# What the two writers returned or raised, and then the study.
RACES = {
    "create": ["4000", "4000", AFTER["create"]],
    "draw": ["False", "True", AFTER["draw"]],
    "record": ["0", "3", AFTER["record"]],
    "amend version 1": ["None", "None", "version 2: hidden hidden"],
    "known chosen": ["None", "None", AFTER["known chosen"]],
    "known uniform": ["None", "None", AFTER["known uniform"]],
    "width": ["None", "None", AFTER["width"]],
    "stop": ["None", "None", STOPPED],
    "extend stopped": ["None", "None", f"42 of 50, {REOPENED} extension/2"],
    "extend running": ["None", "None", f"2 of 140, {BEGUN} extension/1 extension/2"],
    "extend version 1": ["None", "None", "version 2: extension/1 extension/2"],
    "other rows": ["15", "15", "1 waves, 40 labels"],
    "other labels": ["2", "ConflictError", "1 waves, 12 labels"],
    "other chosen labels": ["InputError", "None", AFTER["known chosen"]],
    "other uniform labels": ["InputError", "None", AFTER["known uniform"]],
    "extend and stop": ["None", "None", AFTER["extend stopped"]],
    "extend and record": ["3", "None", f"5 of 130, {BEGUN} extension/1"],
}


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    command = [sys.executable, Path(__file__).with_name("worker.py"), tmp_path_factory.mktemp("s")]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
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


@pytest.mark.parametrize("race", RACES)
def test_two_writers_at_once(report, race):
    assert report["races"][race] == RACES[race]


def test_files_and_storage_do_not_import_jax():
    modules = "sys, mwptd_jax.files, mwptd_jax.storage, mwptd_jax.formula_safety"
    code = f"import {modules}; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
