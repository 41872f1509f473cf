from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from made_up_study import CHEAP, DESIGN, FULL, ROWS, custom_model, measure, new_study

import mwptd_jax as mw
from mwptd_jax.datasets import synthetic_population

COLUMNS = {name: values.to_numpy() for name, values in CHEAP.reset_index().items()}
COLUMNS["id"] = CHEAP.index.tolist()
TONE = pd.Series(np.where(FULL.z_pred > 0, "positive", "negative"), FULL.index)
UNIFORM = mw.Design(240, waves=3, rule=mw.Uniform())


@pytest.mark.parametrize("library", [dict, pd.DataFrame, pl.DataFrame, pa.table])
def test_data_and_labels_of_any_library(library):
    study = new_study(library(COLUMNS), id="id")
    rows = study.next_wave()
    pd.testing.assert_frame_equal(rows, new_study().next_wave())
    labels = {"id": rows.index.tolist(), "z": measure(rows).z.to_numpy()}
    assert study.record(library(labels)).pending == 0


def test_gold_values_in_the_data_are_neither_shown_nor_used():
    study = new_study(FULL)
    assert "z" not in study.next_wave() and study.export().z.isna().all()


def test_unused_columns_may_hold_anything(tmp_path):
    things = [object() for _ in range(ROWS)]
    data = CHEAP.assign(thing=things, meta=[{"a": 1}] * ROWS, mixed=[1, "a"] * 1000, gap=np.nan)
    data[7] = pd.Timestamp("2026-01-01")
    study = new_study(data, path=tmp_path / "s")
    assert study.next_wave().thing.tolist() == data.thing[study.next_wave().index].tolist()
    assert mw.Study.load(tmp_path / "s").next_wave().meta.iloc[0] == "{'a': 1}"


def test_the_users_columns_keep_their_names():
    data = CHEAP.reset_index(drop=True).assign(weight=70.0, id=1, wave=9)
    study = new_study(data)
    study.record(study.next_wave().z_pred)
    record = study.export()
    assert record.index.name == "study_id" and (record.weight == 70).all()
    assert record.study_weight.max() == pytest.approx(25) and record.study_wave.max() == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"design": replace(DESIGN, target="zz")}, "target 'zz'. Did you mean 'z'"),
        ({"design": replace(DESIGN, rule=mw.Stratified("z_prd"))}, "Did you mean 'z_pred'"),
        ({"design": replace(DESIGN, rule=mw.Stratified({"z": 2}))}, "'z' is expensive"),
        ({"design": replace(DESIGN, prior="x")}, "0 or more"),
        ({"design": replace(DESIGN, auxiliary=["hint"])}, "Unknown column 'hint'"),
        ({"design": mw.Design(ROWS)}, "largest workable budget"),
        ({"design": mw.Design(3)}, "3 labels cannot estimate 3 parameters"),
        ({"design": 100}, "must be a mw.Design"),
        ({"proxies": {"z": "zpred"}}, "Did you mean 'z_pred'"),
        ({"proxies": {"z": ["z_pred", "x"]}}, "efficient"),
        ({"proxies": None}, "which columns are expensive"),
        ({"data": CHEAP.assign(x=CHEAP.x.drop("u0003"))}, "'x' is empty .* u0003"),
        ({"data": CHEAP.assign(x=[1, "a"] * 1000)}, "mixes numbers and text"),
        ({"data": pd.concat([CHEAP, CHEAP])}, "must be unique"),
        ({"id": "key"}, "Unknown id column"),
        ({"cluster": "site"}, "Unknown cluster column"),
        ({"seed": -1}, "seed"),
        ({"model": mw.ols("y ~ x + I(2 * x) + z")}, r"x, I\(2 \* x\) are collinear"),
        ({"model": mw.ols("y ~ z + x.cumsum()")}, "cannot be kept in a study"),
        ({"model": mw.ols("y ~ C(z)"), "proxies": None, "expensive": ["z"]}, "levels="),
        ({"model": custom_model(lambda t, row: jnp.log(t["a"]) * row["z"])}, "NaN or infinite"),
    ],
)
def test_mistakes_are_refused_before_any_draw(change, message, tmp_path):
    with pytest.raises(mw.InputError, match=message):
        new_study(**change, path=tmp_path / "s")
    assert not list(tmp_path.iterdir())


