"""Coverage of 95% intervals from 30 to 1,000 labels, with and without `small_sample`."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from setups import Setup, arguments, measures, save

import mwptd_jax as mw

SIZE = 200_000


def setups() -> dict[str, Setup]:
    rng = np.random.default_rng(0)
    x, z, noise, error = rng.normal(size=(4, SIZE))
    skewed, rare = rng.gamma(2, size=SIZE), rng.random(SIZE) < 0.1
    guess = rng.random(SIZE) < np.where(rare, 0.8, 0.05)
    y = x + z + noise * (1 + 0.5 * np.abs(z))
    tables = {
        "mean": (mw.mean("z"), {"z": skewed, "z_pred": 0.5 + skewed + error}),
        "proportion": (mw.mean("z"), {"z": rare, "z_pred": guess}),
        "regression": (mw.ols("y ~ x + z"), {"y": y, "x": x, "z": z, "z_pred": z + 0.5 * error}),
    }
    return {
        name: Setup(pd.DataFrame(columns), model, ("z",), "z", {"z_pred": 3}, n=5000, pilot=0.5)
        for name, (model, columns) in tables.items()
    }


def main() -> None:
    options, rows = arguments(__doc__, 10_000, needs_data=None), []
    warnings.simplefilter("ignore", mw.MwptdWarning)  # failures are counted in the table
    for name, setup in setups().items():
        for labels in (30, 50, 100, 300, 1000):
            row = {"estimand": name, "labels": labels}
            for design in ("uniform", "stratified"):
                for corrected in (False, True):
                    column = f"{design}_{'corrected' if corrected else 'plain'}"
                    result = setup.run(
                        replace(setup, budget=labels).design(design, 2),
                        options.replications,
                        f"small-{name}-{labels}-{column}",
                        alpha=0.05,
                        small_sample=corrected,
                    )
                    found = measures(result, "z")
                    # A study that gave no valid interval counts as a miss.
                    row[column] = found["coverage"] * (1 - found["failed"] / options.replications)
            rows.append(row)
    save(rows, options.out / "small_budgets.csv")


if __name__ == "__main__":
    main()
