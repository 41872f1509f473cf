"""What an earlier study gains on real tables, each split at random into last week and this week."""

from pathlib import Path

import jax
import numpy as np
from field import QUESTIONS, read
from setups import SEED, parser_for, save

import mwptd_jax as mw

NAMES = ("relevance", "politeness", "accuracy", "obesity", "schools")
EARLIER_LABELS, BUDGET, ROWS = 300, 100, 2500


def main() -> None:
    parser = parser_for(__doc__, 1000)
    parser.add_argument("--data", type=Path, required=True, help="the folder of the tables")
    options, rows, random = parser.parse_args(), [], np.random.default_rng(SEED)
    shared = {"n": ROWS, "replications": options.replications, "seed": SEED}
    for name in NAMES:
        question = QUESTIONS[name]
        table = read(options.data / f"{question.file}.csv").sample(frac=1, random_state=random)
        helpful, now, gold = table[:EARLIER_LABELS], table[EARLIER_LABELS:], question.gold
        shuffled = helpful.assign(**{gold: random.permutation(helpful[gold])})
        design = mw.Design(
            BUDGET, target=question.target, method="efficient", auxiliary=question.auxiliary.split()
        )
        for earlier, taught in {"none": None, "helpful": helpful, "shuffled": shuffled}.items():
            found = mw.simulate(
                question.model,
                now,
                {gold: f"{gold}_pred"},
                design=design,
                learn_from=taught,
                **shared,
            ).summary()
            wanted = found.loc[
                question.target, ["coverage", "rmse", "mean_width", "gain", "failed"]
            ]
            rows.append({"question": name, "earlier": earlier} | dict(wanted))
        jax.clear_caches()
    save(rows, options.out / "earlier_tables.csv")


if __name__ == "__main__":
    main()
