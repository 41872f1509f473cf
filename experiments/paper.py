"""The 27 cells of Kluger and Bates (2026), beside the published figures. Resumes if stopped."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
from setups import HERE, NAMES, arguments, measures, paper_setup, save

from mwptd_jax.results import plots

KEYS = ["experiment", "design", "waves"]
MEASURES = ("rmse", "ess_ratio", "coverage")


def beside_published(rows: list[dict]) -> pd.DataFrame:
    """Each measure with the published one, and their gap in Monte Carlo standard errors."""
    published = pd.read_csv(HERE / "published.csv")
    published["coverage_se"] = np.sqrt(published.eval("coverage * (1 - coverage) / replications"))
    table = pd.DataFrame(rows).merge(published, on=KEYS, suffixes=("", "_paper"))
    for name in MEASURES:
        noise = np.hypot(table[f"{name}_se"], table[f"{name}_se_paper"])
        table[f"{name}_z"] = (table[name] - table[f"{name}_paper"]) / noise
    return table


def draw_comparison(table: pd.DataFrame, path: Path) -> None:
    groups = list(table.groupby("experiment", sort=False))
    labels = ("RMSE / uniform's", "efficiency", "coverage")
    with plots.panels(3 * len(groups), len(groups), (2.7, 2.2)) as (figure, axes):
        for (name, cells), column in zip(groups, axes.reshape(3, -1).T, strict=True):
            for measure, ax, reference in zip(MEASURES, column, (1, 1, 0.9), strict=True):
                for design, part in cells.groupby("design", sort=False):
                    colour, shift = (plots.ORANGE, 0.2) if design == "knn" else (plots.BLUE, -0.2)
                    unit = part.baseline_rmse if measure == "rmse" else 1
                    x, reach = np.arange(3) + shift, 2 * part[f"{measure}_se"] / unit
                    ax.errorbar(
                        x - 0.07, part[measure] / unit, reach, fmt="o", c=colour, label=design
                    )
                    paper = part[f"{measure}_paper"] / unit
                    ax.plot(x + 0.07, paper, "x", c=colour, label=f"{design}, published")
                ax.axhline(reference, color=plots.GREY, linestyle="--")
                ax.set(xticks=range(3), xticklabels=["2", "6", "26"], xlim=(-0.5, 2.5))
            column[0].set(title=name, ylim=(0.65, 1.15))
            column[1].set_ylim(0.95, 2)
            column[2].set(xlabel="waves", ylim=(0.85, 0.94))
        for ax, label in zip(axes[:: len(groups)], labels, strict=True):
            ax.set_ylabel(label)
        figure.legend(
            loc="outside lower center",
            ncols=min(4, len(groups)),
            handles=axes[0].get_legend_handles_labels()[0],
        )
        figure.savefig(path, dpi=110)


def draw_normality(estimates: dict[str, pd.Series], path: Path) -> None:
    with plots.panels(len(estimates), 5, (2.7, 2.5)) as (figure, axes):
        for ax, (title, values) in zip(axes, estimates.items(), strict=True):
            plots.normality(ax, values, title)
            ax.locator_params(axis="x", nbins=4)
        figure.savefig(path, dpi=110)


def main() -> None:
    options, start = arguments(__doc__, 1000), time.perf_counter()
    rows, estimates = [], {}
    for name in NAMES if options.data else NAMES[:1]:
        setup = paper_setup(name, options.data)
        designs = ("stratified",) if name == "alphafold" else ("stratified", "knn")
        for design in designs:
            for waves in (2, 6, 26):
                cell = f"{name}-{design}-{waves}"
                result = setup.run(
                    setup.design(design, waves), options.replications, cell, interval="wald"
                )
                rows.append(
                    dict(zip(KEYS, (name, design, waves), strict=True))
                    | measures(result, setup.target)
                )
                if waves == 6 and design == designs[-1]:
                    chosen = result.replications.query("parameter == @setup.target")
                    estimates[f"{name}, {design}"] = chosen.estimate
                print(f"{cell} done at {time.perf_counter() - start:.0f} s", flush=True)
    table = beside_published(rows)
    shown = [
        *KEYS,
        *(f"{name}{end}" for name in MEASURES for end in ("", "_paper", "_z")),
        "failed",
    ]
    save(table[shown].to_dict("records"), options.out / "paper.csv")
    draw_comparison(table, options.out / "paper.png")
    draw_normality(estimates, options.out / "normality.png")


if __name__ == "__main__":
    main()
