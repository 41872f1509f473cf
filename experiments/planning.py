"""Widths forecast from pilots of 250 labels, over the mean widths that simulated studies get."""

from dataclasses import replace

import numpy as np
from setups import SEED, Setup, arguments, measures, paper_setup, save

import mwptd_jax as mw

PILOTS, PILOT_LABELS = 100, 250


def pilot_plan(setup: Setup, design: mw.Design, rng: np.random.Generator) -> mw.Plan:
    data = setup.population.sample(setup.n, replace=True, random_state=rng, ignore_index=True)
    known = data.index < PILOT_LABELS
    data = data.assign(**{name: data[name].astype(float).where(known) for name in setup.gold})
    return mw.plan(
        setup.model,
        data,
        setup.proxies,
        design=design,
        target=setup.target,
        alpha=0.1,
        interval="wald",
    )


def main() -> None:
    options, rows = arguments(__doc__, 200, needs_data=True), []
    for name in ("housing", "forest"):
        setup = paper_setup(name, options.data)
        for kind in ("uniform", "stratified", "knn"):
            rng = np.random.default_rng(SEED)
            plans = [pilot_plan(setup, setup.design(kind), rng) for _ in range(PILOTS)]
            for budget in (500, 1000, 2000):
                design = replace(setup, budget=budget).design(kind)
                result = setup.run(
                    design, options.replications, f"plan-{name}-{kind}-{budget}", interval="wald"
                )
                ratios = np.array([plan.width(budget) for plan in plans])
                ratios /= measures(result, setup.target)["mean_width"]
                rows.append(
                    {
                        "experiment": name,
                        "design": kind,
                        "budget": budget,
                        "mean_ratio": ratios.mean(),
                        "sd_ratio": ratios.std(),
                        "stated_sd": np.mean([plan.uncertainty for plan in plans]),
                        "within_10_percent": np.mean(np.abs(ratios - 1) <= 0.1),
                    }
                )
    save(rows, options.out / "planning.csv")


if __name__ == "__main__":
    main()
