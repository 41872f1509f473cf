from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from made_up_study import CHEAP, DESIGN, FULL, MODEL, PROXIES, ROWS, measure, new_study
from sklearn.tree import DecisionTreeRegressor

import mwptd_jax as mw
from mwptd_jax.study.schedule import wave_budget


@pytest.fixture(scope="module")
def finished():
    return new_study().run(measure)


def test_the_fit_follows_from_the_exported_probabilities(finished):
    record = finished.export()
    assert list(record) == ["y", "x", "z_pred", "z", "wave", "p1", "p2", "p3", "weight"]
    weights = mw.multiwave_weights(record[["p1", "p2", "p3"]], record.wave, DESIGN.budgets)
    np.testing.assert_allclose(record.weight, weights, rtol=1e-12)
    fit, direct = finished.fit(), mw.fit(MODEL, record, PROXIES, weights)
    np.testing.assert_allclose([fit.params, fit.bse], [direct.params, direct.bse], rtol=1e-10)
    assert abs(fit.params["z"] - 2) < 4 * fit.bse["z"]
    assert finished.done and not fit.interim and finished.next_wave().empty


def test_the_seed_fixes_the_draw_and_pending_rows_come_again():
    study = new_study()
    rows = study.next_wave()
    assert rows.equals(study.next_wave()) and rows.equals(new_study().next_wave())
    assert not rows.index.equals(new_study(seed=1).next_wave().index)
    study.record(measure(rows[:10]))
    assert study.next_wave().equals(rows[10:])


def test_an_interim_fit_uses_only_complete_waves(finished):
    study = new_study()
    rows = study.next_wave()
    with pytest.raises(mw.InputError, match="first wave is complete"):
        study.fit()
    study.record(measure(rows))
    study.record(measure(study.next_wave()[:20]))
    fit = study.fit()
    assert fit.interim and "INTERIM" in fit.summary() and fit.diagnostics.labels == len(rows)
    assert fit.params.equals(finished.fit(waves=1).params)
    assert study.labelled_data().z.count() == len(rows) == study.export().z.count() - 20
    with pytest.raises(mw.InputError, match="Wave 2 is not complete"):
        study.fit(waves=2)


def test_another_model_uses_the_same_labels(finished):
    direct = mw.fit(mw.mean("z"), finished.labelled_data(), PROXIES, "weight")
    assert finished.fit(mw.mean("z")).params.equals(direct.params)


@pytest.mark.parametrize(
    ("drawn", "budget"), [([], 80), ([70], 80), ([100], 70), ([100, 66], 74), ([400], 40)]
)
def test_later_waves_share_an_overspend_down_to_a_floor(drawn, budget):
    assert wave_budget(DESIGN, drawn) == pytest.approx(budget)


def test_an_overspent_pilot_shrinks_the_next_wave():
    study = next(s for seed in range(20) if len((s := new_study(seed=seed)).next_wave()) > 85)
    waves = study.run(measure).waves
    assert waves.expected[2] == pytest.approx(80 - (waves.drawn[1] - 80) / 2)
    assert waves.planned.tolist() == pytest.approx([80] * 3)


def test_waves_that_draw_nothing_are_passed_over():
    study = new_study(design=replace(DESIGN, budget=80, wave_budgets=[80, 1e-9, 1e-9]))
    study.record(measure(study.next_wave()))
    assert not study.done
    assert study.record(measure(study.next_wave())).changed == 0
    assert study.done and study.waves.drawn.tolist()[1:] == [0, 0]


def test_a_failed_pilot_fit_gives_a_uniform_wave():
    study = new_study()
    study.record(measure(study.next_wave()) * 0)
    with pytest.warns(mw.MwptdWarning, match="Wave 2 is uniform"):
        study.next_wave()
    assert study.export().p2.nunique() == 1 and "Wave 2 is uniform" in repr(study)


def test_run_resumes_after_the_labeller_fails(finished, tmp_path):
    asked = []

    def flaky(rows):
        asked.extend(rows.index)
        if len(asked) > 100:
            raise ConnectionError
        return measure(rows).z

    with pytest.raises(ConnectionError):
        new_study(path=tmp_path / "s").run(flaky, batch_size=10)
    resumed = new_study(path=tmp_path / "s")
    assert resumed.status().labelled == len(asked) - 10
    assert resumed.run(measure).export().equals(finished.export())


def test_run_stops_when_the_labeller_leaves_a_row_out():
    study = new_study()
    first = study.next_wave().index[0]
    with pytest.raises(mw.InputError, match=f"no label for units '{first}'"):
        study.run(lambda rows: measure(rows).drop(first))
    assert study.status().pending == 1


def test_unmeasurable_rows_pass_their_weight_to_the_others():
    study = new_study()
    rows = study.next_wave()
    study.declare_unmeasurable(rows.index[:8], "image missing")
    study.record(measure(rows[8:]))
    weights = study.labelled_data().weight[rows.index]
    expected = [0] * 8 + [ROWS / 80 * len(rows) / (len(rows) - 8)] * (len(rows) - 8)
    np.testing.assert_allclose(weights, expected)
    summary = " ".join(study.run(measure).fit().summary().split())
    assert "could not be measured (image missing)" in summary and "at random" in summary
    assert study.export().unmeasurable.dropna().index.equals(rows.index[:8])


def test_whole_clusters_are_drawn_and_counted():
    data = CHEAP.assign(pair=np.arange(ROWS) // 2)
    study = new_study(data, design=replace(DESIGN, budget=120), cluster="pair")
    rows = study.next_wave()
    assert (rows.pair.value_counts() == 2).all()
    assert study.waves.loc[1, ["expected", "drawn"]].tolist() == pytest.approx([40, len(rows) / 2])
    study.declare_unmeasurable(rows.index[0], "deleted")
    fit = study.run(measure).fit()
    assert fit.diagnostics.clustered and fit.diagnostics.labels == study.waves.drawn.sum() - 1
    assert study.export().weight[rows.index[1]] == 0


def test_a_prior_guides_the_pilot_and_a_regressor_the_rest():
    rule = DecisionTreeRegressor(min_samples_leaf=10, random_state=0)
    design = replace(DESIGN, rule=rule, prior="doubt")
    record = new_study(CHEAP.assign(doubt=CHEAP.x.abs()), design=design).run(measure).export()
    np.testing.assert_allclose(record.p1, 0.02 + 0.02 * record.doubt / record.doubt.mean())
    assert record.p2.nunique() > 2


def test_the_efficient_method_weighs_by_total_inclusion():
    design = replace(DESIGN, rule=None, method="efficient", auxiliary=["hint"])
    study = new_study(CHEAP.assign(hint=FULL.z.round()), design=design, seed=3).run(measure)
    record = study.export()
    included = 1 - (1 - record[["p1", "p2", "p3"]]).prod(axis=1)
    np.testing.assert_allclose(record.weight, (record.wave > 0) / included)
    direct = mw.fit(MODEL, record, PROXIES, "weight", auxiliary=["hint"], seed=3)
    pd.testing.assert_series_equal(study.fit().params, direct.params)


def test_a_study_without_proxies():
    study = new_study(proxies=None, expensive=["z"], design=replace(DESIGN, rule=mw.Uniform()))
    fit = study.run(measure).fit()
    assert fit.diagnostics.control == "none" and abs(fit.params["z"] - 2) < 4 * fit.bse["z"]
