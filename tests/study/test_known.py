from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from made_up_study import CHEAP, DESIGN, FULL, MODEL, PROXIES, ROWS, measure, new_study

import mwptd_jax as mw

EXACT = replace(DESIGN, budget=180, exact=True)
WORST = FULL.loc[(FULL.z - FULL.z_pred).nlargest(60).index, ["z"]]
SAMPLE = FULL[["z"]].sample(60, random_state=0)


def test_chosen_rows_stand_for_themselves_and_are_never_drawn():
    study = new_study(design=EXACT, known=WORST.reindex(FULL.index)).run(measure)
    record, status = study.export(), study.status()
    known, others = record[record.known], record[~record.known]
    assert set(known.index) == set(WORST.index) and known.z.equals(WORST.z[known.index])
    assert (known.weight == 1).all() and (known.wave == 0).all()
    assert others.p1.sum() == pytest.approx(60) and study.waves.drawn.tolist() == [60] * 3
    expected = mw.multiwave_weights(others[["p1", "p2", "p3"]], others.wave, EXACT.budgets)
    np.testing.assert_allclose(others.weight, expected)
    assert (status.budget, status.known, status.labelled) == (180, 60, 240)
    fit = study.fit()  # a warning from the sampling check would be an error here
    assert fit.params.equals(mw.fit(MODEL, record, PROXIES, "weight").params)
    assert "stand for themselves" in " ".join(fit.notes)


def test_the_values_of_chosen_rows_do_not_move_the_draws():
    first, second = (
        new_study(design=EXACT, known=labels).run(measure).export() for labels in (WORST, -WORST)
    )
    assert first.drop(columns="z").equals(second.drop(columns="z"))


def test_a_uniform_sample_is_the_pilot():
    study = new_study(design=EXACT, known=SAMPLE, known_as="uniform")
    assert study.fit().params.equals(mw.fit(MODEL, CHEAP.join(SAMPLE), PROXIES).params)
    record = study.run(measure).export()
    assert set(record.index[record.wave == 1]) == set(SAMPLE.index)
    assert record.known.equals(record.wave == 1) and (record.p1 == 60 / ROWS).all()
    assert record.p2.nunique() > 1 and study.waves.drawn.tolist() == [60] * 4
    expected = mw.multiwave_weights(record.filter(regex=r"p\d"), record.wave, [1] * 4)
    np.testing.assert_allclose(record.weight, expected)
    assert study.status().budget == 180 and not study.fit().interim


@pytest.mark.parametrize("known_as", ["chosen", "uniform"])
def test_known_labels_are_stored_corrected_and_resumed(known_as, tmp_path):
    options = {"known_as": known_as, "path": tmp_path / "s"}
    study = new_study(known=SAMPLE, **options)
    assert (study.history().action == "label").sum() == 60
    study.correct(SAMPLE[:1] + 0.1, "misread")
    study.declare_unmeasurable(SAMPLE.index[1], "wrong house", withdraw=True)
    rows, corrected = study.next_wave(), pd.concat([SAMPLE[:1] + 0.1, SAMPLE[1:]])
    for labels in (SAMPLE, corrected):
        assert new_study(known=labels, **options).pending().equals(rows)
    status = mw.Study.load(options["path"]).status()
    assert (status.labelled, status.unmeasurable, status.corrections) == (59, 1, 1)
    for other in ({"known": SAMPLE[1:]}, {"known": SAMPLE + 0.2}, {"known_as": "chosen"}):
        with pytest.raises(mw.InputError, match="began with other known labels"):
            new_study(**options | other)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"known": SAMPLE.reset_index(drop=True)}, "ids are not in the data"),
        ({"known": SAMPLE.rename(columns={"z": "zz"})}, "Unknown column 'z'"),
        ({"known": SAMPLE * np.nan}, "No row has a label"),
        ({"known": SAMPLE, "levels": {"z": [0, 1]}}, "cannot be used"),
        ({"known": SAMPLE.assign(x=CHEAP.x[SAMPLE.index].to_numpy()[::-1])}, "other ids"),
        ({"known": FULL[["z"]][:1900]}, "cannot be drawn from 100 units"),
        ({"known": SAMPLE, "known_as": "random"}, "Unknown known_as"),
        ({"known_as": "uniform"}, "none were given"),
    ],
)
def test_bad_known_labels_leave_no_file(options, message, tmp_path):
    with pytest.raises(mw.InputError, match=message):
        new_study(**options, path=tmp_path / "s")
    assert not list(tmp_path.iterdir())


def test_a_mark_in_place_of_a_known_label_is_left_out():
    labels = SAMPLE.astype(object)
    labels.iloc[0] = "n/a"
    with pytest.warns(mw.MwptdWarning, match="count as never labelled"):
        status = new_study(known=labels).status()
    assert (status.known, status.pending) == (59, 0)


def test_known_clusters_are_whole():
    options = {"data": CHEAP.assign(pair=np.arange(ROWS) // 2), "cluster": "pair"}
    with pytest.raises(mw.InputError, match=r"labelled whole.*'u0021'"):
        new_study(**options, known=FULL[["z"]][:21])
    study = new_study(**options, design=EXACT, known=FULL[["z"]][:20])
    assert len(study.next_wave()) == 120 and study.status().known == 10
    assert study.export().p1.iloc[-1] == pytest.approx(60 / 990)


def test_chosen_rows_alone_give_no_fit_and_no_stop_however_many_they_are():
    known = FULL.nlargest(ROWS - 200, "y")[["z"]]
    study = new_study(design=replace(EXACT, budget=30, stop_at_width=5), known=known)
    study.declare_unmeasurable(study.next_wave().index, "lost")
    assert not study.done
    with pytest.raises(mw.FitError, match="no drawn unit could be measured"):
        study.fit()
