"""Put deliberate errors into a copy of the package, and see a property fail for each."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
TESTS_FAILED = 1  # pytest's exit code; others mean that the test did not run


class Mutation(NamedTuple):
    error: str
    file: str
    right: str
    wrong: str
    test: str
    case: str = ""


ANY_DESIGN = "test_any_design_is_unbiased_with_the_variance_that_it_reports"
ANY_RULE = "test_every_kind_of_rule_is_symmetric_and_keeps_budget_overlap_and_unbiased_weights"
FORMULAS = "test_the_estimate_and_its_variance_are_the_papers_formulas"
MUTATIONS = [
    Mutation(
        "A weight ignores the earlier waves that passed its row over",
        "core/weights.py",
        "share / (probability * survival)",
        "share / probability",
        ANY_RULE,
        "uniform",
    ),
    Mutation(
        "The waves' shares are not scaled to sum to one",
        "sampling/record.py",
        "self.raw_weights / self.share",
        "self.raw_weights",
        "test_weighted_values_are_unbiased",
    ),
    Mutation(
        "The efficient method's weight is the odds against being drawn",
        "core/weights.py",
        "return 1 / (1 - survival)",
        "return survival / (1 - survival)",
        ANY_DESIGN,
        "efficient",
    ),
    Mutation(
        "Clipped probabilities are not brought back to the budget",
        "sampling/wave.py",
        "anchor + slope * (clipped - anchor)",
        "clipped",
        "test_budget_and_overlap_bounds_hold",
    ),
    Mutation(
        "A diagonal Ω is a tenth too small",
        "core/covariance.py",
        "slopes = ratio(jnp.diag(cross), jnp.diag(spread))",
        "slopes = 0.9 * ratio(jnp.diag(cross), jnp.diag(spread))",
        FORMULAS,
    ),
    Mutation(
        "A full Ω is made from the transpose of C",
        "core/covariance.py",
        "return cross @ inverse(",
        "return cross.T @ inverse(",
        "test_full_tuning_is_no_worse_than_any_matrix_near_it",
    ),
    Mutation(
        "Ω's correction has the wrong sign",
        "core/estimator.py",
        "solution.params + tuned.omega @",
        "solution.params - tuned.omega @",
        ANY_DESIGN,
        "stratified",
    ),
    Mutation(
        "The variance has W in place of W²",
        "core/covariance.py",
        "own = outer_sum(influence, twice)",
        "own = outer_sum(influence, once)",
        ANY_DESIGN,
        "knn",
    ),
    Mutation(
        "The variance lacks one of its two cross terms",
        "core/covariance.py",
        " - shared - shared.T",
        " - shared",
        FORMULAS,
    ),
    Mutation(
        "B has W² in place of W² - 1",
        "core/covariance.py",
        "spreads = squares - control.moment,",
        "spreads = squares,",
        FORMULAS,
    ),
]


def is_caught(mutation: Mutation) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        for name in ("mwptd_jax", "tests"):
            shutil.copytree(ROOT / name, Path(folder, name))
        shutil.copy(ROOT / "pyproject.toml", folder)
        source = Path(folder, "mwptd_jax", mutation.file)
        text = source.read_text(encoding="utf-8")
        assert text.count(mutation.right) == 1, mutation.error
        source.write_text(text.replace(mutation.right, mutation.wrong), encoding="utf-8")
        chosen = " and ".join(filter(None, (mutation.test, mutation.case)))
        command = [sys.executable, "-m", "pytest", "tests/theory", "-x", "--tb=short", "-k", chosen]
        environment = os.environ | {"PYTHONPATH": folder}
        run = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    failed_a_check = "assert" in run.stdout.lower() or "ClaimError" in run.stdout
    return run.returncode == TESTS_FAILED and failed_a_check


if __name__ == "__main__":
    missed = 0
    for each in MUTATIONS:
        caught = is_caught(each)
        missed += not caught
        print(f"| {each.error} | {f'`{each.test}`' if caught else 'NOT CAUGHT'} |", flush=True)
    sys.exit(missed)
