"""The five experiments of Kluger and Bates (2026), and what all experiments here share."""

import argparse
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

import mwptd_jax as mw
from mwptd_jax.datasets import synthetic_population
from mwptd_jax.models import BaseModel

HERE = Path(__file__).parent
RESULTS = HERE / "results"
NAMES = ("synthetic", "housing", "alphafold", "forest", "quantile")
SEED = 0
COLUMNS = {
    "HousingPrice": ["price", "income", "nightlights", "road_length"],
    "AlphaFold": ["disordered", "ubiquitinated", "acetylated", "both"],
    "Treecover": ["tree_cover", "elevation", "population"],
}


def checkpoint(name: str) -> Path:
    folder = HERE / "checkpoints"
    folder.mkdir(exist_ok=True)
    return folder / f"{name}.sqlite"


@dataclass(frozen=True)
class Setup:
    population: pd.DataFrame
    model: BaseModel
    gold: tuple[str, ...]  # each has the proxy NAME_pred
    target: str
    strata: dict[str, int] = field(default_factory=dict)
    n: int = 10_000
    budget: int = 1000
    pilot: float = 1 / 4

    @property
    def proxies(self) -> dict[str, str]:
        return {name: f"{name}_pred" for name in self.gold}

    def design(self, kind: str, waves: int = 6) -> mw.Design:
        """`kind` is "uniform", "stratified", "knn" or "efficient"."""
        if kind == "uniform":
            return mw.Design(self.budget, 1, rule=mw.Uniform())
        if kind == "efficient":
            return mw.Design(self.budget, waves, self.pilot, self.target, method=kind)
        rule = mw.Knn(20) if kind == "knn" else mw.Stratified(self.strata)
        return mw.Design(self.budget, waves, self.pilot, self.target, rule)

    def run(
        self, design: mw.Design, replications: int, name: str, **options: object
    ) -> mw.SimulationResult:
        """Simulate, resuming from the checkpoint called `name`."""
        options = {"n": self.n, "seed": SEED, "alpha": 0.1} | options
        return mw.simulate(
            self.model,
            self.population,
            self.proxies,
            design=design,
            replications=replications,
            checkpoint=checkpoint(name),
            **options,
        )


def read_authors_file(folder: Path, stem: str) -> pd.DataFrame:
    import rdata

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # rdata has no constructor for R's tibble classes
        (parts,) = rdata.read_rda(folder / f"{stem}.RData").values()
    gold, proxy = (
        pd.DataFrame(parts[part].to_numpy(float), columns=COLUMNS[stem])
        for part in ("GoodDat", "ProxyDat")
    )
    table = gold.join(proxy, rsuffix="_pred")
    return table.assign(cluster=list(parts["ClusterIDs"])) if stem == "Treecover" else table


def paper_setup(name: str, folder: Path) -> Setup:
    if name == "synthetic":
        strata = {"y": 3, "x": 3, "z_pred": 2}
        population = synthetic_population(3_000_000, 0)
        return Setup(population, mw.ols("y ~ x + z"), ("z",), "z", strata, 20_000, 2000)
    if name == "housing":
        return Setup(
            read_authors_file(folder, "HousingPrice"),
            mw.ols("price ~ income + nightlights + road_length"),
            ("nightlights", "road_length"),
            "nightlights",
            {"price": 3, "nightlights_pred": 5},
        )
    if name == "alphafold":
        model = mw.logit("disordered ~ ubiquitinated + acetylated + both")
        strata, table = (
            {"ubiquitinated": 2, "acetylated": 2},
            read_authors_file(folder, "AlphaFold"),
        )
        return Setup(table, model, ("disordered",), "both", strata, 20_000, 5000, 1 / 3)
    table = read_authors_file(folder, "Treecover")
    if name == "quantile":
        model = mw.quantile("tree_cover", 0.75)
        return Setup(table, model, ("tree_cover",), "tree_cover", {"tree_cover_pred": 15})
    return Setup(
        table.assign(forest=table.tree_cover > 10, forest_pred=table.tree_cover_pred > 10),
        mw.logit("forest ~ elevation + population"),
        ("forest", "population"),
        "population",
        {"forest_pred": 2, "population_pred": 6},
    )


def parser_for(description: str | None, replications: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replications", type=int, default=replications)
    parser.add_argument("--out", type=Path, default=RESULTS, help="where tables and figures go")
    return parser


def arguments(
    description: str | None, replications: int, needs_data: bool | None = False
) -> argparse.Namespace:
    """The command line. `needs_data` is None for an experiment that has no use for data."""
    parser = parser_for(description, replications)
    parser.set_defaults(data=None)
    if needs_data is not None:
        folder = "the authors' Processed_Datasets folder"
        parser.add_argument("--data", type=Path, required=needs_data, help=folder)
    options = parser.parse_args()
    for stem in COLUMNS if options.data else ():
        if not (options.data / f"{stem}.RData").is_file():
            parser.error(f"{options.data} has no {stem}.RData; see docs/experiments.md")
    if options.data is None and needs_data is not None:
        print("No --data: the experiments on real data are left out.")
    return options


def measures(result: mw.SimulationResult, target: str) -> dict[str, float]:
    """The target's summary, with its bias in standard deviations and its gain in MSE."""
    row = result.summary().loc[target]
    spread = result.replications.query("parameter == @target").estimate.std()
    return dict(row, bias_sd=row.bias / spread, mse_ratio=(row.baseline_rmse / row.rmse) ** 2)


def save(rows: Sequence[Mapping[str, object]], path: Path) -> pd.DataFrame:
    table = pd.DataFrame(rows)
    path.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(path, index=False, float_format="%.5g")
    print(table.to_string(index=False, float_format="{:.4g}".format))
    return table
