import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier

import pytest

import mwptd_jax as mw
from mwptd_jax.study import StudyLabels

KILLED, FAILED = -9, 1


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork and resource limits")
def test_several_sheets_and_new_files_are_whole_or_absent_after_a_fault(clustered):
    rows = clustered.sheet()
    rows[:21].assign(ok=1).to_csv("a.csv")
    rows[20:40].assign(ok=0).to_csv("b.csv")
    # The 60th insert falls among the second sheet's rows.
    faults = [["INSERT", 60], ["COMMIT", 1], ["BEGIN", 2], "full disk"]
    copies = [shutil.copy("c.mwptd", f"{n}.mwptd") for n in range(len(faults))]
    jobs = [(["record", c, "a.csv", "b.csv"], f) for c, f in zip(copies, faults, strict=True)]
    for words in ("next c.mwptd --split 2 -o w.json", "export c.mwptd -o w.dta"):
        jobs += [(words.split(), "publishing")]
    jobs += [(["next", "c.mwptd", "--split", "2", "-o", "full.json"], "full disk")]
    script = Path(__file__).parents[1] / "cli/faulty_runs.py"
    run = subprocess.run([sys.executable, script, json.dumps(jobs)], capture_output=True)
    assert json.loads(run.stdout) == [KILLED] * 3 + [FAILED] + [KILLED] * 2 + [FAILED]
    assert [StudyLabels.open(copy).status().labelled for copy in copies] == [0, 0, 39, 0]
    assert not [*Path().glob("w*"), *Path().glob("full*.json")]
    assert len(mw.write_sheets(clustered, "full.json", split=2)) == 2


def test_of_two_conflicting_sets_of_sheets_at_once_exactly_one_is_kept(clustered):
    rows, start = clustered.sheet(), Barrier(2)

    def record(answer):
        paths = [f"own{answer}.csv", f"both{answer}.csv"]
        rows[10 * answer :][:10].assign(ok=answer).to_csv(paths[0])
        rows[20:30].assign(ok=answer).to_csv(paths[1])
        study = StudyLabels.open("c.mwptd")
        start.wait()
        try:
            return mw.record_sheets(study, paths).changed
        except mw.InputError:
            return 0

    with ThreadPoolExecutor(2) as pool:
        changed = list(pool.map(record, (0, 1)))
    assert sorted(changed) == [0, 20]
    held = [outcome.label["ok"] for outcome in clustered.ledger.outcomes().values()]
    assert held == [changed.index(20)] * 20
