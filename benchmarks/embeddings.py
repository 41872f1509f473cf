"""Time each wave of an efficient study whose rows have text embeddings.

Usage: python embeddings.py [LABELS]. With LABELS, it learns from an earlier study of so many.
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import mwptd_jax as mw

ROWS, WIDTH, TOPICS = 100_000, 1536, 40


def made_up(rows: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The cheap columns, and the labels: a judge misses what some topics do to an answer."""
    rng = np.random.default_rng(0)
    topics = rng.standard_normal((rows, TOPICS), np.float32)
    embedding = rng.standard_normal((rows, WIDTH), np.float32)
    embedding += topics @ (rng.standard_normal((TOPICS, WIDTH), np.float32) / 4)
    quality = rng.normal(size=rows)
    correct = quality + topics[:, :5].sum(axis=1) + 0.5 * rng.logistic(size=rows) > 0
    return {"judge": 1.0 * (quality > 0), "text": embedding}, 1.0 * correct


def main() -> None:
    taught = int(sys.argv[1]) if sys.argv[1:] else 0
    columns, correct = made_up(ROWS + taught)
    data = {name: values[:ROWS] for name, values in columns.items()}
    earlier = {name: values[ROWS:] for name, values in (columns | {"correct": correct}).items()}
    design = mw.Design(1000, method="efficient", auxiliary="text")
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()

        def lap(what: str) -> None:
            nonlocal start
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            peak /= 1e9 if sys.platform == "darwin" else 1e6
            print(f"{what}: {time.perf_counter() - start:.0f} s, peak {peak:.1f} GB", flush=True)
            start = time.perf_counter()

        options = {"path": Path(folder) / "study.mwptd", "learn_from": earlier if taught else None}
        study = mw.Study(mw.mean("correct"), data, {"correct": "judge"}, design=design, **options)
        lap("start")
        while len(rows := study.next_wave()):
            lap("wave")
            study.record(rows[[]].assign(correct=correct[rows.index]))
        fit = study.fit()
        lap("fit")
    print(fit.summary())


if __name__ == "__main__":
    main()
