"""A made-up cohort and survey. `tests/reference/outside.R` gives R's values for it."""

from pathlib import Path

import numpy as np
import pandas as pd

import mwptd_jax as mw


def cohort(rows=400):
    rng = np.random.default_rng(12)
    x, z, noise, w = rng.normal(size=(4, rows))
    group, centre = rng.choice(list("abc"), rows, p=[0.5, 0.4, 0.1]), rng.integers(0, 4, rows)
    failure = rng.exponential(np.exp(-0.5 * x + 0.7 * z - 0.3 * centre))
    censoring, psu = rng.exponential(2, rows), rng.integers(0, 3, rows)
    shared = rng.normal(size=(4, 3))[centre, psu]
    table = pd.DataFrame({"x": x, "z": z, "z_pred": z + noise / 2, "group": group})
    table = table.assign(
        centre=centre,
        psu=psu,
        time=np.ceil(8 * np.minimum(failure, censoring)),  # with many ties
        event=1 * (failure < censoring),
        y=1 + x + z + shared + rng.normal(size=rows),
        case=1 * (x - z + shared / 2 + rng.logistic(size=rows) > 0.5),
        survey_weight=np.round(100 * np.exp(w / 2 + z / 4)),
        chosen=rng.random(rows) < np.array([0.15, 0.3, 0.5, 0.8])[centre],
    )
    return table.assign(entry=np.floor(table.time * rng.random(rows) ** 2))


def periods(table):
    """Start-stop rows: each person's follow-up is cut at time 4, when `z` changes."""
    table = table.assign(person=table.index)
    early = table[table.entry < 4].eval("event = event * (time <= 4)")
    late = table[table.time > 4].eval("z = z + x / 2")
    parts = early.assign(time=early.time.clip(upper=4)), late.assign(entry=late.entry.clip(4))
    return pd.concat(parts, keys=[0, 1], names=["late"]).reset_index("late").reset_index(drop=True)


def jackknifed(table):
    """The table with a replicate for each primary unit, which drops it; and their survey."""
    replicates = {
        f"r{centre}{psu}": table.survey_weight
        * np.where(table.centre == centre, 1.5 * (table.psu != psu), 1)
        for centre in range(4)
        for psu in range(3)
    }
    survey = mw.Survey("survey_weight", replicates=list(replicates), scale=2 / 3)
    return table.assign(**replicates), survey


def assert_equals_r(fit, name, errors=True):
    """Terms are compared in their order, as R names levels in its own way."""
    expected = pd.read_csv(Path(__file__).parent / "reference/outside.csv").query("fit == @name")
    np.testing.assert_allclose(fit.params, expected.estimate, 1e-7)
    if errors:
        np.testing.assert_allclose(fit.bse, expected.se, 1e-6)
    return expected


if __name__ == "__main__":
    print(cohort().to_csv(index=False))
