"""Coverage and gain for Cox models, surveys, an instrument, finite populations and Firth's logit.

Each study has 600 labels in four waves, but for Firth's, which has 300.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import jax
import jax.numpy as jnp
import pandas as pd
from jax.scipy import special
from setups import SEED, checkpoint, measures, parser_for, save

import mwptd_jax as mw
from mwptd_jax.models import BaseModel

ROWS, STRATA, PSU_ROWS = 5000, 20, 50
SHOWN = ("coverage", "baseline_coverage", "mse_ratio", "bias_sd", "failed")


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


@dataclass(frozen=True)
class Question:
    model: BaseModel
    source: str | Callable[[jax.Array, int], dict[str, jax.Array]]  # a table's name, or its maker
    gold: str
    target: str
    budget: int = 600
    options: dict[str, object] = field(default_factory=dict)  # further arguments of `simulate`


QUESTIONS = {
    "cox": Question(
        mw.cox("histol + advanced + age", "trel", "relaps"), "wilms", gold="histol", target="histol"
    ),
    "survey": Question(
        mw.logit("y ~ x + z"),
        survey_draw,
        gold="z",
        target="z",
        options={"n": ROWS, "truth": [-1, 0.5, 1], "survey": mw.Survey("weight", "stratum", "psu")},
    ),
    "nhanes": Question(
        mw.logit("diabetes ~ bmi + age + male"),
        "nhanes_bmi",
        gold="bmi",
        target="bmi",
        options={"survey": mw.Survey("survey_weight", "stratum", "psu")},
    ),
    "instrument": Question(
        mw.Model.from_equations(instrumented, {"a": 0.0, "z": 0.0}),
        instrument_draw,
        gold="z",
        target="z",
        options={"n": ROWS, "truth": [0, 1]},
    ),
    "finite": Question(
        mw.mean("bmi"), "dutch_bmi", gold="bmi", target="bmi", options={"population": "finite"}
    ),
    "finite proportion": Question(
        mw.mean("histol"), "wilms", gold="histol", target="histol", options={"population": "finite"}
    ),
    "firth": Question(
        mw.logit("correct ~ C(label_pred)", firth=True),
        "cifar10",
        gold="correct",
        target="C(label_pred)[T.3]",
        budget=300,
        options={"n": ROWS},
    ),
}


def measure(name: str, method: str, folder: Path, replications: int) -> dict[str, object]:
    """The target's figures, and the range of coverage over all parameters."""
    question = QUESTIONS[name]
    source = question.source
    result = mw.simulate(
        question.model,
        pd.read_csv(folder / f"{source}.csv") if isinstance(source, str) else source,
        {question.gold: f"{question.gold}_pred"},
        design=mw.Design(question.budget, target=question.target, method=method),
        replications=replications,
        seed=SEED,
        checkpoint=checkpoint(f"questions-{name}-{method}"),
        **question.options,
    )
    found, coverage = measures(result, question.target), result.summary().coverage
    return {
        "study": name,
        "method": method,
        **{key: found[key] for key in SHOWN},
        "lowest_coverage": coverage.min(),
        "highest_coverage": coverage.max(),
    }


def main() -> None:
    parser = parser_for(__doc__, 2000)
    parser.add_argument("--data", type=Path, required=True, help="the folder of the real tables")
    parser.add_argument("--only", nargs="+", choices=QUESTIONS, help="the studies to run")
    options = parser.parse_args()
    rows = [
        measure(name, method, options.data, options.replications)
        for name in options.only or QUESTIONS
        for method in ("paper", "efficient")
    ]
    save(rows, options.out / "questions.csv")


if __name__ == "__main__":
    main()
