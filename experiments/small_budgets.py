"""Coverage of 95% intervals from 30 to 300 labels, Wald's and calibrated."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from setups import Setup, arguments, save

import mwptd_jax as mw

SIZE = 200_000


def setups() -> dict[str, Setup]:
    rng = np.random.default_rng(0)
    x, z, noise, error = rng.normal(size=(4, SIZE))
    skewed, rare = rng.gamma(2, size=SIZE), rng.random(SIZE) < 0.1
    guess = rng.random(SIZE) < np.where(rare, 0.8, 0.05)
    y = x + z + noise * (1 + 0.5 * np.abs(z))
    close = rng.random(SIZE) < 0.06
    group, lognormal = 1.0 * (rng.random(SIZE) < 0.05), np.exp(z)
    mean = mw.mean("z")
    tables = {
        "mean": (mean, "z", {"z": skewed, "z_pred": 0.5 + skewed + error}),
        "proportion": (mean, "z", {"z": rare, "z_pred": guess}),
        "rare errors": (mean, "z", {"z": close, "z_pred": close ^ (rng.random(SIZE) < 0.008)}),
        "regression": (mw.ols("y ~ x + z"), "z", {"y": y, "x": x, "z": z, "z_pred": z + error / 2}),
        "small group": (mw.ols("z ~ g"), "g", {"g": group, "z": z, "z_pred": z + 0.7 * error}),
        "heavy tail": (mean, "z", {"z": lognormal, "z_pred": lognormal * np.exp(error / 2)}),
    }
    return {
        name: Setup(pd.DataFrame(columns), model, ("z",), target, {"z_pred": 3}, n=5000, pilot=0.5)
        for name, (model, target, columns) in tables.items()
    }


def main() -> None:
    options, rows = arguments(__doc__, 4000, needs_data=None), []
    warnings.simplefilter("ignore", mw.MwptdWarning)  # failures are counted in the table
    for name, setup in setups().items():
        for labels in (30, 100, 300):
            row = {"estimand": name, "labels": labels}
            design = replace(setup, budget=labels).design("stratified", 2)
            result = setup.run(design, options.replications, f"small-{name}-{labels}", alpha=0.05)
            truth = result.truth[setup.target]
            for arm, frame in (("uniform", result.baseline), ("stratified", result.replications)):
                frame = frame[frame.parameter == setup.target]
                error = frame.estimate - truth
                # A study that gave no valid interval counts as a miss.
                row[f"{arm}_wald"] = np.mean(error.abs() < 1.96 * frame.se)
                row[f"{arm}_calibrated"] = np.mean((frame.lower <= truth) & (truth <= frame.upper))
                width = (frame.upper - frame.lower).mean()
                row[f"{arm}_stretch"] = width / (3.92 * np.sqrt(np.mean(error**2)))
            rows.append(row)
    save(rows, options.out / "small_budgets.csv")


if __name__ == "__main__":
    main()
