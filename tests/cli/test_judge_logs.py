"""The command reads a judge's log as it would read a clean table."""

import json

import numpy as np
import pandas as pd
import pytest

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mwptd_jax.errors.MwptdWarning")]

rng = np.random.default_rng(0)
TRUTH = rng.random(600) < 0.4
SCORE = np.round(np.clip(0.25 + 0.5 * TRUTH + rng.normal(0, 0.15, 600), 0, 1), 2)
UNSURE = rng.random(600) < 0.1
GOLD = np.where(np.arange(600) < 200, np.where(TRUTH, "yes", "no"), None)
WORDS = np.where(SCORE > 0.5, "yes", "no")
JUDGES = {
    "unsure among words": np.where(UNSURE, "unsure", WORDS),
    "unsure among scores": np.where(UNSURE, "unsure", SCORE.astype(object)),
    "blanks": np.where(UNSURE, None, WORDS),
    "ratings": np.where(UNSURE, "cannot say", np.round(1 + 4 * SCORE).astype(object)),
    "own words": np.where(SCORE > 0.5, "Relevant.", "Off topic"),
}


@pytest.mark.parametrize("judge", JUDGES)
def test_any_judge_helps_from_a_nested_log(mwptd, judge):
    rows = [
        {"ok": ok, "judge": {"score": score}}
        for ok, score in zip(GOLD.tolist(), JUDGES[judge].tolist(), strict=True)
    ]
    with open("log.jsonl", "w") as file:
        file.write("\n".join(map(json.dumps, rows)))
    printed = mwptd("fit log.jsonl --model mean --formula ok --proxy ok=judge.score --json")
    fit, labels = printed.json, TRUTH[:200]
    assert fit["diagnostics"]["units"] == 600
    assert fit["labels_only"]["ok"] == pytest.approx(labels.mean())
    assert fit["bse"]["ok"] < 0.9 * labels.std() / np.sqrt(200)
    assert abs(fit["params"]["ok"] - TRUTH.mean()) < 3 * fit["bse"]["ok"]


def test_a_stray_word_in_a_covariate_is_still_refused(mwptd):
    pd.DataFrame({"ok": GOLD, "x": JUDGES["unsure among scores"]}).to_csv("d.csv", index=False)
    printed = mwptd('fit d.csv --formula "ok ~ x" --proxy ok=x', code=2)
    assert "'unsure' is not a plain" in printed.err
