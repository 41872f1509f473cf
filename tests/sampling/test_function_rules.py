"""A rule that is a function sets the probabilities, in a study, a simulation and a plan."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from made_up import PROXIES, population
from numpy.testing import assert_allclose

import mwptd_jax as mw

FULL, MEAN = population(600).assign(sd=np.tile([1.0, 3.0], 300)), mw.mean("z")
CHEAP = FULL.drop(columns="z")


def measure(rows):
    return FULL.z[rows.index]


def by_every_field(wave):
    spread = jnp.where(wave.number > 1, jnp.nanstd(wave.columns["z"]), 0.0)
    distance = jnp.abs(wave.columns["z_pred"] - wave.params["z"])
    return wave.columns["sd"] * wave.number + distance + spread + wave.labelled.mean()


def probabilities(study):
    return study.export().filter(regex=r"^p\d").to_numpy()


def study_of(rule, **options):
    return mw.Study(MEAN, CHEAP, PROXIES, design=mw.Design(120, waves=2, rule=rule), **options)


def test_a_studys_probabilities_follow_the_function():
    study = study_of(by_every_field).run(measure)
    first, second = probabilities(study).T
    assert "score that the analyst supplied" in study.to_html()
    score = FULL.sd + (FULL.z_pred - FULL.z_pred.mean()).abs()
    assert_allclose(first, 30 * score / score.sum())
    piloted = np.asarray(study.export().wave == 1)
    centre = np.average(FULL.z[piloted], weights=1 / first[piloted])
    score = (
        2 * FULL.sd + (FULL.z_pred - centre).abs() + FULL.z[piloted].std(ddof=0) + piloted.mean()
    )
    assert_allclose(second[~piloted], 90 * score[~piloted] / score[~piloted].sum(), 1e-6)


def test_a_row_with_no_score_keeps_the_overlap():
    study = study_of(lambda wave: wave.columns["sd"] > 2)
    study.next_wave()
    chances = probabilities(study)[:, 0]
    assert_allclose([chances.sum(), chances.min()], [30, 30 / 600 / 100])


@pytest.mark.slow
def test_an_oracle_has_the_closed_forms_gain():
    def draw(key, n):
        z_pred, error, coin = jax.random.normal(key, (3, n))
        sd = jnp.where(coin > 0.8416, 2.0, 0.2)
        return {"z": z_pred + sd * error, "z_pred": z_pred, "sd": sd}

    design = mw.Design(200, waves=1, rule=lambda wave: wave.columns["sd"])
    options = {"n": 2000, "truth": 0.0, "tuning": "identity", "interval": "wald"}
    row = mw.simulate(MEAN, draw, PROXIES, design=design, **options).summary().loc["z"]
    sd, share = np.array([2.0, 0.2]), np.array([0.2, 0.8])
    expected = (1 + 10 * share @ sd**2) / (1 + 10 * (share @ sd) ** 2)
    assert abs(row.gain - expected) < 4 * row.gain_se < 1


def test_a_simulations_rule_cannot_see_an_unbought_label():
    def peeking(wave):
        return 1 + wave.columns["z"] ** 2

    with pytest.raises(mw.InputError, match=r"peeking.*NaN scores in wave 1.*until they are"):
        mw.simulate(MEAN, FULL, PROXIES, design=mw.Design(100, rule=peeking))


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        (lambda wave: wave.columns["x"], "negative scores in wave 1"),
        (lambda wave: 2.5 - wave.number + 0 * wave.columns["x"], "negative scores in wave 3"),
        (lambda wave: 1 / (wave.columns["sd"] - 1), "infinite scores"),
        (lambda wave: wave.columns["sdd"], "asks for 'sdd'"),
        (lambda wave: jnp.ones(3), "one score for each row"),
        (lambda wave: 1.0 if wave.number == 1 else 2.0, "jnp.where"),
    ],
)
def test_a_bad_function_is_refused_before_a_simulation(rule, cause):
    with pytest.raises(mw.InputError, match=cause):
        mw.simulate(MEAN, FULL, PROXIES, design=mw.Design(100, rule=rule))


def test_a_study_refuses_a_bad_pilot_and_makes_a_later_bad_wave_uniform():
    study = study_of(lambda wave: wave.columns["x"])
    with pytest.raises(mw.InputError, match="negative scores"):
        study.next_wave()
    assert len(study.waves) == 0
    with pytest.warns(mw.MwptdWarning, match="Wave 2 is uniform.*negative"):
        study = study_of(lambda wave: (1.5 - wave.number) * wave.columns["sd"]).run(measure)
    assert np.nanstd(probabilities(study)[:, 1]) < 1e-12


def test_pairs_that_cannot_work_are_refused():
    with pytest.raises(mw.InputError, match="whole clusters"):
        mw.simulate(
            MEAN,
            FULL.assign(id=FULL.index // 2),
            PROXIES,
            cluster="id",
            design=mw.Design(50, rule=by_every_field),
        )
    with pytest.raises(mw.InputError, match="leave out prior"):
        mw.Design(50, rule=by_every_field, prior="sd")


def test_a_plan_forecasts_the_function():
    pilot = FULL.assign(
        z=(FULL.z_pred + FULL.sd**2 * (FULL.z - FULL.z_pred)).where(FULL.index < 300)
    )
    right, wrong = (
        mw.plan(MEAN, pilot, PROXIES, design=mw.Design(100, rule=rule), n=10_000)
        for rule in (lambda wave: wave.columns["sd"] ** 2, lambda wave: wave.columns["sd"] ** -2)
    )
    # With errors of 1 and 9 in equal halves, the variances are as 25, 41 and 203.
    uniform = right.se(100, "uniform")
    assert_allclose([right.se(100), wrong.se(100)], uniform * np.sqrt([25 / 41, 203 / 41]), 0.1)
