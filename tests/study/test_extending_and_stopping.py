"""Extensions, stops, and looks on the way."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from made_up_study import DESIGN, MODEL, PROXIES, measure, new_study

import mwptd_jax as mw
from mwptd_jax.results.simultaneous import Looks
from mwptd_jax.study import StudyLabels, fits
from mwptd_jax.study.schedule import Width

SHORT = replace(DESIGN, budget=150, exact=True)
LONG = replace(DESIGN, budget=250, waves=5, pilot=0.2, exact=True)


def width(fit, name="z"):
    return np.ptp(fit.conf_int().loc[name].to_numpy())


@pytest.fixture(scope="module")
def whole():
    return new_study(design=LONG).run(measure)


@pytest.fixture(scope="module")
def goal(whole):
    """A width that the third wave is the first to reach."""
    widths = [width(whole.fit(waves=k)) for k in (1, 2, 3)]
    assert widths[2] < min(widths[:2])
    return (min(widths[:2]) + widths[2]) / 2


@pytest.mark.parametrize("when", ["running", "finished"])
def test_an_extension_is_further_waves(when, whole, tmp_path):
    study = new_study(design=SHORT, path=tmp_path / "s")
    before = study.next_wave() if when == "running" else study.run(measure).fit()
    status = study.extend(100, waves=2)
    assert (status.budget, status.planned_waves, status.done) == (250, 5, False)
    resumed = new_study(design=SHORT, path=tmp_path / "s").run(measure)
    assert resumed.export().equals(whole.export()) and resumed.design == SHORT
    assert resumed.history().query("action == 'amendment'").new.tolist() == [
        {"extension/1": {"after": 3, "budgets": [50, 50], "stop_at_width": None}}
    ]
    assert "extended after wave 3" in " ".join(resumed.fit().notes)
    if when == "finished":
        again = resumed.fit(waves=3)
        assert again.interim and not before.interim
        assert again.conf_int(sequential=True).equals(before.conf_int(sequential=True))


def test_an_extension_has_its_own_budget_and_share():
    study = new_study(design=replace(DESIGN, budget=150, wave_weights=[1, 1, 2])).run(measure)
    study.extend(50)
    assert study.run(measure).waves.expected[4] == pytest.approx(50)
    assert study.current_design.shares == pytest.approx([3 / 16, 3 / 16, 6 / 16, 4 / 16])


@pytest.mark.parametrize("arguments", [(0,), (10.5,), (2, 3), (50, 0), (1900,)])
def test_an_impossible_extension_changes_nothing(arguments):
    study = new_study(design=SHORT)
    with pytest.raises(mw.InputError, match=r"budget|waves"):
        study.extend(*arguments)
    assert study.history().empty


def test_a_study_stops_at_its_width_and_can_go_on(whole, goal, tmp_path):
    study = new_study(design=replace(LONG, stop_at_width=goal), path=tmp_path / "s")
    study.record(measure(study.next_wave()))
    status = StudyLabels.open(study.path).status()
    assert status.width == width(whole.fit(waves=1)) and status.labels_needed > 0
    assert f"needs about {status.labels_needed} more" in repr(status)
    while not study.done:
        assert study.record(measure(study.next_wave())).changed == 50
    fit = study.fit()
    assert len(study.waves) == 3 and study.next_wave().empty and study.status().stopped
    assert not fit.interim and fit.params.equals(whole.fit(waves=3).params)
    study.extend(50)
    assert study.run(measure).fit().params.equals(whole.fit(waves=4).params)
    assert (study.status().budget, study.status().stop_at_width) == (200, None)


def test_a_stop_that_a_kill_kept_from_the_record_is_made_before_the_next_draw(tmp_path):
    study = new_study(design=replace(LONG, stop_at_width=100), path=tmp_path / "s")
    study.ledger.record(measure(study.next_wave()))
    assert mw.Study.load(study.path).next_wave().empty and study.done


def test_a_stop_gives_way_to_a_correction_made_during_its_fit(monkeypatch):
    study, width_of = new_study(design=replace(LONG, stop_at_width=100)), fits.width_of
    labels = measure(study.next_wave())

    def with_a_rival(*arguments):
        study.ledger.correct(labels[:1] + 1, "misread")
        return width_of(*arguments)

    monkeypatch.setattr(fits, "width_of", with_a_rival)
    study.record(labels)
    stop = study.history().new.iloc[-1]["stopped"]
    assert stop == {"after": 1, "width": width(study.fit())}


def test_few_labels_stop_no_study():
    design = replace(DESIGN, budget=None, wave_budgets=[20, 40, 40], exact=True, stop_at_width=100)
    study = new_study(design=design)
    study.record(measure(study.next_wave()))
    assert (
        "the fit warns that it is unreliable" in repr(study) and len(study.run(measure).waves) == 2
    )


def test_the_width_is_the_widest_targets(whole):
    def ratio(p):
        return p["z"] / p["x"]

    fit, status = whole.fit(), whole.ledger.status()
    targets = replace(LONG, target=[ratio, "x", {"x": 1, "z": -1}])
    each = [fit.transform(ratio), fit.contrast({"x": 1}), fit.contrast({"x": 1, "z": -1})]
    expected = [np.ptp(estimates.conf_int().to_numpy()) for estimates in each]
    assert fits.width_of(fit, fit, targets, status).widths == pytest.approx(expected)
    slopes = fits.width_of(fit, fit, replace(LONG, target=None), status)
    assert slopes.widths == [width(fit, "x"), width(fit)]


def test_status_fits_once_for_each_state_of_the_labels(monkeypatch):
    study, fitted, fit = new_study(design=LONG), [], fits.fit_with
    monkeypatch.setattr(fits, "fit_with", lambda *a, **k: fitted.append(1) or fit(*a, **k))
    labels = measure(study.next_wave())
    study.record(labels)
    assert not study.done and not fitted
    first = study.status().width
    study.record(measure(study.next_wave()[:5]))
    assert study.status().width == first and len(fitted) == 1
    study.correct(labels[:1] + 1, "misread")
    assert study.status().width != first and len(fitted) == 2


def test_the_forecast_of_labels_is_near_those_that_it_takes(whole):
    early = new_study(design=replace(LONG, stop_at_width=width(whole.fit()) * 0.99))
    for _ in range(3):
        early.record(measure(early.next_wave()))
    # A variance from 150 labels with products of normals has an error of about √(8 / 150).
    assert abs(np.log((150 + early.status().labels_needed) / 250)) < 2 * np.sqrt(8 / 150)


def test_the_labels_needed_follow_the_variance_of_a_difference_estimator():
    def variance(labels):  # of the gold values 4, and of the proxy's errors 1
        return 4 / 2000 + (1 / labels - 1 / 2000)

    now = Width(1, 0, [np.sqrt(variance(100))], [4 / 2000 / variance(100)], True)
    assert now.labels_needed(np.sqrt(variance(449.5)), 100, 2000) == 350
    assert now.labels_needed(0.99 * np.sqrt(variance(2000)), 100, 2000) == np.inf


@pytest.mark.parametrize("interval", ["calibrated", "wald"])
def test_a_sequential_interval_is_the_same_one_with_a_smaller_tail(whole, interval):
    fit = whole.fit(waves=3, interval=interval)
    alpha = 2 * Looks.after([LONG.budgets], 3).tail(0.05)
    assert 0.005 < alpha < 0.02 and "sequential intervals" in " ".join(fit.notes)
    derived = [fit.contrast({"x": 1, "z": -1}), fit.transform(lambda p: jnp.exp(p["z"]))]
    for each in (fit, fit.labels_only, *derived):
        assert each.conf_int(sequential=True).equals(each.conf_int(alpha))
    together = fit.conf_int(sequential=True, simultaneous=True)
    assert together.equals(fit.conf_int(0.05 / 3, sequential=True))


def test_a_plain_fit_has_no_waves_to_hold_over(whole):
    with pytest.raises(mw.InputError, match="this fit has none"):
        mw.fit(MODEL, whole.labelled_data(), PROXIES, "weight").conf_int(sequential=True)


def test_a_report_tells_of_a_stop_at_a_goal_that_an_extension_set():
    study = new_study(design=LONG)
    study.extend(50, stop_at_width=100)
    study.run(measure).extend(50)
    assert "had narrowed to the planned width." in study.run(measure).to_html()
