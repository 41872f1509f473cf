"""Scenarios for test_processes.py, which runs this file and reads the JSON that it prints.

Each writer is a fork of this process, so that pandas is imported once, and not inside pytest,
where JAX's threads make forking unsafe.
"""

import itertools
import json
import multiprocessing
import os
import resource
import shutil
import signal
import sqlite3
import sys
from contextlib import closing
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd

from mwptd_jax.design import Design
from mwptd_jax.errors import MwptdError
from mwptd_jax.storage import Ledger, Wave
from mwptd_jax.study import StudyLabels
from mwptd_jax.study.scheduling.width import Width
from mwptd_jax.study.settings import Settings
from mwptd_jax.study.setup.known import add_known, check_same_known

FORK = multiprocessing.get_context("fork")
ROWS, DRAWN = 20_000, 40


def create(path):
    table = pd.DataFrame({"x": np.arange(ROWS, dtype=float)})
    return Ledger.create(path, table, gold=["z"], settings={})


def draw(path, first=0):
    wave = Wave(1, np.full(ROWS, 0.5), first + np.arange(DRAWN), DRAWN, DRAWN)
    return Ledger.open(path).add_wave(wave, revision=0)


def record(path, units=range(10, 13), value=1.0):
    return Ledger.open(path).record(pd.DataFrame({"z": value}, index=units)).changed


def amend(path, name="hidden"):
    Ledger.open(path).amend(name, ["x"])


class Book(StudyLabels):
    """Its interval is always narrow enough, and needs no JAX."""

    def _fit_width(self, status):
        return Width(status.complete, status.checksum, [0.5], [0.1], True)


def begin(path, label=1.0):
    design = Design(120, waves=3, stop_at_width=1).spec()
    model = {"family": "mean", "formula": "z ~ 1"}
    settings = asdict(Settings(model, design, {"z": "x"}, ["z"], None, 0, ROWS, [], {}))
    table = pd.DataFrame({"x": np.arange(ROWS, dtype=float)})
    draft = Ledger.create(None, table, gold=["z"], settings=settings)
    add_known(draft, pd.DataFrame({"z": label}, index=[100, 101]), "chosen", {})
    check_same_known(draft.publish(path), draft)


def stop(path):
    Book(Ledger.open(path))._check_width()


def extend(path):
    return Book(Ledger.open(path)).extend(10).budget > 30


def prepare(path, step):
    prepared = path.with_name(f"before-{step.__name__}")
    if prepared.exists():
        shutil.copy(prepared, path)
    elif step in (stop, extend):
        begin(path)
        notes = {"units": DRAWN, "rule": "Uniform()", "warning": None}
        wave, ledger = Wave(1, np.full(ROWS, 0.5), np.arange(DRAWN), 1, 1, notes), Ledger.open(path)
        ledger.add_wave(wave, revision=ledger.status().revision)
        record(path, range(DRAWN))
        if step is extend:
            stop(path)
        shutil.copy(path, prepared)
    elif step is amend:
        shutil.copy(Path(__file__).with_name("version1.mwptd"), path)
    elif step not in (create, begin):
        create(path)
    if step is record:
        draw(path)
        record(path, range(10))


def state(path):
    if not path.exists():
        return "absent"
    snapshot = Ledger.open(path).snapshot()
    if path.name.startswith(("begin", "stop", "extend")):
        status, amended = StudyLabels.open(path).status(), len(snapshot.amendments)
        return f"{status.labelled} of {status.budget}, {amended} facts, done: {status.done}"
    if "amend" in path.name:
        with closing(sqlite3.connect(path)) as connection:
            version = connection.execute("PRAGMA user_version").fetchone()[0]
        amendments = [event for event in Ledger.open(path).history() if event.action == "amendment"]
        return f"version {version}, {len(amendments)} amendments, {len(snapshot.labels)} labels"
    return f"{len(snapshot.waves)} waves, {len(snapshot.labels)} labels"


def together(*jobs):
    """Start the jobs at the same moment, each in a process; return what each returned or raised."""
    barrier, results = FORK.Barrier(len(jobs)), FORK.SimpleQueue()

    def run(job):
        barrier.wait()
        try:
            results.put(str(job()))
        except MwptdError as error:
            results.put(type(error).__name__)

    processes = [FORK.Process(target=run, args=[job]) for job in jobs]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    return sorted("killed" if process.exitcode < 0 else results.get() for process in processes)


def die_at_write(count):
    """SIGKILL this process as it starts its `count`th writing statement."""
    connect, seen = sqlite3.connect, itertools.count(1)

    def trace(sql):
        is_write = sql.startswith(("INSERT INTO parts", "INSERT INTO history", "COMMIT"))
        if is_write and next(seen) == count:
            os.kill(os.getpid(), signal.SIGKILL)

    def traced(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.execute("PRAGMA cache_size = 1")  # unfinished changes then reach the file
        connection.set_trace_callback(trace if arguments[0] else None)  # not a draft in memory
        return connection

    sqlite3.connect = traced


def kills(folder, step):
    """The state after a kill at each statement in turn, until the step gets through."""
    states = []
    for count in itertools.count(1):
        path = folder / f"{step.__name__}{count}"
        prepare(path, step)
        result = together(lambda count=count, path=path: (die_at_write(count), step(path)))
        states.append(state(path))
        if result != ["killed"]:
            return states


def failed_writes(folder, step, fatal):
    """Stop the step at a file size limit, with an error or, if `fatal`, dead in mid-write."""
    path = folder / f"{step.__name__}-limit-{fatal}"
    prepare(path, step)

    def limited():
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL if fatal else signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))  # inside the file's tables
        step(path)

    outcome = [*together(limited), state(path)]
    step(path)
    return [*outcome, state(path)]


def races(folder):
    path, old = folder / "race", folder / "amend-race"
    prepare(old, amend)

    first, second, third = (folder / f"{name}-race" for name in ("begin", "stop", "extend"))
    prepare(second, stop)
    prepare(third, extend)

    def one_by_one(units):
        return sum(record(path, [unit]) for unit in units)

    return {
        "create": together(lambda: create(path).n_rows, lambda: create(path).n_rows),
        "draw": together(lambda: draw(path), lambda: draw(path)),
        "disjoint": together(lambda: one_by_one(range(15)), lambda: one_by_one(range(15, 30))),
        "conflict": together(lambda: record(path, [30, 31], 1), lambda: record(path, [31, 32], 2)),
        "state": state(path),
        "migration": [*together(lambda: amend(old, "a"), lambda: amend(old, "b")), state(old)],
        "begin": [*together(lambda: begin(first), lambda: begin(first, 2.0)), state(first)],
        "stop": [*together(*[lambda: stop(second)] * 2), len(Ledger.open(second).history())],
        "extend": [*together(*[lambda: extend(third)] * 2), state(third)],
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    report = {"races": races(folder)}
    for step in (create, draw, record, amend, begin, stop, extend):
        report[step.__name__] = {
            "kills": kills(folder, step),
            "error": failed_writes(folder, step, fatal=False),
            "death": failed_writes(folder, step, fatal=True),
        }
    print(json.dumps(report))
