"""Run `mwptd` with a fault, once for each job in a JSON list, and print the exit codes.

Each run is a fork of this process, so that JAX is imported once. It is not done inside pytest,
where JAX's threads make forking unsafe.
"""

import json
import multiprocessing
import os
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from faults import die, die_at_statement, limit_files

import mwptd_jax.study.api  # noqa: F401
from mwptd_jax.cli import main


def run(words, fault):
    sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: SIM115
    if fault == "publishing":
        os.link = die
    elif fault == "full disk":
        limit_files(4000)
    else:
        die_at_statement(*fault, after="BEGIN IMMEDIATE")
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
