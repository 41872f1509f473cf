"""Run `mwptd` with a fault, once for each job in a JSON list, and print the exit codes.

Each run is a fork of this process, so that JAX is imported once. It is not done inside pytest,
where JAX's threads make forking unsafe.
"""

import itertools
import json
import multiprocessing
import os
import resource
import signal
import sqlite3
import sys

import mwptd_jax.study.api  # noqa: F401
from mwptd_jax.cli import main


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def die_at_statement(start, count):
    """Counting starts with the transaction that writes."""
    connect, seen, writing = sqlite3.connect, itertools.count(1), []

    def trace(sql):
        writing.extend([True] * (sql == "BEGIN IMMEDIATE"))
        if writing and sql.startswith(start) and next(seen) == count:
            die()

    def traced(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.execute("PRAGMA cache_size = 1")  # unfinished changes then reach the file
        connection.set_trace_callback(trace)
        return connection

    sqlite3.connect = traced


def run(words, fault):
    sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: SIM115
    if fault == "publishing":
        os.link = die
    elif fault == "full disk":
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))
    else:
        die_at_statement(*fault)
    try:
        os._exit(main(words))
    finally:
        os._exit(99)  # an uncaught exception would otherwise give 1, like a reported failure


if __name__ == "__main__":
    codes = []
    for job in json.loads(sys.argv[1]):
        process = multiprocessing.get_context("fork").Process(target=run, args=job)
        process.start()
        process.join()
        codes.append(process.exitcode)
    print(json.dumps(codes))
