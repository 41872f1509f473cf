"""The designs that need no rule: the pilot's leverage, and the paper's automatic rule."""

import numpy as np
import pandas as pd
import pytest
from internals import wave_after
from made_up import labelled, population
from numpy.testing import assert_allclose

import mwptd_jax as mw

FULL = population()
OLS, PROXIES = mw.ols("z ~ x"), {"z": "z_pred"}


def pilot(table=FULL, model=OLS, proxies=PROXIES, expensive=None, **options):
    design = mw.Design(400, **options)
    study = mw.Study(model, table.drop(columns="z"), proxies, design=design, expensive=expensive)
    study.next_wave()
    return study.export().p1.to_numpy(), study.waves.rule.iloc[0]


def by_hand():
    """0.7 of the slope's leverage, 0.15 of that for both coefficients, and 0.15 uniform."""
    design = np.c_[np.ones(len(FULL)), FULL.x]
    squares = (design @ np.linalg.inv(design.T @ design)) ** 2
    slope, both = np.sqrt(squares[:, 1]), np.sqrt((squares / squares.mean(axis=0)).mean(axis=1))
    return (0.15 + 0.15 * both / both.mean() + 0.7 * slope / slope.mean()) * 100 / len(FULL)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "efficient"},
        {"table": FULL.assign(z_pred=FULL.z_pred.mask(FULL.index % 9 == 0))},
        {"proxies": None, "expensive": "z"},
    ],
    ids=["paper", "efficient", "gaps in the proxy", "no proxy"],
)
def test_the_pilot_follows_the_leverage(options):
    probabilities, rule = pilot(**options)
    assert_allclose(probabilities, by_hand(), rtol=1e-6)
    assert rule == "leverage"


def test_an_explicit_rule_keeps_the_papers_uniform_pilot():
    probabilities, rule = pilot(rule=mw.Knn())
    assert (probabilities == 0.05).all() and rule == "Uniform()"
    assert mw.Design(400, rule=mw.Automatic()) == mw.Design(400)


def test_a_mean_has_no_leverage_but_a_probability_shows_its_doubt():
    assert pilot(model=mw.mean("z"))[1] == "Uniform()"
    chance = 1 / (1 + np.exp(-3 * FULL.z_pred))
    doubt = np.sqrt(chance * (1 - chance))
    expected = 0.05 * (0.3 + 0.7 * (0.5 + 0.5 * doubt / doubt.mean()))
    assert_allclose(pilot(FULL.assign(z_pred=chance), mw.mean("z"))[0], expected, rtol=1e-6)


VERDICTS = FULL.assign(z=1.0 * (FULL.z > 0), z_pred=1.0 * (FULL.z_pred > 0), score=FULL.z_pred)


def test_the_pilot_finds_the_threshold_behind_a_verdict():
    found = pilot(VERDICTS, mw.mean("z"), auxiliary=["score"])[0]
    distance = VERDICTS.score.abs().rank(pct=True)
    assert found[distance < 0.1].mean() > 2 * found[distance > 0.5].mean()
    assert found.min() > 0.65 * found.mean()  # the guess is only half believed


@pytest.mark.parametrize("method", ["paper", "efficient"])
def test_labels_keep_or_overrule_the_doubt_near_a_threshold(method):
    distance = VERDICTS.score.abs().rank(pct=True).to_numpy()
    design = mw.Design(600, 2, 0.5, method=method, auxiliary=["score"])
    coins = np.random.default_rng(0).random(len(FULL)) < 0.3

    def near_over_far(errs):
        table = labelled(VERDICTS.assign(z=abs(VERDICTS.z_pred - (errs & coins))), labels=300)
        record = np.full((len(table), 1), 0.15), 1 * table.z.notna().to_numpy()
        found = wave_after(mw.mean("z"), table, PROXIES, design, *record).probabilities
        unlabelled = record[1] == 0
        return found[unlabelled & (distance < 0.2)].mean() / found[distance > 0.8].mean()

    assert near_over_far(distance > 0.7) < 0.7 and near_over_far(distance < 0.3) > 2


def test_a_leaderboards_pilot_follows_the_variance_of_all_its_differences():
    random = np.random.default_rng(0)
    a, b = random.choice(5, (2, 2400), p=[0.5, 0.3, 0.1, 0.07, 0.03])
    a, b = a[a != b], b[a != b]
    table = pd.DataFrame({"a": a, "b": b, "z": np.nan, "z_pred": random.integers(0, 2, len(a))})
    model = mw.bradley_terry("z", "a", "b")
    scores = mw.fit(mw.bradley_terry("z_pred", "a", "b"), table).params
    scores = np.array([scores.get(str(k), 0.0) for k in range(5)])
    sides = np.eye(5)[a] - np.eye(5)[b]
    spread = 1 / (2 + 2 * np.cosh(sides @ scores))
    moves = sides @ np.linalg.pinv(sides.T * spread @ sides)  # of the scores about their mean
    each = (moves[:, 1:] - moves[:, :1]) ** 2
    total, every = np.linalg.norm(moves, axis=1), np.sqrt((each / each.mean(axis=0)).mean(axis=1))
    expected = 0.15 + 0.15 * every / every.mean() + 0.7 * total / total.mean()
    found = pilot(table, model)[0]
    # The verdicts are coins, so the doubt that is found in them is nearly even.
    assert np.median(abs(found / found.mean() / expected - 1)) < 0.02


def test_the_automatic_rule_finds_the_errors_by_an_auxiliary_column_in_any_row_order():
    rng = np.random.default_rng(1)
    hard, noise = rng.random(len(FULL)) < 0.3, rng.normal(size=(6, len(FULL)))
    table = pd.DataFrame(noise[:5].T).add_prefix("idle").assign(hard=hard, z_pred=FULL.z)
    table = labelled(table.assign(z=FULL.z + np.where(hard, 1, 0.1) * noise[5]), labels=250)
    design = mw.Design(500, 2, 0.5, auxiliary=list(table.columns[:6]))

    def second_wave(table):
        record = np.full((len(table), 1), 0.125), 1 * table.z.notna().to_numpy()
        wave = wave_after(mw.mean("z"), table, PROXIES, design, *record)
        return pd.Series(wave.probabilities, table.index).sort_index()

    found = second_wave(table)
    # The errors differ tenfold. With a perfect model of them, the discount and the insurance
    # would leave a ratio of 3.2; a ridge regression is shrunk toward 1.
    assert 2 < found[hard].mean() / found[~hard].mean() < 3.2
    # The paper's theorems ask for a rule that is symmetric in the rows.
    assert_allclose(second_wave(table.sample(frac=1, random_state=0)), found, rtol=1e-7)
