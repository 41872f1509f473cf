"""What costs and an earlier study's labels gain, on made-up data."""

import jax
import numpy as np
import pandas as pd
from scipy import special
from setups import SEED, parser_for, save

import mwptd_jax as mw

MODEL, PROXIES, AUXILIARY = mw.mean("y"), {"y": "guess"}, ["length", "topic"]
METHODS, ROWS, EARLIER_LABELS = ("paper", "efficient"), 5000, 300


def priced(rows: int) -> pd.DataFrame:
    """Errors of one size, and lognormal costs. The best gain is 1.75, for the labelling alone."""
    guess, error, cost = np.random.default_rng(0).normal(size=(3, rows))
    return pd.DataFrame({"y": guess + error, "guess": guess, "minutes": np.exp(1.5 * cost)})


def judged(outcome: str, rows: int, seed: int, is_changed: bool = False) -> pd.DataFrame:
    """A judge that is biased by length and topic, and unsure of long rows.

    A changed judge is unsure of short rows, and has an unrelated bias. A reversed one could be
    learned from.
    """
    random, sign = np.random.default_rng(seed), -1 if is_changed else 1
    guess, length, error = random.normal(size=(3, rows))
    topic = random.integers(0, 12, rows)
    bias = 0.6 * length + 0.8 * np.cos(topic)
    if is_changed:
        bias = 0.6 * (abs(length) - 0.8) - 0.8 * guess + 0.8 * np.sin(2.5 * topic)
    y = guess + bias + 0.5 * np.exp(0.6 * sign * length) * error
    if outcome == "pass":
        y, guess = (
            1.0 * (random.random(rows) < special.expit(3 * (guess + bias))),
            1.0 * (guess > 0),
        )
    return pd.DataFrame(
        {"y": y, "guess": guess, "length": length, "topic": [f"t{k}" for k in topic]}
    )


def main() -> None:
    options, rows = parser_for(__doc__, 2000).parse_args(), []

    def run(
        cell: dict[str, object], table: pd.DataFrame, design: mw.Design, **more: object
    ) -> None:
        shared = {"n": ROWS, "replications": options.replications, "seed": SEED}
        found = mw.simulate(MODEL, table, PROXIES, design=design, **shared, **more).summary()
        wanted = found.loc["y", ["coverage", "rmse", "mean_width", "gain", "failed"]]
        rows.append(cell | {"method": design.method, "budget": design.budget} | dict(wanted))
        print(rows[-1], flush=True)

    for method in METHODS:
        for budget in (300, 1000):  # about 100 and 330 uniform labels
            run(
                {"case": "costs"}, priced(200_000), mw.Design(budget, method=method, cost="minutes")
            )
        for outcome in ("number", "pass"):
            for earlier in ("none", "helpful", "misleading"):
                taught = judged(outcome, EARLIER_LABELS, 1, earlier == "misleading")
                for budget in (40, 100):
                    run(
                        {"case": f"{outcome}, {earlier}"},
                        judged(outcome, 50_000, 0),
                        mw.Design(budget, method=method, auxiliary=AUXILIARY),
                        learn_from=None if earlier == "none" else taught,
                    )
            jax.clear_caches()
    save(rows, options.out / "outside_knowledge.csv")


if __name__ == "__main__":
    main()
