"""Time a Bradley-Terry fit of 200 competitors to 1,000,000 made-up battles.

    python benchmarks/leaderboard.py           # every battle has a vote
    python benchmarks/leaderboard.py 20000     # so many have, and a judge decides them all

The time includes compiling, and the memory includes the data. Needs Linux or macOS.
"""

import argparse
import resource
import sys
import time

import numpy as np
import pandas as pd

import mwptd_jax as mw

COMPETITORS, BATTLES = 200, 1_000_000


def battles(votes: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    names, scores = [f"model {k}" for k in range(COMPETITORS)], rng.normal(0, 0.7, COMPETITORS)
    a = rng.integers(COMPETITORS, size=BATTLES)
    b = (a + rng.integers(1, COMPETITORS, size=BATTLES)) % COMPETITORS
    lead = scores[a] - scores[b] + rng.logistic(size=BATTLES)
    return pd.DataFrame(
        {
            "a": pd.Categorical.from_codes(a, names),
            "b": pd.Categorical.from_codes(b, names),
            "win": np.where(np.arange(BATTLES) < votes, lead > 0, np.nan),
            "judge": lead + rng.normal(0, 0.7, BATTLES) > 0,
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("votes", type=int, nargs="?", default=BATTLES)
    votes = parser.parse_args().votes
    data, proxies = battles(votes), {"win": "judge"} if votes < BATTLES else None
    start = time.process_time()
    fit = mw.fit(mw.bradley_terry("win", "a", "b"), data, proxies)
    fitted = time.process_time()
    fit.ranks()
    ranked = time.process_time()
    units_a_gigabyte = 1e9 if sys.platform == "darwin" else 1e6
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / units_a_gigabyte
    print(
        f"{votes:,} votes, {fit.interval} intervals: fit {fitted - start:.1f} s of CPU, "
        f"ranks {ranked - fitted:.1f} s, peak memory {peak:.2f} GB"
    )


if __name__ == "__main__":
    main()
