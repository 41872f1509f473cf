import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from made_up_study import CHEAP, DESIGN, FULL, ROWS, measure, new_study

import mwptd_jax as mw
from mwptd_jax.study.weighting import LEVEL, weighting_classes

ONE_WAVE = replace(DESIGN, waves=1, target=None, rule=mw.Uniform(), exact=True)


def settled(study, lost, labeller=measure):
    rows = study.next_wave()
    study.declare_unmeasurable(rows.index[lost(rows)], "gone")
    study.record(labeller(rows[~lost(rows)]))
    return study


def test_like_rows_take_the_weight_of_the_unmeasurable():
    data = CHEAP.assign(language=np.where(FULL.z > 0.5, "fr", "en"))
    study = new_study(data, design=ONE_WAVE)
    settled(study, lambda rows: (rows.language == "fr") & (np.arange(len(rows)) % 3 > 0))
    drawn = study.export().query("wave == 1")
    groups = drawn.groupby("language").weight
    np.testing.assert_allclose(groups.sum(), groups.size() * ROWS / 240)
    fit = study.fit()
    assert "groups of like rows, by language" in fit.notes[0] and fit.worst_case is None
    facts = fit.diagnostics
    assert (facts.unmeasurable, facts.drawn) == (drawn.z.isna().sum(), 240)
    assert (facts.weighting_classes, facts.weighting_columns) == (2, ("language",))


def test_groups_remove_most_of_the_bias_of_one_factor():
    random, errors = np.random.default_rng(0), []
    for _ in range(100):
        rows = pd.DataFrame(random.normal(size=(300, 3)), columns=["proxy", "a", "b"])
        gold, lost = rows.proxy.to_numpy(), random.random(300) < 0.6 * (rows.proxy > 0).to_numpy()
        groups = weighting_classes(rows, np.arange(300), lost, {"proxy"}).of_unit
        factors = np.bincount(groups) / np.bincount(groups, ~lost)
        fits = [np.average(gold, weights=w * ~lost) for w in (1, factors[groups])]
        errors.append(np.array(fits) - gold.mean())
    one_factor, grouped = np.mean(errors, axis=0)
    assert abs(grouped) < abs(one_factor) / 10


def test_rows_lost_at_random_seldom_form_groups_whatever_the_columns():
    random = np.random.default_rng(0)
    columns = {
        "gaps": pd.array([None, 1, 2, 3] * 50, "Int64"),
        "day": pd.date_range("2020", periods=200, tz="UTC"),
        "text": [f"t{n}" for n in range(200)],
        "kind": pd.Categorical(["a", "b", None, "c"] * 50),
        "vector": list(np.eye(200)),
        "same": "one",
    }
    rows, trials = pd.DataFrame(columns), 100
    found = [
        weighting_classes(rows, np.arange(200), random.random(200) < 0.2, ()) for _ in range(trials)
    ]
    assert np.mean([bool(each.columns) for each in found]) < LEVEL + 3 * np.sqrt(LEVEL / trials)


def test_large_clusters_are_lost_more_often():
    sizes = np.repeat([1, 4], 50)
    rows, lost = pd.DataFrame({"x": np.zeros(250)}), np.arange(100) >= 75
    groups = weighting_classes(rows, np.repeat(np.arange(100), sizes), lost, ())
    assert groups.columns == ["cluster size"] and np.array_equal(groups.of_unit, sizes == 1)


@pytest.mark.parametrize("formula", [None, "z ~ x + y"])
def test_the_worst_case_is_the_extreme_over_all_values_of_the_missing_labels(formula):
    model = mw.ols(formula) if formula else mw.mean("z")
    study = new_study(model=model, design=ONE_WAVE, levels={"z": [1, 2, 3]})
    settled(study, lambda rows: np.arange(len(rows)) < 4, lambda r: measure(r).clip(-1, 1) // 1 + 2)
    drawn, fit = study.export().query("wave == 1"), study.fit(tuning="zero")
    columns = np.c_[np.ones(240), drawn.x, drawn.y][:, : len(fit.params)]
    every = [
        np.linalg.lstsq(columns, np.r_[values, drawn.z[4:]])[0]
        for values in itertools.product([1, 2, 3], repeat=4)
    ]
    bounds = fit.worst_case
    np.testing.assert_allclose([bounds.lowest, bounds.highest], np.percentile(every, [0, 100], 0))
    assert (bounds.lower < fit.conf_int().lower).all() and (bounds.upper > bounds.highest).all()
    wider = study.fit(tuning="zero", outcome_range=(0, 4)).worst_case
    np.testing.assert_allclose(wider.highest - wider.lowest, 2 * (bounds.highest - bounds.lowest))
    with pytest.raises(mw.InputError, match="enclose every label"):
        study.fit(tuning="zero", outcome_range=(0, 2))
    assert f"from {bounds.lowest.iloc[0]:.4g} to" in " ".join(fit.notes)
