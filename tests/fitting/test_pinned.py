"""Estimates, standard errors and Wald intervals, held to their released values.

`python tests/fitting/test_pinned.py` writes them anew. Only the learned control variate may change.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mwptd_jax as mw

PINNED = Path(__file__).with_name("pinned.json")
MODELS = {
    "mean": mw.mean("z"),
    "ols": mw.ols("y ~ x + z"),
    "firth": mw.logit("binary ~ x + z", firth=True),
    "median": mw.quantile("z", 0.5),
    "cox": mw.cox("x + z", "time", "binary"),
    "metrics": mw.classification("high", "binary"),
}
OPTIONS = {
    "weighted": {"weights": "weight"},
    "full": {"weights": "weight", "tuning": "full"},
    "small_sample": {"weights": "weight", "small_sample": True},
    "learned": {"weights": "weight", "control": "learned"},
    "clusters": {"cluster": "pair"},
    "strata": {"strata": "g"},
    "finite": {"weights": "weight", "population": "finite"},
    "survey": {"weights": "weight", "survey": mw.Survey("design_weight", "g", "village")},
}
CASES = [("ols", name) for name in OPTIONS] + [
    ("mean", "learned"),
    ("mean", "strata"),
    ("firth", "weighted"),
    ("firth", "finite"),
    ("median", "weighted"),
    ("median", "survey"),
    ("cox", "weighted"),
    ("metrics", "weighted"),
]


def numbers(model, options):
    from made_up import labelled, population

    rng, row = np.random.default_rng(1), np.arange(2000)
    table = population().assign(
        time=rng.exponential(size=2000),
        design_weight=rng.uniform(1, 3, 2000),
        pair=row // 2,
        village=row % 40,
        high=lambda t: 1.0 * (t.z < 0),
        high_pred=lambda t: 1.0 * (t.z_pred < 0),
        weight=np.where(row < 200, rng.uniform(4, 15, 2000), 0),
    )
    gold = "high" if model == "metrics" else "z"
    with warnings.catch_warnings(action="ignore", category=mw.MwptdWarning):
        data, proxies = labelled(table, [gold]), {gold: f"{gold}_pred"}
        fit = mw.fit(MODELS[model], data, proxies, interval="wald", **OPTIONS[options])
    return [[*each.params, *each.bse, *each.conf_int().upper] for each in (fit, fit.labels_only)]


@pytest.mark.slow
@pytest.mark.parametrize(("model", "options"), CASES)
def test_numbers_are_as_released(model, options):
    expected = json.loads(PINNED.read_text())[f"{model} {options}"]
    assert_allclose(numbers(model, options), expected, rtol=1e-7)


if __name__ == "__main__":
    sys.path.append(str(PINNED.parents[1]))
    lines = (f'"{" ".join(case)}": {json.dumps(numbers(*case))}' for case in CASES)
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
