"""Run a small simulation study of a hand-written loss, on made-up data."""

import time
from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from typing import TYPE_CHECKING

from ...design import Design
from ...rules import Stratified
from ..output import Reply

if TYPE_CHECKING:
    from jax import Array

EXAMPLES = """\
  mwptd demo
  mwptd demo --replications 2000 --seed 1
"""

POPULATION, ROWS, BUDGET, WAVES, ALPHA = 500_000, 20_000, 2_000, 6, 0.1


def loss(theta: Mapping[str, "Array"], row: Mapping[str, "Array"]) -> "Array":
    return (row["y"] - theta["a"] - theta["b"] * row["x"] - theta["effect"] * row["z"]) ** 2


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("--replications", type=int, default=500, help="default: 500")
    parser.add_argument("--seed", type=int, default=0, help="default: 0")


def run(arguments: Namespace) -> Reply:
    started = time.perf_counter()
    from ...datasets import synthetic_population
    from ...models import Model
    from ...simulation import simulate

    rule = Stratified({"y": 3, "x": 3, "z_pred": 2})
    result = simulate(
        Model(loss, init={"a": 0.0, "b": 0.0, "effect": 0.0}),
        synthetic_population(POPULATION),
        proxies={"z": "z_pred"},
        design=Design(BUDGET, waves=WAVES, target="effect", rule=rule),
        n=ROWS,
        replications=arguments.replications,
        seed=arguments.seed,
        alpha=ALPHA,
    )
    summary, seconds = result.summary(), time.perf_counter() - started
    effect = summary.loc["effect"]
    text = f"""\
A simulation study on the synthetic population of Kluger and Bates (2026)

  loss     (y - a - b * x - effect * z) ** 2, written by hand
  data     {ROWS:,} rows; z is expensive, and z_pred is a cheap guess at it
  design   {BUDGET:,} labels of z in {WAVES} waves, aimed at `effect`

                              adaptive   uniform
  coverage of {1 - ALPHA:.0%} intervals   {effect.coverage:8.3f}  {effect.baseline_coverage:8.3f}
  root mean squared error     {effect.rmse:8.3f}  {effect.baseline_rmse:8.3f}

Gain over uniform labelling: {effect.ess_ratio:.2f} times the effective sample size.
Coverage has a Monte Carlo standard error of {effect.coverage_se:.3f}.
{arguments.replications:,} replications took {seconds:.0f} s, compilation included."""
    facts = {"replications": arguments.replications, "alpha": ALPHA, "seconds": seconds}
    return Reply(text, facts | {"summary": summary.to_dict("index")})
