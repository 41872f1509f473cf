"""Coverage of a classifier's metrics, of Bradley-Terry scores and their ranks, and of margins."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from setups import SEED, parser_for, save

import mwptd_jax as mw

METHODS = ("paper", "efficient")
BATTLES = 10_000  # drawn from the table for each replication
ARENA = mw.bradley_terry("win", "model_a", "model_b", reference="vicuna-13b")
Rows = Iterator[dict[str, object]]


def measured(summary: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "coverage": summary.coverage,
            "stretch": summary.mean_width / (3.92 * summary.rmse),
            "gain": (summary.baseline_rmse / summary.rmse) ** 2,
            "failed": summary.failed,
        }
    ).reset_index()


def metrics(folder: Path, replications: int) -> Rows:
    """The truth's proxy is the classifier's own answer, or another model's verdict."""
    table = pd.read_csv(folder / "trec_relevance.csv").eval("judge = 1 * (grade_gpt4o >= 2)")
    model = mw.classification("relevant", "relevant_pred")
    for proxy in ("relevant_pred", "judge"):
        for method in METHODS:
            design = mw.Design(600, target=["f1", "kappa"], method=method)
            options = {"design": design, "replications": replications, "seed": SEED}
            found = measured(mw.simulate(model, table, {"relevant": proxy}, **options).summary())
            yield from (
                {"proxy": proxy, "method": method} | row for row in found.to_dict("records")
            )
            jax.clear_caches()


def scores(folder: Path, replications: int) -> Rows:
    table = pd.read_csv(folder / "arena_2023.csv")
    for method in METHODS:
        options = {"design": mw.Design(2000, method=method), "n": BATTLES, "seed": SEED}
        result = mw.simulate(
            ARENA, table, {"win": "win_pred"}, replications=replications, **options
        )
        yield from (
            {"method": method} | row for row in measured(result.summary()).to_dict("records")
        )
        jax.clear_caches()


def _summed_errors(replications: pd.DataFrame, truth: pd.Series, centred: bool) -> pd.Series:
    """A replication's squared errors, summed over the scores, less their mean if `centred`."""
    errors = replications.pivot(index="replication", columns="parameter", values="estimate") - truth
    errors["the reference"] = 0.0
    if centred:
        errors = errors.sub(errors.mean(axis=1, skipna=False), axis=0)
    return (errors**2).sum(axis=1, skipna=False)


def leaderboard(folder: Path, replications: int) -> Rows:
    """The gain for the leaderboard as a whole, by what the design aims at."""
    table = pd.read_csv(folder / "arena_2023.csv")
    every_score = list(mw.fit(ARENA, table.drop(columns="win_pred")).params.index)
    for aim, target in (("ranking", None), ("all scores", every_score)):
        for method in METHODS:
            judges = ["win_claude3", "win_gpt35"]
            design = mw.Design(1000, method=method, target=target, auxiliary=judges)
            options = {"design": design, "n": 5000, "replications": replications, "seed": SEED}
            result = mw.simulate(ARENA, table, {"win": "win_pred"}, **options)
            arms = {"ours": result.replications, "uniform": result.baseline}
            errors = pd.DataFrame(
                {k: _summed_errors(v, result.truth, target is None) for k, v in arms.items()}
            ).dropna()
            gain, relative = errors.uniform.mean() / errors.ours.mean(), errors / errors.mean()
            yield {
                "target": aim,
                "method": method,
                "gain": gain,
                "gain_se": gain * (relative.uniform - relative.ours).sem(),
                "least_coverage": result.summary().coverage.min(),
                "coverage": result.summary().coverage.mean(),
                "failed": replications - len(errors),
            }
            jax.clear_caches()


