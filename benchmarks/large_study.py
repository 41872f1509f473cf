"""Time each wave of a study of 1,000,000 rows and 10,000 labels, through the `mwptd` command.

    python benchmarks/large_study.py

Each step is a new process, so its time includes imports and compilation. Needs Linux or macOS.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

from mwptd_jax.datasets import synthetic_population

WAVES = 4
DESIGNS = {
    "knn": "--rule knn",
    "stratified": "--strata y=3,x=3,z_pred",
    "efficient": "--method efficient",
}
MAXRSS_PER_GB = 1e9 if sys.platform == "darwin" else 1e9 / 1024


def timed(step: str, command: str, folder: Path) -> None:
    started = time.perf_counter()
    words = [sys.executable, "-m", "mwptd_jax", *command.split()]
    process = subprocess.Popen(words, cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"mwptd {command} failed")
    seconds, peak = time.perf_counter() - started, usage.ru_maxrss / MAXRSS_PER_GB
    print(f"{step:<22}{seconds:8.1f}{peak:9.2f}", flush=True)


def run_study(name: str, gold: pd.Series, labels: int, folder: Path) -> None:
    model = "--formula y~x+z --proxy z=z_pred --target z"
    design = f"--budget {labels} --waves {WAVES} {DESIGNS[name]}"
    timed(f"{name} init", f"init {name}.mwptd data.csv --id id {model} {design}", folder)
    for wave in range(1, WAVES + 1):
        sheet = folder / f"{name}{wave}.csv"
        timed(f"{name} next {wave}", f"next {name}.mwptd -o {sheet.name}", folder)
        gold[pd.read_csv(sheet)["id"]].to_csv(sheet)
        timed(f"{name} record {wave}", f"record {name}.mwptd {sheet.name}", folder)
    timed(f"{name} report", f"report {name}.mwptd", folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--labels", type=int, default=10_000)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    arguments = parser.parse_args()
    population = synthetic_population(arguments.rows).rename_axis("id")
    print(f"{'step':<22}{'seconds':>8}{'peak GB':>9}", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        population.drop(columns="z").to_csv(Path(folder, "data.csv"))
        for name in arguments.designs:
            run_study(name, population["z"], arguments.labels, Path(folder))


if __name__ == "__main__":
    main()
