"""Coverage through a study's life: exact budgets, earlier labels, an extension and early stops.

Replications run in the compiled step of `simulate`, which a test holds equal to a real `Study`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from field import QUESTIONS, ROWS, Question, read
from setups import SEED, parser_for, save

import mwptd_jax as mw
from mwptd_jax.core import Status, draws
from mwptd_jax.preparation.options import Options
from mwptd_jax.results.replications import DESIGN
from mwptd_jax.results.simultaneous import Looks
from mwptd_jax.results.uncertainty import level_of
from mwptd_jax.sampling import Sample
from mwptd_jax.sampling.wave import RowsOf
from mwptd_jax.simulation.jobs import Setting
from mwptd_jax.simulation.outcomes import Outcome, at_the_stop
from mwptd_jax.simulation.running import join, run_locally

CELLS = {"paper": ("accuracy", "histology", "relapse"), "efficient": ("accuracy", "histology")}
BUDGET, MORE, KNOWN, LOOKS_BUDGET, LOOKS = 300, 150, 150, 600, 10
CAPACITY = 568  # room for the budget with either addition
Choice = tuple[int, bool]  # how many units are picked by hand, and whether by the proxy's error


def pick_by_hand(key: jax.Array, sample: Sample, gold: RowsOf, choice: Choice) -> jax.Array:
    """`count` units: those of the rarer gold value, or those where the proxy errs most."""
    count, by_error = choice
    units = sample.cheap.units
    columns, cheap = gold(jnp.arange(units)).columns, sample.cheap.columns
    values, guesses = (jnp.column_stack([each[n] for n in cheap]) for each in (columns, cheap))
    error, is_gold = jnp.abs(values - guesses).sum(axis=1), (values != guesses).any(axis=0)
    rarity = jnp.abs(values - values.mean(axis=0)) @ is_gold
    score = jnp.where(by_error, error, rarity) + 1e-9 * draws.uniform_numbers(key, units)
    score = jnp.where(sample.cheap.is_present, score, -jnp.inf)
    return score > jnp.sort(score)[units - count - 1]


class Cell:
    """One question and one method."""

    def __init__(self, question: Question, method: str, folder: Path, replications: int) -> None:
        table, gold = read(folder / f"{question.file}.csv"), question.gold
        self.options = {"target": question.target, "auxiliary": question.auxiliary.split()}
        self.options["method"], self.numbers = method, np.arange(replications)
        with jax.enable_x64(True):
            options = Options(proxies={gold: f"{gold}_pred"}, seed=SEED)
            self.setting = Setting.of(question.model, table, options)
            self.problem, self.starts = self.setting.problem, self.setting.starts
        self.target = self.problem.names.index(question.target)
        self.truth = self.starts.gold.params[self.target]

    def run(
        self,
        budgets: Sequence[float],
        exact: bool = False,
        choice: Choice | None = None,
        tails: Sequence[float] = (0.025,),
        **static: object,
    ) -> Outcome:
        design = mw.Design(wave_budgets=budgets, exact=exact, **self.options)
        with jax.enable_x64(True):
            job = self.setting.job(design, ROWS)[0]
        inputs = job.inputs._replace(choice=choice, levels=level_of(np.array(tails)))
        job = job._replace(experiment=replace(job.experiment, **static), inputs=inputs)
        chunks = sorted(run_locally(job, self.numbers, None, 1, False), key=lambda c: c[0][0])
        return join([outcome for _, outcome in chunks])

    def ends(self, outcome: Outcome, level: int = -1) -> np.ndarray:
        ours = jax.tree.map(lambda values: values[:, DESIGN], outcome)
        ends = np.moveaxis(ours.ends[:, level, :, self.target], 1, 0)
        return np.where(ours.status == Status.OK, ends, np.nan)

    def misses(self, outcome: Outcome, level: int = -1) -> np.ndarray:
        lower, upper = self.ends(outcome, level)
        return (self.truth < lower) | (upper < self.truth)

    def row(
        self, scenario: str, outcome: Outcome, misses: np.ndarray | None = None
    ) -> dict[str, object]:
        """A replication whose last fit failed counts as a miss."""
        failed = outcome.status[:, DESIGN] != Status.OK
        errors = outcome.estimate[~failed, DESIGN, self.target] - self.truth
        squares = errors**2
        return {
            "scenario": scenario,
            "coverage": np.mean(~(failed | (self.misses(outcome) if misses is None else misses))),
            "mse": squares.mean(),
            "mse_se": squares.std() / np.sqrt(len(squares)),
            "bias_sd": errors.mean() / errors.std(),
            "labels": outcome.labels[:, DESIGN].mean(),
            "failed": failed.sum(),
        }

    def rows(self) -> Iterator[dict[str, object]]:
        waves = mw.Design(BUDGET).budgets
        shared = {"choose": pick_by_hand, "capacity": CAPACITY}  # so these compile once
        yield self.row("independent", self.run(waves, choice=(0, False), **shared))
        yield self.row("extended", self.run([*waves, MORE], choice=(0, False), **shared))
        for name, by_error in (("picked by gold value", False), ("picked by error", True)):
            yield self.row(name, self.run(waves, choice=(KNOWN, by_error), **shared))
        yield self.row("exact", self.run(waves, exact=True))

        waves = [LOOKS_BUDGET / LOOKS] * LOOKS
        tails = [Looks.after([waves], k + 1).tail(0.05) for k in range(LOOKS)]
        stack = self.run(waves, tails=[*tails, 0.025], looks=LOOKS)
        looks = [jax.tree.map(lambda values, k=k: values[:, k], stack) for k in range(LOOKS)]
        for wave in (3, 6):  # goals that half of the studies have reached by then
            goal = np.nanmedian(np.diff(self.ends(looks[wave - 1]), axis=0))
            stopped = at_the_stop(stack, goal, len(self.problem.names))
            yield self.row(f"stopped near wave {wave}", stopped)
        for name, each in (("sequential", range(LOOKS)), ("ordinary", [-1] * LOOKS)):
            missed = np.any(list(map(self.misses, looks, each)), axis=0)
            yield self.row(f"ten {name} looks", looks[-1], missed)


def main() -> None:
    parser = parser_for(__doc__, 3000)
    parser.add_argument("--data", type=Path, required=True, help="the folder of the tables")
    options, rows = parser.parse_args(), []
    for method, names in CELLS.items():
        for name in names:
            cell = Cell(QUESTIONS[name], method, options.data, options.replications)
            for row in cell.rows():
                rows.append({"question": name, "method": method} | row)
                print(*rows[-1].values(), flush=True)
            jax.clear_caches()
    save(rows, options.out / "study_life.csv")


if __name__ == "__main__":
    main()
