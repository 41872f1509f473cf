"""`fit`, `Study`, `simulate` and `plan` take the same options, and mean the same by them."""

import inspect
from dataclasses import replace

import numpy as np
import pytest
from made_up import PROXIES, labelled, population
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

import mwptd_jax as mw

TABLE, MEAN = population(), mw.mean("z")
CHEAP, PILOT = TABLE.drop(columns="z"), labelled(TABLE)
UNIFORM = mw.Design(200, waves=1, rule=mw.Uniform())


def measure(rows):
    return TABLE.loc[rows.index, ["z"]]


def study_with(design=UNIFORM, **options):
    return mw.Study(MEAN, CHEAP, PROXIES, design=design, **options).run(measure)


@pytest.mark.parametrize("entry", [mw.Study, mw.simulate, mw.plan])
def test_each_takes_every_option_of_fit(entry):
    options = inspect.signature(mw.fit).parameters.keys() - {"weights"}
    assert options <= inspect.signature(entry).parameters.keys()


@pytest.mark.parametrize(
    "options",
    [
        {"tuning": [[0.5]], "interval": "wald", "small_sample": True},
        {"control": "learned", "auxiliary": ["x", "y"]},
    ],
)
def test_a_study_keeps_its_options_and_fits_as_fit_does(options, tmp_path):
    study_with(path=tmp_path / "s", **options)
    study = mw.Study.load(tmp_path / "s")
    expected = mw.fit(MEAN, study.labelled_data(), PROXIES, "weight", **options)
    assert_allclose(study.fit().conf_int(), expected.conf_int(), rtol=1e-12)
    assert study.status().width == pytest.approx(np.ptp(expected.conf_int().to_numpy()))
    plain = study.fit(control="proxy", tuning="diagonal", interval="calibrated", small_sample=False)
    assert_allclose(plain.conf_int(), study_with().fit().conf_int(), rtol=1e-12)
    with pytest.raises(mw.InputError, match="different study"):
        study_with(path=tmp_path / "s")
    assert study_with(path=tmp_path / "s", **options).done


def test_a_studys_learner_has_to_be_passed_again(tmp_path):
    options = {"auxiliary": ["x", "y"], "learner": LinearRegression()}
    first = study_with(path=tmp_path / "s", **options).fit()
    with pytest.raises(mw.InputError, match="learner, which is never stored"):
        mw.Study.load(tmp_path / "s")
    again = mw.Study.load(tmp_path / "s", learner=LinearRegression()).fit()
    assert_allclose(again.params, first.params)
    assert first.bse.z < 0.9 * study_with().fit().bse.z


def test_options_that_cannot_work_are_refused_before_any_label():
    for options, cause in [
        ({"strata": "g"}, "the design draws them"),
        ({"auxiliary": ["q"]}, "Unknown"),
        ({"auxiliary": ["x"], "control": "proxy"}, 'need control="learned"'),
        ({"tuning": np.eye(2)}, "1 × 1 matrix"),
    ]:
        with pytest.raises(mw.InputError, match=cause):
            mw.Study(MEAN, CHEAP, PROXIES, design=UNIFORM, **options)
        with pytest.raises(mw.InputError, match=cause):
            mw.simulate(MEAN, TABLE, PROXIES, design=UNIFORM, **options)
    with pytest.raises(mw.InputError, match="cannot forecast the small-sample"):
        mw.plan(MEAN, PILOT, PROXIES, small_sample=True, interval="wald")


@pytest.mark.slow
def test_a_simulations_control_changes_its_fit_but_no_draw_and_not_its_baseline(tmp_path):
    """The waves learn from the proxy alone, and the fit from two more columns."""
    common = {"design": mw.Design(200, waves=2), "replications": 400, "checkpoint": tmp_path / "c"}
    learned = mw.simulate(MEAN, TABLE, PROXIES, auxiliary=["x", "y"], **common)
    with pytest.raises(mw.InputError, match="control, auxiliary or learner"):
        mw.simulate(MEAN, TABLE, PROXIES, **common)
    plain = mw.simulate(MEAN, TABLE, PROXIES, **common | {"checkpoint": None})
    assert learned.replications.labels.equals(plain.replications.labels)
    assert_allclose(learned.baseline.estimate, plain.baseline.estimate, rtol=1e-7)
    ours, theirs = learned.summary().loc["z"], plain.summary().loc["z"]
    assert abs(ours.coverage - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 400)
    assert ours.rmse < theirs.rmse and ours.mean_width < 0.95 * theirs.mean_width


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"tuning": "zero"}, {"tuning": np.diag([0.2, 0.2, 0.4])}, {"tuning": "full"}],
    ids=["zero", "matrix", "full"],
)
def test_a_plan_for_the_pilots_own_size_gives_its_fits_standard_error(options):
    model, pilot = mw.ols("y ~ x + z"), labelled(TABLE, labels=600)
    plan = mw.plan(model, pilot, PROXIES, target="z", design=UNIFORM, **options)
    fit = mw.fit(model, pilot, PROXIES, **options)
    # The plan takes the control variate's spread from the labels, and the fit from all rows.
    assert plan.se(600, "uniform") == pytest.approx(fit.bse.z, rel=0.04)


@pytest.mark.slow
def test_a_plan_takes_a_pilots_strata_and_a_studys_options():
    is_labelled = TABLE.groupby("g").cumcount() < TABLE.g.map({"a": 30, "b": 60, "c": 120})
    pilot = TABLE.assign(z=TABLE.z.where(is_labelled))
    weights = is_labelled / is_labelled.groupby(TABLE.g).transform("mean")
    plans = (
        mw.plan(MEAN, pilot, PROXIES, design=UNIFORM, **how)
        for how in ({"strata": "g"}, {"weights": weights})
    )
    assert next(plans).width(400) == pytest.approx(next(plans).width(400))
    study = study_with(interval="wald", auxiliary=["x", "y"])
    own, plain = mw.plan(study), mw.plan(study, control="proxy", interval="calibrated")
    assert (own.interval, plain.interval) == ("wald", "calibrated")
    assert own.se(200) == pytest.approx(study.fit().bse.z, rel=0.1)
    assert own.se(200) < plain.se(200) == pytest.approx(plain.se(200, "uniform"))


@pytest.mark.slow
def test_a_study_stops_on_the_kind_of_interval_that_it_reports():
    design = mw.Design(400, waves=2, pilot=0.5, rule=mw.Uniform())
    whole = study_with(design)
    widths = {
        kind: np.ptp(whole.fit(waves=1, interval=kind).conf_int().to_numpy())
        for kind in ("wald", "calibrated")
    }
    design = replace(design, stop_at_width=np.mean([*widths.values()]))
    stops = [
        len(study_with(design, interval=kind).waves) for kind in sorted(widths, key=widths.get)
    ]
    assert stops == [1, 2]
