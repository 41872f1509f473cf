"""The default designs on real tables, at the budgets that most studies have."""

from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from setups import Setup, measures, parser_for, save

import mwptd_jax as mw
from mwptd_jax.models import BaseModel

ROWS = 5000  # drawn from the table for each replication


@dataclass(frozen=True)
class Question:
    file: str
    model: BaseModel
    gold: str
    target: str
    auxiliary: str = ""  # names, between spaces
    budgets: tuple[int, ...] = (100, 300, 1000)


FEATURES = " ".join(f"feature_{k}" for k in range(1, 22) if k != 3)
RIVALS = " + ".join(f"m{k}" for k in range(1, 20))
JUDGES = "grade_pred grade_gpt4o grade_llama70b grade_llama8b"
QUESTIONS = {
    "relevance": Question(
        "trec_relevance", mw.mean("relevant"), "relevant", "relevant", f"{JUDGES} query"
    ),
    "politeness": Question(
        "politeness", mw.logit("polite ~ hedge"), "polite", "hedge", f"confidence words {FEATURES}"
    ),
    "arena": Question(
        "arena_2023", mw.logit(f"win ~ 0 + {RIVALS}"), "win", "m1", "win_claude3 win_gpt35", (1000,)
    ),
    "accuracy": Question("cifar10", mw.mean("correct"), "correct", "correct", "label_pred"),
    "histology": Question("wilms", mw.mean("histol"), "histol", "histol", "relaps stage age"),
    "relapse": Question(
        "wilms",
        mw.logit("relaps ~ histol + advanced + age"),
        "histol",
        "histol",
        "stage tumdiam",
        (300, 1000),
    ),
    "diabetes": Question(
        "nhanes_bmi",
        mw.logit("diabetes ~ bmi + age + male"),
        "bmi",
        "bmi",
        "weight_pred height_pred",
        (300, 1000),
    ),
    "obesity": Question("dutch_bmi", mw.mean("obese"), "obese", "obese", "bmi_pred age male"),
    "schools": Question(
        "school_api", mw.ols("api ~ meals + ell + mobility"), "api", "meals", "stype"
    ),
    "useless": Question("amazon_forest", mw.mean("deforested"), "deforested", "deforested"),
}


def read(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path)
    for name in {"query", "label_pred"} & set(table):  # numbers that are categories
        table[name] = table[name].map("c{}".format)
    if "model_a" in table:  # Bradley-Terry terms, from the most frequent competitor down
        for rank, name in enumerate(table.model_a.value_counts().index):
            table[f"m{rank}"] = table.model_a.eq(name).astype(float) - table.model_b.eq(name)
    return table


def main() -> None:
    parser = parser_for(__doc__, 2000)
    parser.add_argument("--data", type=Path, required=True, help="the folder of the tables")
    options, rows = parser.parse_args(), []
    for name, question in QUESTIONS.items():
        table = read(options.data / f"{question.file}.csv")
        setup = Setup(table, question.model, (question.gold,), question.target, n=ROWS)
        for budget in question.budgets:
            for method in ("paper", "efficient"):
                auxiliary = question.auxiliary.split()
                design = mw.Design(budget, target=setup.target, method=method, auxiliary=auxiliary)
                cell = f"field-{name}-{budget}-{method}"
                result = setup.run(design, options.replications, cell, alpha=0.05)
                found = measures(result, setup.target)
                rows.append(
                    {
                        "question": name,
                        "labels": budget,
                        "method": method,
                        "coverage": found["coverage"],
                        "stretch": found["mean_width"] / (3.92 * found["rmse"]),
                        "gain": found["mse_ratio"],
                        "failed": found["failed"],
                        "rmse": found["rmse"],
                        "width": found["mean_width"],
                    }
                )
                jax.clear_caches()
    cells = save(rows, options.out / "field.csv").groupby("method")
    print(cells.coverage.agg(["min", "mean"]))
    print(cells[["stretch", "gain"]].agg(lambda ratios: np.exp(np.log(ratios).mean())))


if __name__ == "__main__":
    main()
