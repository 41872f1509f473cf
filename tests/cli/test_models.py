"""Each model, and each way that rows come about, has its flags."""

import shlex
from pathlib import Path

import pytest
from internals import build_parser, model_from
from made_up_cohort import cohort
from made_up_study import FULL, MODEL, PROXIES

import mwptd_jax as mw
from mwptd_jax.cli.options.families import FAMILIES

OLS = "--formula 'y ~ x + z' --proxy z=z_pred"
MODELS = {
    "ols --formula y~x": mw.ols("y~x"),
    "logit --formula y~x --firth": mw.logit("y~x", firth=True),
    "poisson --formula y~x+offset(log(t))": mw.poisson("y~x+offset(log(t))"),
    "mnlogit --formula y~x": mw.mnlogit("y~x"),
    "ologit --formula y~x": mw.ologit("y~x"),
    "huber --formula y~x --delta 2": mw.huber("y~x", 2),
    "quantreg --formula y~x --q 0.9": mw.quantreg("y~x", 0.9),
    "mean --formula y --by g": mw.mean("y", by="g"),
    "quantile --formula y --q 0.1": mw.quantile("y", 0.1),
    "cox --formula x --time t --event d --hazard-strata g": mw.cox("x", "t", "d", strata="g"),
    "classification --truth y --predicted p --positive a": mw.classification(
        "y", "p", positive="a"
    ),
    "auc --truth y --score s --positive a": mw.auc("y", "s", positive="a"),
    "bradley_terry --win w --a l --b r --reference m": mw.bradley_terry(
        "w", "l", "r", reference="m"
    ),
}


@pytest.mark.parametrize("command", ["fit data", "init study data", "simulate data", "plan data"])
def test_the_flags_give_the_librarys_models(command):
    parser = build_parser()
    assert [flags.split()[0] for flags in MODELS] == list(FAMILIES)
    for flags, model in MODELS.items():
        arguments = parser.parse_args(shlex.split(f"{command} --model {flags}"))
        assert model_from(arguments, stored=command.startswith("init")) == model


def test_a_survey_with_strata_margins_ranks_and_a_page(mwptd):
    data = cohort().assign(z=lambda table: table.z.where(table.chosen))
    data.to_csv("cohort.csv", index=False)
    found = mwptd(
        f"fit cohort.csv {OLS} --strata centre --survey-weights survey_weight --survey-strata "
        "centre --psu psu --margins --ranks --html page.html --plot effects.svg --json"
    ).json
    survey = mw.Survey(weights="survey_weight", strata="centre", psu="psu")
    fit = mw.fit(MODEL, data, PROXIES, strata="centre", survey=survey)
    assert found["bse"] == pytest.approx(fit.bse.to_dict())
    assert found["margins"]["z"]["estimate"] == pytest.approx(fit.params["z"])
    assert found["ranks"] == fit.ranks().to_dict("index")
    page = Path("page.html").read_text("utf-8")
    assert "<h2>Ranks" in page and "<h2>Average marginal effects" in page
    assert "estimate and 95% interval" in Path("effects.svg").read_text("utf-8")


def test_a_study_keeps_its_survey_and_population(mwptd):
    FULL.drop(columns="z").assign(w=2 + (FULL.x > 0)).to_csv("survey.csv")
    mwptd(f"init s.mwptd survey.csv {OLS} --budget 99 --survey-weights w --population finite")
    study = mw.Study.load("s.mwptd")
    assert (study.survey, study.population) == (mw.Survey(weights="w"), "finite")


def test_plan_takes_a_study_or_a_table(mwptd):
    pilot = FULL.assign(z=FULL.z[::25])
    pilot.to_csv("pilot.csv")
    design = "--wave-budgets 80,80,80 --target z --strata z_pred=3"
    mwptd(f"init s.mwptd pilot.csv {OLS} {design} --known pilot.csv --known-as uniform")
    expected = mw.plan(mw.Study.load("s.mwptd"))
    found = mwptd("plan s.mwptd --width 0.3 --plot plan.png --json").json
    assert found["budget"]["adaptive"] == expected.budget_for(0.3)
    assert Path("plan.png").read_bytes().startswith(b"\x89PNG")
    assert "--target" in mwptd(f"plan pilot.csv {OLS}", code=2).err
    (row,) = mwptd(f"plan pilot.csv {OLS} {design} --budgets 500 --json").json["curve"]
    adaptive = mw.Design(wave_budgets=[80] * 3, target="z", rule=mw.Stratified({"z_pred": 3}))
    width = mw.plan(MODEL, pilot, PROXIES, design=adaptive).width(500)
    assert row["adaptive_width"] == pytest.approx(width)
