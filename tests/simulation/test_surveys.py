"""Surveys and finite populations in simulations, studies, plans and the command."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from internals import derive_key
from made_up_cohort import cohort

import mwptd_jax as mw
from mwptd_jax.cli import main
from mwptd_jax.core.frames import ClusteredSurvey

pytestmark = pytest.mark.slow

TABLE, MODEL, PROXIES = cohort(), mw.mean("z"), {"z": "z_pred"}
WHOLE = mw.Survey(weights="survey_weight", strata="centre", psu="psu")
UNIFORM = mw.Design(200, waves=1, rule=mw.Uniform())


def test_primary_units_are_numbered_within_strata(x64):
    found = ClusteredSurvey.of_ids(np.array([7.0, 2, 7, 2, 2]), np.array([1.0, 1, 3, 1, 5]))
    assert found.of_unit.tolist() == [2, 0, 3, 0, 1]
    assert found.stratum[:4].tolist() == [0, 0, 1, 1] and found.freedom() == 2


@pytest.mark.parametrize("units", [400, 900])
def test_a_survey_drawn_again_counts_each_row_alike_and_keeps_its_groups(units, x64):
    of_unit, pairs = pd.factorize(TABLE.centre * 3 + TABLE.psu)
    survey, draws = ClusteredSurvey(of_unit, pd.factorize(pairs // 3)[0]).redraw(units), 4000
    keys = jax.vmap(lambda number: derive_key(0, number))(np.arange(draws))
    drawn = jax.jit(jax.vmap(lambda survey, key: survey(key, units, 400), (None, 0)))(survey, keys)
    picked, factors = np.asarray(drawn.units), np.asarray(drawn.factors)
    totals = np.array([np.bincount(*pair, 400) for pair in zip(picked, factors, strict=True)])
    totals *= 400 / picked.shape[1]
    assert (abs(totals.mean(axis=0) - 1) < 4.5 * totals.std(axis=0) / draws**0.5).all()
    sources = pd.Series(of_unit[picked[0]]).groupby(survey.frame.of_unit)
    assert (sources.nunique() == 1).all()


def test_a_finite_population_has_the_variance_of_its_labelling_alone():
    result = mw.simulate(MODEL, TABLE, expensive=["z"], design=UNIFORM, population="finite")
    row = result.summary().loc["z"]
    assert row.truth == pytest.approx(TABLE.z.mean())
    assert abs(row.rmse - TABLE.z.std() * (0.5 / 200) ** 0.5) < 4 * row.rmse_se
    assert abs(row.coverage - 0.95) < 4 * row.coverage_se
    with pytest.raises(mw.InputError, match="leave out n"):
        mw.simulate(MODEL, TABLE, PROXIES, design=UNIFORM, population="finite", n=300)


def test_primary_units_keep_the_coverage_that_correlated_rows_would_lose():
    def conversations(key, n):
        shared, own, error = jax.random.normal(key, (3, n))
        psu = np.arange(n) // 10
        return {"z": shared[psu] + own, "z_pred": shared[psu] + own + error / 2, "psu": psu}

    options = {"design": UNIFORM, "n": 400, "truth": 0.0, "survey": mw.Survey(psu="psu")}
    row = mw.simulate(MODEL, population=conversations, proxies=PROXIES, **options).summary()
    assert abs(row.coverage.item() - 0.95) < 4 * row.coverage_se.item()
    assert row.rmse.item() > 2 * (2 / 400) ** 0.5  # twice the error of independent rows


def test_a_study_stores_its_survey_and_agrees_with_fit_and_the_command(tmp_path, capsys):
    path, cheap = tmp_path / "s.mwptd", TABLE.drop(columns="z")
    mw.Study(MODEL, cheap, PROXIES, design=UNIFORM, survey=WHOLE, path=path)
    with pytest.raises(mw.MwptdError):
        mw.Study(MODEL, cheap, PROXIES, design=UNIFORM, path=path)
    study = mw.Study.load(path).run(lambda rows: TABLE.loc[rows.index, ["z"]])
    fit, data = study.fit(), study.labelled_data()
    assert study.survey == WHOLE and (fit.df == 8).all()
    data.to_csv(tmp_path / "d.csv", index=False)
    flags = "--survey-weights survey_weight --survey-strata centre --psu psu --weights weight"
    words = f"--model mean --formula z --proxy z=z_pred {flags} --json".split()
    assert main(["fit", str(tmp_path / "d.csv"), *words]) == 0
    printed = json.loads(capsys.readouterr().out)
    np.testing.assert_allclose(printed["conf_int"]["z"], fit.conf_int().iloc[0], 1e-9)

    plan = mw.plan(study, design=UNIFORM)
    assert plan.se(200, "uniform") == pytest.approx(fit.bse.item(), rel=0.1)
    finite = mw.plan(study, design=UNIFORM, population="finite")
    own = study.fit(population="finite").bse.item()
    assert finite.floor == 0 and finite.se(200, "uniform") == pytest.approx(own, rel=0.1)
