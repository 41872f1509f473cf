"""Time and peak memory of one AUC fit in a new process, compiling included."""

import argparse
import resource
import time

import numpy as np
import pandas as pd

import mwptd_jax as mw


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=200_000)
    parser.add_argument("--labels", type=int, default=1000)
    parser.add_argument("--control", choices=("proxy", "learned"))
    options, rng = parser.parse_args(), np.random.default_rng(0)
    truth = rng.random(options.rows) < 0.3
    table = pd.DataFrame({"score": np.round(truth + rng.normal(size=options.rows), 2)})
    table["judge"] = 1.0 * (truth ^ (rng.random(options.rows) < 0.1))
    table["truth"] = np.where(table.index < options.labels, truth, np.nan)
    start = time.perf_counter()
    fit = mw.fit(mw.auc("truth", "score"), table, {"truth": "judge"}, control=options.control)
    print(fit.conf_int())
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{time.perf_counter() - start:.1f} s, {megabytes:.0f} MB")


if __name__ == "__main__":
    main()
