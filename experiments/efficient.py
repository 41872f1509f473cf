"""The efficient method on the paper's five populations, and on others chosen to hurt it."""

import jax
import numpy as np
from hard_populations import POPULATIONS
from setups import NAMES, arguments, measures, paper_setup, save

SHOWN = ("mse_ratio", "ess_ratio", "coverage", "baseline_coverage", "bias_sd", "failed")


def main() -> None:
    options = arguments(__doc__, 2000)
    setups = {
        name: paper_setup(name, options.data) for name in NAMES[: None if options.data else 1]
    }
    setups |= {make.__name__: make(np.random.default_rng(0)) for make in POPULATIONS}
    rows = []
    for name, setup in setups.items():
        result = setup.run(setup.design("efficient"), options.replications, f"efficient-{name}")
        found = measures(result, setup.target)
        rows.append({"population": name, **{key: found[key] for key in SHOWN}})
        jax.clear_caches()
        print(name, "done", flush=True)
    save(rows, options.out / "efficient.csv")


if __name__ == "__main__":
    main()
