"""Scenarios for test_processes.py, which runs this file and reads the JSON that it prints.

Each writer is a fork of this process, so that pandas is imported once, and not inside pytest,
where JAX's threads make forking unsafe.
"""

import itertools
import json
import multiprocessing
import shutil
import sqlite3
import sys
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))

from faults import die_at_statement, limit_files

from mwptd_jax.design import Design
from mwptd_jax.errors import MwptdError
from mwptd_jax.storage import Ledger, Wave
from mwptd_jax.study import StudyLabels
from mwptd_jax.study.schedule import Width
from mwptd_jax.study.settings import Settings
from mwptd_jax.study.starting import add_known, check_same_known

FORK = multiprocessing.get_context("fork")
TESTS = Path(__file__).parents[1]
ROWS, DRAWN = 4000, 40
TABLE = pd.DataFrame({"x": np.arange(ROWS, dtype=float)})
WRITES = ("INSERT INTO parts", "INSERT INTO history", "COMMIT")


def create(path):
    return Ledger.create(path, TABLE, gold=["z"], settings={}).n_rows


def draw(path):
    notes, ledger = {"units": DRAWN, "rule": "Uniform()", "warning": None}, Ledger.open(path)
    wave = Wave(1, np.full(ROWS, 0.5), np.arange(DRAWN), DRAWN, DRAWN, notes)
    return ledger.add_wave(wave, revision=ledger.status().revision)


def record(path, units=range(10, 13), value=1.0):
    return Ledger.open(path).record(pd.DataFrame({"z": value}, index=units)).changed


def amend(path, name="hidden"):
    Ledger.open(path).amend(name, ["x"])


class FixedWidth(StudyLabels):
    """A study whose interval is always 0.5 wide, so that it needs no JAX."""

    def _fit_width(self, status):
        return Width(status.complete, status.checksum, widths=[0.5], floors=[0.1], reliable=True)


def begin(path, label=1.0, known_as="chosen", goal=1):
    settings = Settings(
        model={"family": "mean", "formula": "z ~ 1"},
        design=Design(120, waves=3, stop_at_width=goal).spec(),
        proxies={"z": "x"},
        expensive=["z"],
        cluster=None,
        seed=0,
        units=ROWS,
        parameters=[],
        probes={},
    )
    draft = Ledger.create(None, TABLE, gold=["z"], settings=settings.document())
    add_known(draft, pd.DataFrame({"z": label}, index=[100, 101]), known_as, {})
    check_same_known(draft.publish(path), draft)


def check_width(path):
    FixedWidth(Ledger.open(path))._check_width()


def extend(path):
    FixedWidth(Ledger.open(path)).extend(10)


def labels_state(path):
    snapshot = Ledger.open(path).snapshot()
    return f"{len(snapshot.waves)} waves, {len(snapshot.labels)} labels"


def amendments_state(path):
    with closing(sqlite3.connect(path)) as connection:
        version = connection.execute("PRAGMA user_version").fetchone()[0]
    events = [event for event in Ledger.open(path).history() if event.action == "amendment"]
    return f"version {version}: {' '.join(name for event in events for name in event.new)}".strip()


def study_state(path):
    status = StudyLabels.open(path).status()
    progress = f"{status.labelled} of {status.budget}{', done' if status.done else ''}"
    return f"{progress}, {amendments_state(path)}"


class Scenario(NamedTuple):
    before: list[Callable]  # each takes the study's path, as the other two do
    write: Callable
    describe: Callable


first_wave = [draw, partial(record, units=range(DRAWN))]
SCENARIOS = {
    "create": Scenario([], create, labels_state),
    "draw": Scenario([create], draw, labels_state),
    "record": Scenario([create, draw, partial(record, units=range(10))], record, labels_state),
    "amend version 1": Scenario(
        [partial(shutil.copy, TESTS / "storage/version1.mwptd")], amend, amendments_state
    ),
    "known chosen": Scenario([], begin, study_state),
    "known uniform": Scenario([], partial(begin, known_as="uniform"), study_state),
    "width": Scenario([partial(begin, goal=0.1), *first_wave], check_width, study_state),
    "stop": Scenario([begin, *first_wave], check_width, study_state),
    "extend stopped": Scenario([begin, *first_wave, check_width], extend, study_state),
    "extend running": Scenario([begin, draw], extend, study_state),
    "extend version 1": Scenario(
        [partial(shutil.copy, TESTS / "study/version1.mwptd")], extend, amendments_state
    ),
}


def prepared(folder, name, trial):
    """The path of a new copy of the study as it is before the scenario's write."""
    original, path = folder / name, folder / f"{name} {trial}"
    if not original.exists():
        for step in SCENARIOS[name].before:
            step(original)
    return Path(shutil.copy(original, path)) if original.exists() else path


def state(name, path):
    if not path.exists():
        return "absent"
    Ledger.open(path).check()
    return SCENARIOS[name].describe(path)


def together(*jobs):
    """Start the jobs at the same moment, each in a process; return what each returned or raised."""
    barrier, results = FORK.Barrier(len(jobs)), FORK.SimpleQueue()

    def run(job):
        barrier.wait()
        try:
            results.put(str(job()))
        except Exception as error:
            results.put(type(error).__name__ if isinstance(error, MwptdError) else repr(error))

    processes = [FORK.Process(target=run, args=[job]) for job in jobs]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    return sorted("killed" if process.exitcode < 0 else results.get() for process in processes)


def with_fault(fault, name, path):
    def job():
        fault()
        SCENARIOS[name].write(path)

    (result,) = together(job)
    return result


def kills(folder, name):
    """The state after a kill at each statement in turn, until the write gets through."""
    states = []
    for count in itertools.count(1):
        path = prepared(folder, name, count)
        result = with_fault(partial(die_at_statement, WRITES, count), name, path)
        states.append(state(name, path))
        if result != "killed":
            return states


def failed_write(folder, name, fatal):
    """Stop the write at a file size limit, with an error or, if `fatal`, dead half way."""
    path = prepared(folder, name, f"limit {fatal}")
    limit = partial(limit_files, 20_000, fatal)  # inside the file's tables
    outcome = [with_fault(limit, name, path), state(name, path)]
    SCENARIOS[name].write(path)
    return [*outcome, state(name, path)]


def races(folder):
    trials = itertools.count()

    def race(name, *rivals):
        path = prepared(folder, name, f"race {next(trials)}")
        jobs = rivals or [SCENARIOS[name].write] * 2
        return [*together(*(partial(job, path) for job in jobs)), state(name, path)]

    def one_by_one(units, path):
        return sum(record(path, [unit]) for unit in units)

    halves = [partial(one_by_one, units) for units in (range(10, 25), range(25, 40))]
    overlapping = [partial(record, units=[30 + n, 31 + n], value=n) for n in (0, 1)]
    uniform = partial(begin, known_as="uniform")
    return {name: race(name) for name in SCENARIOS} | {
        "other rows": race("record", *halves),
        "other labels": race("record", *overlapping),
        "other chosen labels": race("known chosen", begin, partial(begin, label=2.0)),
        "other uniform labels": race("known uniform", uniform, partial(uniform, label=2.0)),
        "extend and stop": race("stop", extend, check_width),
        "extend and record": race("extend running", extend, record),
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    report = {"races": races(folder)}
    for name in SCENARIOS:
        report[name] = {
            "kills": kills(folder, name),
            "error": failed_write(folder, name, fatal=False),
            "death": failed_write(folder, name, fatal=True),
        }
    print(json.dumps(report))
