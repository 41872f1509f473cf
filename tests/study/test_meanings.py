"""A study keeps the meaning of its formula, its levels and its times."""

from dataclasses import replace
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from formulas.designs import design, encoded
from internals import OUTCOME
from numpy.testing import assert_array_equal

import mwptd_jax as mw
from mwptd_jax.storage import Ledger, columns

ROWS = 200
YES = np.arange(ROWS) % 3 == 0
DATA = pd.DataFrame({"chance": 0.1 + 0.5 * YES + 0.3 * np.random.default_rng(0).random(ROWS)})
DESIGN = mw.Design(60, waves=1, rule=mw.Uniform())
TIMES = pd.date_range("2024-03-30", periods=ROWS, freq="37min", tz="UTC")


def new_study(model, data=DATA, **options):
    return mw.Study(model, data, {"z": "chance"}, design=DESIGN, **options)


def assert_models_yes(study, yes, no):
    study.run(lambda rows: pd.Series(np.where(YES, yes, no))[rows.index])
    views, result = encoded(study.model, study.labelled_data(), study.proxies)
    assert_array_equal(result.gold[OUTCOME][views.labelled], YES[views.labelled])


@pytest.mark.parametrize(
    ("word", "yes", "no"), [("yes", 1, 0), ("yes", "Yes", "No"), ("kind", "kind", "rude")]
)
def test_a_formula_names_a_label_that_the_proxy_does_not_show(word, yes, no):
    assert_models_yes(new_study(mw.ols(f"I(z == '{word}') ~ 1")), yes, no)


@pytest.mark.parametrize("coding", ["contr.treatment('rude')", "levels=['rude', 'kind']"])
@pytest.mark.parametrize("judge", [DATA.chance, np.where(YES, "good", "bad")])
def test_a_coding_names_labels_that_the_proxy_does_not_show(coding, judge):
    study = new_study(mw.logit(f"C(z, {coding}) ~ 1"), DATA.assign(chance=judge))
    assert_models_yes(study, "kind", "rude")


def test_a_misspelt_level_is_named_before_any_label_is_bought():
    with pytest.warns(mw.MwptdWarning, match="Did you mean 'kind'"):
        new_study(mw.ols("I(z == 'knid') ~ 1"), levels={"z": ["kind", "rude"]})


@pytest.mark.parametrize("words", [["yes", "no"], ["pass", "fail"]])
def test_listing_yes_first_does_not_flip_a_logit(words):
    assert_models_yes(new_study(mw.logit("z ~ 1"), levels={"z": words}), *words)
    shown = DATA.assign(z=pd.Categorical(np.where(YES, *words), words))
    assert_models_yes(new_study(mw.logit("z ~ 1"), shown), *words)
    later = new_study(mw.logit("z ~ 1"))
    later.declare_levels({"z": words})
    assert_models_yes(later, *words)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "UTC-03:30", "dateutil/Asia/Tokyo"])
def test_another_model_sees_the_local_clock(zone, tmp_path):
    data, path = DATA.assign(at=TIMES.tz_convert(zone)), tmp_path / "s.mwptd"
    for _ in range(2):  # the second run resumes
        new_study(mw.mean("z"), data, path=path)
    stored = Ledger.open(path).snapshot().table
    assert_array_equal(design(mw.ols("I(at.dt.hour) ~ 1"), stored)[0], data["at"].dt.hour)


def test_a_study_that_kept_no_zone_resumes(tmp_path, monkeypatch):
    data, path = DATA.assign(at=TIMES.tz_convert("Asia/Tokyo")), tmp_path / "s.mwptd"
    data["day"] = pd.Categorical(data["at"].dt.floor("D"))
    with monkeypatch.context() as format_1:
        format_1.setattr(columns, "name_of_zone", lambda _: "UTC")
        drawn = new_study(mw.mean("z"), data, path=path).next_wave()
    assert new_study(mw.mean("z"), data, path=path).pending().equals(drawn)
    with pytest.raises(mw.InputError, match="different study"):
        new_study(mw.mean("z"), data.assign(at=data["at"] + pd.Timedelta("9h")), path=path)


@pytest.mark.parametrize("zone", ["Mars/Olympus", "dateutil/UTC"])
def test_an_unknown_zone_is_named(zone, monkeypatch):
    monkeypatch.setattr(columns, "name_of_zone", lambda _: zone)
    with pytest.raises(mw.MwptdError, match=f"{zone}.*tzdata"):
        Ledger.create(None, pd.DataFrame({"at": TIMES}), gold=["z"], settings={}).snapshot()


def test_a_study_that_kept_long_ids_as_floats_resumes(tmp_path):
    ids, path = [str(3 * 10**19 + 7919 * n) for n in range(ROWS)], tmp_path / "s.mwptd"
    new_study(mw.mean("z"), DATA.assign(ref=list(map(float, ids))), path=path)
    assert new_study(mw.mean("z"), DATA.assign(ref=ids), path=path).path == path
    with pytest.raises(mw.InputError, match="different study"):
        new_study(mw.mean("z"), DATA.assign(ref=ids[::-1]), path=path)


@pytest.mark.parametrize("first", [10**18, 10**30])
def test_long_decimal_ids_stay_distinct(first, tmp_path):
    ids, path = [first + n for n in range(ROWS)], tmp_path / "s.mwptd"
    data = DATA.assign(ref=list(map(Decimal, ids)))
    new_study(mw.mean("z"), data, path=path)
    assert list(map(int, Ledger.open(path).snapshot().table.ref)) == ids
    assert new_study(mw.mean("z"), data, path=path).path == path


def test_the_status_names_a_model_as_its_fit_does():
    study = new_study(mw.mean("z"))
    assert study.status().model == "mean('z')"
    for model in (
        mw.mean("net pay", by="age group"),
        mw.quantile("z", 0.9),
        mw.cox("x + z", "years", "died"),
        mw.cox("x", "years", "died", strata="centre"),
        mw.ols("z ~ 1"),
    ):
        assert replace(study.settings, model=model.spec()).model_name == repr(model)


def test_ordered_words_without_levels_are_refused_until_their_order_is_declared():
    order = ["low", "mid", "high"]
    grades = pd.Series(np.resize(order, ROWS))
    study = new_study(mw.ologit("z ~ x"), pd.DataFrame({"x": DATA.chance, "chance": grades}))
    assert study.settings.parameters == ["x"]
    labels = grades[study.next_wave().index]
    with pytest.raises(mw.InputError, match=r"lowest to the highest.*study\.declare_levels"):
        study.record(labels)
    study.declare_levels({"z": order})
    assert study.record(labels).changed == len(labels)
    assert study.labelled_data().z.cat.categories.tolist() == order