def test_a_constant_proxy_and_an_unknown_range_are_accepted():
    assert len(new_study(CHEAP.assign(z_pred=1.0)).next_wave())
    model = mw.ols("y ~ log(z - 100)")
    assert len(new_study(model=model, proxies=None, expensive=["z"], design=UNIFORM).next_wave())


def test_a_misspelt_gold_name_is_pointed_out():
    with pytest.warns(mw.MwptdWarning, match="does not use the gold column 'zz'"):
        new_study(FULL, proxies={"y": "x", "zz": "z_pred"})


def test_two_spellings_of_a_category_are_pointed_out():
    data = CHEAP.assign(tone=TONE.mask(TONE.index == "u0001", "Positive."))
    with pytest.warns(mw.MwptdWarning, match=r"both 'Positive\.' and 'positive'"):
        new_study(data, mw.ols("y ~ z + tone"))


def test_labels_are_refused_whole_and_corrected_explicitly():
    study = new_study()
    labels = measure(study.next_wave())
    first, stranger = labels.index[0], FULL.index.difference(labels.index)[:1]
    study.record(labels[:1])
    for wrong, message in [
        (pd.concat([labels, FULL.loc[stranger, ["z"]]]), f"not selected: '{stranger[0]}'"),
        (labels.reset_index(drop=True), "not in the study"),
        (labels + 1, f"another label: '{first}'"),
        (labels.to_numpy(), "which unit"),
    ]:
        with pytest.raises(mw.InputError, match=message):
            study.record(wrong)
    assert study.status().labelled == 1 == study.record(labels).repeated
    study.correct(labels[:1] + 1, "misread")
    event = study.history().iloc[-1]
    assert (event.unit, event.old, event.reason) == (first, {"z": labels.z[first]}, "misread")
    assert study.labelled_data().z[first] == labels.z[first] + 1


def test_a_misspelt_category_is_flagged_or_refused():
    options = {"model": mw.ols("y ~ tone"), "proxies": {"tone": "guess"}, "design": UNIFORM}
    study = new_study(CHEAP.assign(guess=TONE), **options)
    typo = pd.Series("Postive", study.next_wave().index[:1])
    with pytest.warns(mw.MwptdWarning, match=r"'Postive' \(like 'positive'\)"):
        study.record(typo)
    strict = new_study(CHEAP.assign(guess=TONE), levels={"tone": TONE.unique()}, **options)
    strict.next_wave()
    with pytest.raises(mw.InputError, match="is not one of"):
        strict.record(typo)


def test_labels_keep_the_category_order_of_their_proxy():
    order = pd.CategoricalDtype(["positive", "negative"])
    design = mw.Design(240, waves=1, target="tone[T.negative]")
    data = CHEAP.assign(guess=TONE.astype(order))
    study = new_study(data, mw.ols("y ~ tone"), {"tone": "guess"}, design)
    study.run(lambda rows: measure(rows).z.gt(0).map({True: "positive", False: "negative"}))
    assert study.fit().params["tone[T.negative]"] < -2


def test_vector_columns():
    gold = FULL[["z", "x"]].to_numpy()
    model = mw.Model(lambda t, row: jnp.sum((row["v"] - t["m"]) ** 2), {"m": np.zeros(2)})
    data = {"guess": FULL[["z_pred", "y"]].to_numpy()}
    study = new_study(data, model, {"v": "guess"}, mw.Design(240, waves=1))
    fit = study.run(lambda rows: {"id": rows.index.to_numpy(), "v": gold[rows.index]}).fit()
    assert (np.abs(fit.params - gold.mean(axis=0)) < 4 * fit.bse).all()


def test_the_synthetic_population_has_the_papers_moments():
    data = synthetic_population(200_000, seed=1)
    variance = (data.y - data.x - data.z).groupby(data.z).var()
    np.testing.assert_allclose(variance, [2, 111], rtol=0.03)
    assert (data.z == data.z_pred).mean() == pytest.approx(0.81, abs=0.02)
