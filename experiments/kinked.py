"""Coverage for kinked losses: the paper's quantile cells, and a hand-written pinball loss."""

from dataclasses import replace

import jax.numpy as jnp
from setups import arguments, measures, paper_setup, save

import mwptd_jax as mw

TERMS = ("income", "nightlights", "road_length")


def pinball(theta, row):
    residual = row["price"] - theta["Intercept"] - sum(theta[name] * row[name] for name in TERMS)
    return jnp.maximum(0.5 * residual, -0.5 * residual)


def main() -> None:
    options = arguments(__doc__, 4000, needs_data=True)
    quantile = paper_setup("quantile", options.data)
    by_hand = mw.Model(pinball, dict.fromkeys(("Intercept", *TERMS), 0.0))
    cells = [("quantile", quantile, d, w) for d in ("stratified", "knn") for w in (2, 6, 26)]
    cells += [
        ("pinball", replace(paper_setup("housing", options.data), model=by_hand), "stratified", 6)
    ]
    rows = []
    for name, setup, design, waves in cells:
        result = setup.run(
            setup.design(design, waves),
            options.replications,
            f"{name}-{design}-{waves}",
            interval="wald",
        )
        found = measures(result, setup.target)
        shown = {key: found[key] for key in ("coverage", "rmse", "ess_ratio", "failed")}
        rows.append({"experiment": name, "design": design, "waves": waves, **shown})
    save(rows, options.out / "kinked.csv")


if __name__ == "__main__":
    main()
