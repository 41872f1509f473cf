"""Results held to their recorded values, across control variates, frames, weightings and intervals.

`pinned.json` has the Wald results of fits, which were released. `pinned_methods.json` has those
that may improve: calibrated intervals, automatic designs and the learned control variate.
`python tests/promises/test_pinned.py` writes the second file anew.
"""

import json
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mwptd_jax as mw

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("as_library")]

RELEASED = Path(__file__).with_name("pinned.json")
METHODS = Path(__file__).with_name("pinned_methods.json")
MODELS = {
    "mean": mw.mean("z"),
    "share": mw.mean("high"),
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


SURVEY = OPTIONS["survey"]["survey"]
EFFICIENT = {"method": "efficient", "waves": 3}
BY_GROUP = mw.Stratified({"g": None})
# A model, a design, and the options of the study, the simulation or the plan.
SIMULATED = {
    "automatic": ("ols", mw.Design(200, target="z"), {"tuning": "full"}),
    "efficient exact": ("mean", mw.Design(200, exact=True, **EFFICIENT), {}),
    "counted": ("share", mw.Design(200, rule=BY_GROUP), {"interval": "wald"}),
    "stopped finite": (
        "mean",
        mw.Design(400, rule=mw.Knn(), stop_at_width=0.12),
        {"population": "finite"},
    ),
    "survey": ("mean", mw.Design(200, rule=BY_GROUP), {"survey": SURVEY}),
    "clusters": ("mean", mw.Design(100, rule=mw.Uniform()), {"cluster": "pair", "tuning": [[0.5]]}),
}
STUDIED = {
    "automatic exact": ("mean", mw.Design(120, waves=3, exact=True), {"survey": SURVEY}),
    "efficient stopped": ("mean", mw.Design(400, stop_at_width=0.25, **EFFICIENT), {}),
}
PLANNED = {
    "knn finite": ("mean", mw.Design(1, rule=mw.Knn()), {"population": "finite"}),
    "efficient survey": ("ols", mw.Design(1, target="z", **EFFICIENT), {"survey": SURVEY}),
}


def table_for(model):
    """The fully labelled table, the gold column, and its proxy."""
    from made_up import population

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
    gold = "high" if model in ("metrics", "share") else "z"
    return table, gold, {gold: f"{gold}_pred"}


def of_estimates(fit):
    return [[*each.params, *each.bse, *each.conf_int().upper] for each in (fit, fit.labels_only)]


def fitted(model, options, interval="calibrated"):
    from made_up import labelled

    table, gold, proxies = table_for(model)
    data = labelled(table, [gold])
    return of_estimates(mw.fit(MODELS[model], data, proxies, interval=interval, **OPTIONS[options]))


def simulated(model, design, options):
    table, _, proxies = table_for(model)
    result = mw.simulate(MODELS[model], table, proxies, design=design, replications=3, **options)
    columns = ["estimate", "se", "lower", "upper", "labels"]
    return [each[columns].to_numpy().tolist() for each in (result.replications, result.baseline)]


def studied(model, design, options):
    table, gold, proxies = table_for(model)
    study = mw.Study(MODELS[model], table.drop(columns=gold), proxies, design=design, **options)
    study.run(lambda rows: table.loc[rows.index, [gold]])
    weights, status = study.labelled_data()[study.weight_column], study.status()
    drawn = [status.labelled, status.width, weights @ np.arange(len(table))]
    return [*of_estimates(study.fit()), drawn]


def planned(model, design, options):
    from made_up import labelled

    table, gold, proxies = table_for(model)
    plan = mw.plan(MODELS[model], labelled(table, [gold]), proxies, design=design, **options)
    return [[plan.width(n, way) for n in (50, 300, 900)] for way in ("uniform", "adaptive")]


RUNS = {f"fit {' '.join(case)}": partial(fitted, *case) for case in CASES} | {
    f"{run.__name__} {name}": partial(run, *case)
    for run, cases in ((simulated, SIMULATED), (studied, STUDIED), (planned, PLANNED))
    for name, case in cases.items()
}


@pytest.fixture(autouse=True)
def quiet():
    with warnings.catch_warnings(action="ignore", category=mw.MwptdWarning):
        yield


@pytest.mark.parametrize(("model", "options"), CASES)
def test_wald_results_are_as_released(model, options):
    expected = json.loads(RELEASED.read_text())[f"{model} {options}"]
    assert_allclose(fitted(model, options, "wald"), expected, rtol=1e-7)


@pytest.mark.parametrize("name", RUNS)
def test_methods_give_their_recorded_results(name):
    expected = json.loads(METHODS.read_text())[name]
    assert_allclose(np.array(RUNS[name](), float), expected, rtol=1e-7)


if __name__ == "__main__":
    sys.path.append(str(METHODS.parents[1]))
    warnings.simplefilter("ignore", mw.MwptdWarning)
    lines = (
        f'"{name}": {json.dumps(np.array(run(), float).tolist())}' for name, run in RUNS.items()
    )
    METHODS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
