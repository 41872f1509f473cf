"""glide-py and ppi-python on the real tables whose question is a mean, beside our two methods.

It needs Python 3.12, `pip install glide-py ppi-python pandas`, and the field.csv of field.py.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from glide.estimators import ASIMeanEstimator
from glide.samplers import ActiveSampler
from ppi_py import ppi_mean_ci

ROWS, BUDGETS = 5000, (100, 300)
Interval = tuple[float, float]


def _spread(chance: pd.Series) -> pd.Series:
    return np.sqrt(chance * (1 - chance))


# Each question's table, its gold column, and the guess at a row's doubt that a user might write.
QUESTIONS: dict[str, tuple[str, str, Callable[[pd.DataFrame], pd.Series]]] = {
    "relevance": (
        "trec_relevance",
        "relevant",
        lambda t: t[["grade_pred", "grade_gpt4o", "grade_llama70b", "grade_llama8b"]].std(axis=1),
    ),
    "accuracy": ("cifar10", "correct", lambda t: _spread(t.correct_pred)),
    "histology": ("wilms", "histol", lambda t: 1.0 + t.histol_pred),
    "obesity": ("dutch_bmi", "obese", lambda t: np.exp(-abs(t.bmi_pred - 30) / 2)),
    "useless": ("amazon_forest", "deforested", lambda t: 1.0 + t.deforested_pred),
}


def by_glide(rows: np.ndarray, budget: int, random: np.random.Generator) -> Interval:
    """One wave of active sampling, with a fifth of the chances spread evenly."""
    gold, proxy, doubt = rows.T
    scores, seed = 0.2 + 0.8 * doubt / doubt.mean(), int(random.integers(2**32))
    chances, drawn = ActiveSampler().sample(scores, budget, seed)
    result = ASIMeanEstimator().estimate(np.where(drawn == 1, gold, np.nan), proxy, chances)
    return result.confidence_interval.lower_bound, result.confidence_interval.upper_bound


def by_ppi(rows: np.ndarray, budget: int, _: np.random.Generator) -> Interval:
    """PPI++ on uniform labels. The rows are in random order."""
    gold, proxy = rows.T[:2]
    lower, upper = ppi_mean_ci(gold[:budget], proxy[:budget], proxy[budget:], alpha=0.05)
    return lower.item(), upper.item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of the tables")
    parser.add_argument("--replications", type=int, default=2000)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    options, found = parser.parse_args(), []
    warnings.simplefilter("ignore")
    for name, (file, gold, doubt) in QUESTIONS.items():
        table = pd.read_csv(options.data / f"{file}.csv")
        columns, truth = np.c_[table[gold], table[f"{gold}_pred"], doubt(table)], table[gold].mean()
        for budget in BUDGETS:
            for method, run in (("glide-py", by_glide), ("ppi-python", by_ppi)):
                random = np.random.default_rng(0)
                draws = (random.choice(columns, ROWS) for _ in range(options.replications))
                lower, upper = np.transpose([run(rows, budget, random) for rows in draws]) - truth
                found.append(
                    {
                        "question": name,
                        "labels": budget,
                        "method": method,
                        "coverage": np.mean((lower <= 0) & (upper >= 0)),
                        "rmse": np.sqrt(np.mean(((lower + upper) / 2) ** 2)),
                        "width": np.mean(upper - lower),
                    }
                )
    ours = pd.read_csv(options.out / "field.csv")[list(found[0])]
    ours = ours[ours.question.isin(QUESTIONS) & ours.labels.isin(BUDGETS)]
    cells = pd.concat([pd.DataFrame(found), ours]).sort_values(
        ["question", "labels"], kind="stable"
    )
    cells.to_csv(options.out / "other_libraries.csv", index=False, float_format="%.5g")
    print(cells.to_string(index=False, float_format="{:.4g}".format))


if __name__ == "__main__":
    main()
