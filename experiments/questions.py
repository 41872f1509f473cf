"""Coverage and gain for Cox models, surveys, an instrument, finite populations and Firth's logit.

Each study has 600 labels in four waves, but for Firth's, which has 300.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd
from jax.scipy import special
from setups import HERE, SEED, measures, parser_for, save

import mwptd_jax as mw

ROWS, STRATA, PSU_ROWS = 5000, 20, 50


def survey_draw(key: jax.Array, n: int) -> dict[str, jax.Array]:
    """Rows of a primary unit share part of their noise, and likely cases are oversampled.

    The weights undo that, so the population's logit is exactly -1 + x / 2 + z.
    """
    x, z, error, own, shared = jax.random.normal(key, (5, n))
    psu = jnp.arange(n) // PSU_ROWS
    stratum, own = psu % STRATA, own + 0.5
    x = x + stratum / STRATA + 0.5 * shared[-1 - psu]
    noise = special.logit(special.ndtr(0.3 * shared[psu] + 0.91**0.5 * own))
    columns = {"x": x, "z": z, "z_pred": 0.3 + z + 0.6 * error, "y": -1 + x / 2 + z + noise > 0}
    return columns | {"weight": jnp.exp(-0.5 * own), "stratum": stratum, "psu": psu}


def instrument_draw(key: jax.Array, n: int) -> dict[str, jax.Array]:
    """The treatment is confounded, and its proxy errs with the confounder. Its effect is 1."""
    w, confounder, own, noise, error = jax.random.normal(key, (5, n))
    z = 0.7 * w + confounder + 0.5 * own
    proxy = 0.8 * z + 0.3 * confounder + 0.5 * error * jnp.exp(w / 3)
    return {"w": w, "z": z, "z_pred": proxy, "y": z + confounder + noise}


def instrumented(theta: dict[str, jax.Array], row: dict[str, jax.Array]) -> list[jax.Array]:
    residual = row["y"] - theta["a"] - theta["z"] * row["z"]
    return [residual, residual * row["w"]]


def studies(folder: Path) -> dict[str, Callable[[], dict[str, Any]]]:
    """The arguments of `simulate`, and the design's `target`, `auxiliary` and `budget`."""

    def table(name: str, gold: str) -> dict[str, Any]:
        return {"data": pd.read_csv(folder / f"{name}.csv"), "proxies": {gold: f"{gold}_pred"}}

    made_up = {"proxies": {"z": "z_pred"}, "target": "z", "n": ROWS}
    return {
        "cox": lambda: (
            table("wilms", "histol")
            | {"model": mw.cox("histol + advanced + age", "trel", "relaps"), "target": "histol"}
        ),
        "survey": lambda: (
            made_up
            | {"model": mw.logit("y ~ x + z"), "data": survey_draw, "truth": [-1, 0.5, 1]}
            | {"survey": mw.Survey("weight", "stratum", "psu")}
        ),
        "nhanes": lambda: (
            table("nhanes_bmi", "bmi")
            | {"model": mw.logit("diabetes ~ bmi + age + male"), "target": "bmi"}
            | {"survey": mw.Survey("survey_weight", "stratum", "psu")}
        ),
        "instrument": lambda: (
            made_up
            | {"model": mw.Model.from_equations(instrumented, {"a": 0.0, "z": 0.0})}
            | {"data": instrument_draw, "truth": [0, 1]}
        ),
        "finite": lambda: (
            table("dutch_bmi", "bmi")
            | {"model": mw.mean("bmi"), "target": "bmi", "population": "finite"}
        ),
        "finite proportion": lambda: (
            table("wilms", "histol")
            | {"model": mw.mean("histol"), "target": "histol", "population": "finite"}
        ),
        "firth": lambda: (
            table("cifar10", "correct")
            | {"model": mw.logit("correct ~ C(label_pred)", firth=True), "budget": 300, "n": ROWS}
            | {"target": "C(label_pred)[T.3]"}
        ),
    }


def main() -> None:
    parser = parser_for(__doc__, 2000)
    parser.add_argument("--data", type=Path, required=True, help="the folder of the real tables")
    parser.add_argument("--only", nargs="+", help="the studies to run")
    options, rows = parser.parse_args(), []
    (HERE / "checkpoints").mkdir(exist_ok=True)
    for name, study in studies(options.data).items():
        for method in ("paper", "efficient") if name in (options.only or [name]) else ():
            given = study()
            target = given.pop("target")
            result = mw.simulate(
                given.pop("model"),
                given.pop("data"),
                design=mw.Design(given.pop("budget", 600), target=target, method=method),
                replications=options.replications,
                seed=SEED,
                checkpoint=HERE / "checkpoints" / f"questions-{name}-{method}.sqlite",
                **given,
            )
            found, every = measures(result, target), result.summary().coverage
            kept = ("coverage", "baseline_coverage", "mse_ratio", "bias_sd", "failed")
            rows.append({"study": name, "method": method} | {key: found[key] for key in kept})
            rows[-1] |= {"lowest_coverage": every.min(), "highest_coverage": every.max()}
    save(rows, options.out / "questions.csv")


if __name__ == "__main__":
    main()
