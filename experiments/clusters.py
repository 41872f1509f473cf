"""Coverage when the tree cover data's spatial clusters are the sampling unit."""

from dataclasses import replace

from setups import arguments, measures, paper_setup, save


def main() -> None:
    options = arguments(__doc__, 2000, needs_data=True)
    setup = replace(paper_setup("forest", options.data), n=1000, budget=250)
    rows = []
    for design in ("uniform", "knn"):
        name = f"clusters-{design}"
        result = setup.run(
            setup.design(design, 3), options.replications, name, cluster="cluster", interval="wald"
        )
        found = measures(result, setup.target)
        rows.append({"design": design} | {k: found[k] for k in ("coverage", "mse_ratio", "failed")})
    save(rows, options.out / "clusters.csv")


if __name__ == "__main__":
    main()
