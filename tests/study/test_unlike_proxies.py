"""Studies whose labels are of another kind than their proxy run to the end."""

import numpy as np
import pandas as pd
import pytest

import mwptd_jax as mw

ROWS = 600
X, NOISE, ERROR = np.random.default_rng(0).normal(size=(3, ROWS))
PASSES = X + 1.5 * NOISE > 0
PROBABILITY = 1 / (1 + np.exp(-X - NOISE - ERROR))
WORDS = np.select([PROBABILITY > 0.6, PROBABILITY < 0.4], ["good", "bad"], "unsure")
VERDICT = np.where(PASSES, "pass", "fail")
DESIGN = mw.Design(160, waves=2, pilot=0.5, rule=mw.Uniform())


def finished(model, proxy, gold, *, shown=False, design=DESIGN, **options):
    gold, data = pd.Series(gold), pd.DataFrame({"x": X, "judge": proxy})
    study = mw.Study(
        model, data.assign(z=gold) if shown else data, {"z": "judge"}, design=design, **options
    )
    return study.run(lambda rows: gold[rows.index])


@pytest.mark.parametrize(
    ("proxy", "gold", "options"),
    [
        (PROBABILITY, VERDICT, {}),
        (np.ceil(5 * PROBABILITY), VERDICT, {"shown": True}),
        (list(np.column_stack([PROBABILITY, 1 - PROBABILITY])), VERDICT, {}),
        (pd.Categorical(WORDS), PASSES.astype(int), {}),
        (np.where(WORDS == "unsure", None, WORDS), PASSES.astype(int), {"levels": {"z": [0, 1]}}),
    ],
)
def test_the_fit_is_that_of_the_same_labels_in_a_table(proxy, gold, options):
    study = finished(mw.logit("z ~ x"), proxy, gold, **options)
    weights = study.labelled_data().weight
    data = pd.DataFrame({"x": X, "judge": proxy, "z": pd.Series(gold).where(weights > 0)})
    assert study.labelled_data().z.dropna().tolist() == data.z.dropna().tolist()
    assert study.fit().params.equals(mw.fit(study.model, data, study.proxies, weights).params)


@pytest.mark.parametrize(
    ("options", "order"),
    [
        ({"levels": {"z": ["pass", "partly", "fail"]}}, ["pass", "partly", "fail"]),
        ({"shown": True}, ["pass", "fail"]),
        ({}, ["fail", "pass"]),
    ],
)
def test_categories_keep_their_order_and_none_is_the_proxys_alone(options, order):
    guesses = pd.Series(WORDS).replace({"good": "pass", "bad": "fail"})
    proxy = pd.Categorical(guesses, ["unsure", "fail", "pass"])
    gold = pd.Categorical(VERDICT, ["pass", "fail"])
    study = finished(mw.ols("x ~ z"), proxy, gold, **options)
    assert study.labelled_data().z.cat.categories.tolist() == order
    assert study.fit().params.index.tolist() == ["Intercept", f"z[T.{order[-1]}]"]


def test_a_target_that_no_label_has_yet_does_not_stop_the_study():
    design = mw.Design(160, waves=2, pilot=0.5, target="z[T.partly]")
    levels = {"z": ["pass", "partly", "fail"]}
    with pytest.warns(mw.MwptdWarning, match="Wave 2 is uniform"):
        assert finished(mw.ols("x ~ z"), PROBABILITY, VERDICT, design=design, levels=levels).done


def test_the_order_of_numbered_categories_is_kept():
    data = pd.DataFrame({"x": X, "judge": PROBABILITY})
    options = {"design": DESIGN, "levels": {"z": [3, 1, 2]}}
    study = mw.Study(mw.mnlogit("z ~ x"), data, {"z": "judge"}, **options)
    study.record(study.next_wave().index.to_series() % 3 + 1)
    assert study.labelled_data().z.cat.categories.tolist() == [3, 1, 2]
