"""Time the commands of whole studies. Needs Linux or macOS.

Each command is a new process, so its time includes imports and compiling.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import pandas as pd

from mwptd_jax.datasets import synthetic_population

WAVES = 3
COMMANDS = ("init", "next", "record", "report")
DESIGNS = ("--method paper", "--method efficient", "--rule knn")
MAXRSS_PER_GB = 1e9 if sys.platform == "darwin" else 1e9 / 1024


def measured(words: list[str], folder: Path) -> tuple[float, float]:
    """Seconds and peak gigabytes."""
    started, env = time.perf_counter(), os.environ | {"MWPTD_CACHE": str(folder / "cache")}
    process = subprocess.Popen(
        [sys.executable, *words], cwd=folder, env=env, stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"{' '.join(words)} failed")
    return time.perf_counter() - started, usage.ru_maxrss / MAXRSS_PER_GB


def run_study(design: str, rows: int, labels: int, seed: int, folder: Path) -> str:
    """The slowest run of each command and the peak memory, as a table's cells."""
    population, taken = synthetic_population(rows, seed).rename_axis("id"), defaultdict(list)
    population.drop(columns="z").to_csv(folder / "data.csv")

    def mwptd(command: str, words: str = "") -> None:
        line = f"-m mwptd_jax {command} {seed}.mwptd {words}"
        taken[command].append(measured(line.split(), folder))

    model = "--formula y~x+z --proxy z=z_pred --target z"
    mwptd("init", f"data.csv --id id {model} --budget {labels} --waves {WAVES} {design}")
    for wave in range(WAVES):
        sheet = folder / f"{seed}-{wave}.csv"
        mwptd("next", f"-o {sheet.name}")
        population.z[pd.read_csv(sheet)["id"]].to_csv(sheet)
        mwptd("record", sheet.name)
    mwptd("report")
    peak = max(gigabytes for runs in taken.values() for _, gigabytes in runs)
    return " | ".join([*(f"{max(taken[name])[0]:.1f} s" for name in COMMANDS), f"{peak:.2f} GB"])


def main(rows: int, labels: int, repeats: int) -> None:
    """Each design `repeats` times on new data, beginning with an empty cache."""
    imports = min(measured(["-c", "import jax, pandas"], Path.cwd())[0] for _ in range(5))
    print(f"Importing JAX and pandas takes {imports:.1f} s.\n")
    print(f"| Design | Study | {' | '.join(COMMANDS)} | Peak memory |", "|---" * 7 + "|", sep="\n")
    for design in DESIGNS:
        with tempfile.TemporaryDirectory() as folder:
            for seed in range(repeats):
                cells = run_study(design, rows, labels, seed, Path(folder))
                print(f"| `{design}` | {seed + 1} | {cells} |", flush=True)
