"""Time each wave of an efficient study whose rows have text embeddings."""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import mwptd_jax as mw

ROWS, WIDTH, TOPICS = 100_000, 1536, 40


def made_up() -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The cheap columns, and the labels: a judge misses what some topics do to an answer."""
    rng = np.random.default_rng(0)
    topics = rng.standard_normal((ROWS, TOPICS), np.float32)
    embedding = rng.standard_normal((ROWS, WIDTH), np.float32)
    embedding += topics @ (rng.standard_normal((TOPICS, WIDTH), np.float32) / 4)
    quality = rng.normal(size=ROWS)
    correct = quality + topics[:, :5].sum(axis=1) + 0.5 * rng.logistic(size=ROWS) > 0
    return {"judge": 1.0 * (quality > 0), "text": embedding}, 1.0 * correct


def main() -> None:
    data, correct = made_up()
    design = mw.Design(1000, method="efficient", auxiliary="text")
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()

        def lap(what: str) -> None:
            nonlocal start
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            peak /= 1e9 if sys.platform == "darwin" else 1e6
            print(f"{what}: {time.perf_counter() - start:.0f} s, peak {peak:.1f} GB", flush=True)
            start = time.perf_counter()

        path = Path(folder) / "study.mwptd"
        study = mw.Study(mw.mean("correct"), data, {"correct": "judge"}, design=design, path=path)
        lap("start")
        while len(rows := study.next_wave()):
            lap("wave")
            study.record(rows[[]].assign(correct=correct[rows.index]))
        fit = study.fit()
        lap("fit")
    print(fit.summary())


if __name__ == "__main__":
    main()
