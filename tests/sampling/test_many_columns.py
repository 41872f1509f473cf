"""Embeddings, categories with many levels, a user's learner, and proxies unlike their gold."""

import numpy as np
import pandas as pd
import pytest
from made_up import PROXIES, assert_covers, labelled
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeRegressor

import mwptd_jax as mw

pytestmark = pytest.mark.slow

ROWS, LABELS, MEAN = 8000, 1000, mw.mean("z")


def with_signal(signal, rng):
    """The proxy misses `signal`, and nothing can predict the rest of its error."""
    proxy, noise = rng.normal(size=(2, ROWS))
    return pd.DataFrame({"z": proxy + signal + 0.5 * noise, "z_pred": proxy})


def explained(table, signal, **options):
    """The share of the signal's variance that the learned control variate removes."""
    fit = mw.fit(MEAN, labelled(table, labels=LABELS), PROXIES, **options)
    assert abs(fit.params["z"] - table.z.mean()) < 4 * fit.bse["z"]
    left = (fit.bse["z"] ** 2 - table.z.var() / ROWS) / (1 / LABELS - 1 / ROWS)
    return 1 - (left - 0.25) / signal.var()


def test_an_embedding_serves_as_vectors_and_as_columns():
    rng = np.random.default_rng(0)
    topics = rng.normal(size=(ROWS, 20))
    embedding = topics @ rng.normal(size=(20, 300)) + rng.normal(size=(ROWS, 300))
    signal = topics @ rng.normal(0, 0.3, 20)
    table = with_signal(signal, rng)
    assert explained(table.assign(text=list(embedding)), signal, auxiliary="text") > 0.9
    columns = pd.DataFrame(embedding).add_prefix("e")
    assert explained(table.join(columns), signal, auxiliary=list(columns)) > 0.9


def test_hundreds_of_levels_come_near_the_best_linear_predictor():
    rng = np.random.default_rng(0)
    site = rng.integers(0, 200, ROWS)
    signal = rng.normal(size=200)[site]
    table = with_signal(signal, rng).assign(site=[f"s{k}" for k in site])
    known = rng.poisson(LABELS * 7 / 8 / 200, 100_000)  # labels of a row's level in other folds
    best = np.mean(known / (known + 0.25))
    assert best - 0.06 < explained(table, signal, auxiliary="site") < best + 0.04


def test_a_learner_finds_what_ridge_regression_cannot_and_is_not_fooled_by_its_memory():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=ROWS)
    signal = 2 * np.sign(np.sin(25 * x))
    table, tree = with_signal(signal, rng).assign(x=x), DecisionTreeRegressor(random_state=0)
    # A full tree repeats its labels, so without cross-fitting it would seem to explain the noise.
    assert 0.6 < explained(table, signal, auxiliary="x", learner=tree) < 1
    assert explained(table, signal, auxiliary="x") < 0.3


def test_a_study_takes_a_classifier_and_checks_it_on_loading(tmp_path):
    rng = np.random.default_rng(0)
    table = with_signal(0, rng)[:2000].assign(z=lambda t: 1.0 * (t.z > 0))
    design = mw.Design(200, 2, method="efficient", learner=LogisticRegression())
    assert mw.Design(200, 2, method="efficient", rule=design.learner) == design
    study = mw.Study(MEAN, table, PROXIES, design=design, path=tmp_path / "s.mwptd")
    fit = study.run(lambda rows: table.loc[rows.index, ["z"]]).fit()
    assert fit.bse["z"] < 0.8 * fit.labels_only.bse["z"] and study.waves.rule[2] == "efficient"
    with pytest.raises(mw.InputError, match="Pass the design again"):
        mw.Study.load(tmp_path / "s.mwptd")
    other = mw.Design(200, 2, method="efficient", learner=KNeighborsRegressor())
    with pytest.raises(mw.InputError, match="not the design"):
        mw.Study.load(tmp_path / "s.mwptd", design=other)


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        (LogisticRegression(), "is a classifier"),
        (KNeighborsRegressor(n_neighbors=-1), "learner failed .* 'n_neighbors'"),
        (KNeighborsRegressor, r"write KNeighborsRegressor\(\)"),
    ],
)
def test_an_unsuitable_learner_is_refused(learner, message):
    table = labelled(with_signal(0, np.random.default_rng(0)))
    with pytest.raises(mw.InputError, match=message):
        mw.fit(MEAN, table, PROXIES, learner=learner)


def test_a_simulation_learns_a_judges_own_words_anew_in_each_replication():
    rng = np.random.default_rng(0)
    passed = rng.random(ROWS) < 0.4
    said = np.digitize(2.5 * passed + rng.normal(size=ROWS), [0.8, 1.7])
    words = np.where(rng.random(ROWS) < 0.05, None, np.array(["poor", "so-so", "great"])[said])
    design = mw.Design(200, waves=2)
    options = {"design": design, "n": 2000, "replications": 400, "alpha": 0.1}
    result = mw.simulate(MEAN, {"z": passed, "z_pred": words}, PROXIES, **options)
    summary = result.summary()
    assert_covers(summary, 0.9, 400)
    table = pd.DataFrame({"z": passed, "said": pd.Series(words).fillna("nothing")})
    left = (table.z - table.groupby("said").z.transform("mean")).var()
    best = np.sqrt(passed.var() / 2000 + left * (1 / 200 - 1 / 2000))
    assert_allclose(summary.baseline_rmse["z"], best, rtol=4 / np.sqrt(2 * 400))
    assert "serves to predict" in result.notes[0]
