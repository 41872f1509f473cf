"""Find where 95% intervals miss with no warning, and where warnings or widths are needless.

It makes its own questions and needs no data. Stopped at any time, it goes on where it was; delete
the progress file to start again.
"""

import argparse
import json
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing import get_context
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from audit_exact import ExactCell, exact_cells
from audit_questions import Cell, simulated_cells
from audit_simulated import Intervals, Studies
from setups import HERE, RESULTS, save

import mwptd_jax as mw
from mwptd_jax.simulation.running import cores

MOST_MISSES = 0.07
ERRORS = 2  # of Monte Carlo, by which a rate has to exceed that
REPLICATIONS, MOST_REPLICATIONS = 300, 2400  # doubled while a cell may miss too often
OFTEN_WARNED, TOO_WIDE = 0.5, 1.5
Row = dict[str, object]


def measures(
    found: Sequence[Intervals | None], chances: np.ndarray, truth: np.ndarray, names: Sequence[str]
) -> Row:
    """Of the samples that gave intervals. Miss rates are those of the worst quantity."""
    given = np.array([each is not None for each in found])
    if not given.any():
        return {"failed": 1.0}
    estimate, lower, upper, warned = map(np.array, zip(*filter(None, found), strict=True))
    weights, rounding = chances[given] / chances[given].sum(), 1e-12 * np.abs(truth)
    missed = ~((lower <= truth + rounding) & (truth - rounding <= upper))

    def quantile(values: np.ndarray, share: float) -> np.ndarray:
        return np.quantile(values, share, axis=0, weights=weights, method="inverted_cdf")

    silent = weights @ (missed & ~warned)
    with np.errstate(all="ignore"):
        stretch = quantile(upper - lower, 0.5) / (2 * quantile(np.abs(estimate - truth), 0.95))
    return {
        "worst": names[silent.argmax()],
        "silent": silent.max(),
        "missed": (weights @ missed).max(),
        "warned": weights @ warned.any(axis=1),
        "stretch": np.median(stretch),
        "failed": chances[~given].sum() / chances.sum(),
    }


def error(replications: float | pd.Series) -> float | pd.Series:
    """Of a rate of `MOST_MISSES`."""
    return np.sqrt(MOST_MISSES * (1 - MOST_MISSES) / replications)


def simulate(cell: Cell, first: int = REPLICATIONS, most: int = MOST_REPLICATIONS) -> Row:
    studies, found, count = Studies(cell), [], first
    while True:
        found += [studies.intervals(studies.last_fit(k)) for k in range(len(found), count)]
        row = measures(found, np.ones(count), studies.truth, studies.names)
        if 2 * count > most or row.get("silent", 0) <= MOST_MISSES:
            return row | {"replications": count}
        count *= 2


def enumerate_exactly(cell: ExactCell) -> Row:
    found, chances = [], []
    for chance, fit_sample in cell.samples():
        chances.append(chance)
        try:
            fit = fit_sample()
        except mw.FitError:
            found.append(None)
        else:
            place = [fit.layout.names.index(cell.parameter)]
            numbers = fit.params, *fit.conf_int().to_numpy().T, fit._doubted
            found.append(Intervals(*(np.asarray(each)[place] for each in numbers)))
    row = measures(found, np.array(chances), np.array([cell.truth]), [cell.parameter])
    return row | {"replications": np.inf}


def audit(cell: Cell | ExactCell) -> Row:
    with warnings.catch_warnings(action="ignore", category=mw.MwptdWarning):
        if isinstance(cell, ExactCell):
            return {"cell": cell.name, "labels": cell.labels} | enumerate_exactly(cell)
        row = {"cell": cell.name, "labels": cell.labels} | simulate(cell)
    jax.clear_caches()
    return row


def finished_rows(cells: Sequence[Cell | ExactCell], progress: Path, workers: int) -> list[Row]:
    """Each cell's row. `progress` gains a line as each is finished."""
    lines = progress.read_text().splitlines() if progress.exists() else []
    rows = {row["cell"]: row for row in map(json.loads, filter(lambda x: x.endswith("}"), lines))}
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        for done in as_completed(pool.submit(audit, c) for c in cells if c.name not in rows):
            row = rows[done.result()["cell"]] = done.result()
            with progress.open("a") as file:
                file.write(f"\n{json.dumps(row)}")
            print(f"{len(rows)}: {row['cell']}", flush=True)
    return [rows[cell.name] for cell in cells]


def findings(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    most = MOST_MISSES + ERRORS * error(table.replications * (1 - table.failed))
    is_silent, needs_warning = table.silent > most, table.missed > most
    is_warned, is_wide = table.warned > OFTEN_WARNED, table.stretch > TOO_WIDE
    return {
        "miss too often with no warning": table[is_silent],
        "need their warnings": table[needs_warning & ~is_silent],
        "are mostly warned of, but would hold": table[is_warned & (table.missed <= MOST_MISSES)],
        "are wider than they need be": table[is_wide & (table.missed < 0.025) & ~is_warned],
    }


def report(table: pd.DataFrame) -> Iterator[str]:
    def shown(cells: pd.DataFrame) -> str:
        return cells.drop(columns="labels").to_string(index=False, float_format="{:.3g}".format)

    many = (table.labels >= 100).sum()
    for finding, cells in findings(table).items():
        counts = f"{len(cells)} of {len(table)} cells {finding}"
        yield f"\n{counts} ({(cells.labels >= 100).sum()} of the {many} with 100 labels or more)."
        yield from [shown(cells)] if len(cells) else []
    yield f"\nThe most silent misses:\n{shown(table.nlargest(10, 'silent'))}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="audit only the cells whose names have them all")
    parser.add_argument("--workers", type=int, default=cores())
    parser.add_argument("--progress", type=Path, default=HERE / "checkpoints" / "audit.jsonl")
    parser.add_argument("--out", type=Path, default=RESULTS)
    options = parser.parse_args()
    cells = [*simulated_cells(), *exact_cells()]
    cells = [cell for cell in cells if set(options.words) <= set(cell.name.split())]
    if not cells:
        parser.error(f"no cell's name has {' and '.join(options.words)}")
    options.progress.parent.mkdir(exist_ok=True)
    rows = finished_rows(cells, options.progress, options.workers)
    if not options.words:
        save(rows, options.out / "audit.csv")
    print(*report(pd.DataFrame(rows)), sep="\n")


if __name__ == "__main__":
    main()
