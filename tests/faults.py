"""Faults for a forked process to suffer while it writes a study."""

import itertools
import os
import resource
import signal
import sqlite3


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def die_at_statement(starts, count, after=""):
    """Kill this process as it begins its `count`th SQL statement that opens with `starts`.

    Counting begins at the first statement that opens with `after`, and leaves out a study that
    is only in memory.
    """
    connect, seen, is_counting = sqlite3.connect, itertools.count(1), False

    def trace(sql):
        nonlocal is_counting
        is_counting = is_counting or sql.startswith(after)
        if is_counting and sql.startswith(starts) and next(seen) == count:
            die()

    def traced(database, **options):
        connection = connect(database, **options)
        if database:
            connection.execute("PRAGMA cache_size = 1")  # unfinished changes then reach the file
            connection.set_trace_callback(trace)
        return connection

    sqlite3.connect = traced


def limit_files(size, fatal=False):
    """A write beyond `size` bytes fails as on a full disk or, if `fatal`, kills this process."""
    signal.signal(signal.SIGXFSZ, signal.SIG_DFL if fatal else signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