def ranks(folder: Path, replications: int) -> Rows:
    """Whole studies, as a simulation keeps no covariance between the scores.

    In the table "level", each battle's sides are swapped at random while its result stays. All
    scores are then equal, which is the hardest case: any rank interval short of the whole is wrong.
    """
    table, rng = pd.read_csv(folder / "arena_2023.csv"), np.random.default_rng(SEED)
    truth = mw.fit(ARENA, table.drop(columns="win_pred")).ranks()["rank"]
    for case, method in (("level", "uniform"), ("arena", "paper"), ("arena", "efficient")):
        covered, widths = [], []
        for seed in range(replications * (5 if case == "level" else 1)):
            rows = table.sample(BATTLES, replace=True, random_state=rng, ignore_index=True)
            if case == "level":
                sides = ["model_a", "model_b"]
                rows[sides] = rng.permuted(rows[sides].to_numpy(), axis=1)
                rows["win"] = rows.win.where(rows.index < 2000)
                found = mw.fit(ARENA, rows, {"win": "win_pred"}).ranks()
                covered.append((found.upper - found.lower).min() == len(truth) - 1)
            else:
                design = mw.Design(2000, method=method)
                study = mw.Study(ARENA, rows, {"win": "win_pred"}, design=design, seed=seed)
                found = study.run(lambda some, rows=rows: rows.win[some.index]).fit().ranks()
                covered.append(truth.between(found.lower, found.upper).all())
            widths.append((found.upper - found.lower + 1).mean())
        facts = {"replications": len(covered), "coverage": np.mean(covered)}
        yield {"table": case, "method": method, **facts, "mean_ranks": np.mean(widths)}


def margins(_: Path, replications: int) -> Rows:
    """A logit with a gold covariate in an interaction, and 300 uniform labels of 3,000 rows."""
    rng, model = np.random.default_rng(SEED), mw.logit("y ~ x * z + treated")

    def draw(count: int) -> pd.DataFrame:
        x, z, treated = rng.normal(size=count), rng.normal(size=count), rng.integers(0, 2, count)
        odds = -0.5 + 0.6 * x + 0.8 * z + 0.7 * x * z + 0.5 * treated
        columns = {"x": x, "z": z, "treated": treated, "odds": odds}
        columns["z_pred"] = 0.5 + 0.8 * z + 0.5 * rng.normal(size=count)
        return pd.DataFrame(columns | {"y": 1 * (odds + rng.logistic(size=count) > 0)})

    def chance(odds: pd.Series) -> pd.Series:
        return 1 / (1 + np.exp(-odds))

    whole = draw(4_000_000)
    slope, untreated = chance(whole.odds) * chance(-whole.odds), whole.odds - 0.5 * whole.treated
    effects = {"x": slope * (0.6 + 0.7 * whole.z), "z": slope * (0.8 + 0.7 * whole.x)}
    truth = pd.DataFrame(effects | {"treated": chance(untreated + 0.5) - chance(untreated)}).mean()
    tables = []
    for _seed in range(replications):
        rows = draw(3000)
        rows["z"] = rows.z.where(rows.index < 300)
        tables.append(mw.fit(model, rows, {"z": "z_pred"}).margins().tidy())
    for name, found in pd.concat(tables).groupby("parameter", sort=False):
        rmse = np.sqrt(((found.estimate - truth[name]) ** 2).mean())
        yield {
            "parameter": name,
            "truth": truth[name],
            "bias": found.estimate.mean() - truth[name],
            "coverage": ((found.lower <= truth[name]) & (truth[name] <= found.upper)).mean(),
            "stretch": (found.upper - found.lower).mean() / (3.92 * rmse),
        }


def main() -> None:
    parts = {part.__name__: part for part in (metrics, scores, leaderboard, ranks, margins)}
    parser = parser_for(__doc__, 2000)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--data", type=Path, help="the folder of the field tables")
    options = parser.parse_args()
    if options.data is None and options.part != "margins":
        parser.error("--data is needed")
    warnings.simplefilter("ignore", mw.MwptdWarning)
    rows = list(parts[options.part](options.data, options.replications))
    save(rows, options.out / f"evaluation_{options.part}.csv")


if __name__ == "__main__":
    main()
