"""Equal estimators share compiled code, and none is ever served another's behaviour."""

import threading

import numpy as np
import pytest
from made_up import PROXIES, labelled, population
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import mwptd_jax as mw
from mwptd_jax.preparation.imputers import EstimatorCopy

TABLE = population(400)[["z", "z_pred"]]


class Power:
    def __init__(self, power):
        self.power = power

    def fit(self, features, values):
        pass

    def predict(self, features):
        return 1 + np.abs(features[:, 0]) ** self.power


class Shared(Power):
    def __deepcopy__(self, memo):
        return self


def like_named_class():
    return type("Power", (Power,), {})(1.0)


def scaled(factor):
    return make_pipeline(FunctionTransformer(lambda x: factor * x), Ridge())


@pytest.mark.parametrize(
    "make",
    [
        lambda: Power(np.arange(3.0)),
        lambda: RandomForestRegressor(random_state=np.random.RandomState(0)),
        lambda: make_pipeline(FunctionTransformer(np.tanh), Ridge(2.0)),
    ],
)
def test_instances_with_the_same_settings_are_equal(make):
    assert len({EstimatorCopy.of(make()), EstimatorCopy.of(make())}) == 1


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (Ridge(1.0), Ridge(1.0 + 1e-12)),
        (Power(np.zeros(5000)), Power(np.eye(1, 5000, 2500)[0])),
        (like_named_class(), like_named_class()),
        (scaled(1), scaled(2)),
        (Power([].append), Power([].append)),
        (Shared(1.0), Shared(1.0)),
        (Power(threading.Lock()), Power(threading.Lock())),
    ],
    ids=["setting", "array", "class", "closure", "method", "never copied", "cannot be copied"],
)
def test_any_that_could_behave_otherwise_are_not(first, second):
    assert EstimatorCopy.of(first) != EstimatorCopy.of(second)


def test_a_warm_start_forgets_the_labels_that_it_has_seen():
    features, seen, values = np.split(np.random.default_rng(0).normal(size=(50, 3)), 3, axis=1)
    fresh, used = (RandomForestRegressor(3, warm_start=True, random_state=0) for _ in range(2))
    used.fit(features, seen.ravel())
    copy = EstimatorCopy.of(make_pipeline(used)).fitted(features, values.ravel())
    assert_allclose(copy.predict(features), fresh.fit(features, values.ravel()).predict(features))


def second_wave(estimator):
    design = mw.Design(80, waves=2, pilot=0.5, rule=mw.Regressor(estimator))
    study = mw.Study(mw.mean("z"), TABLE.drop(columns="z"), PROXIES, design=design)
    study.record(TABLE.loc[study.next_wave().index, ["z"]])
    study.next_wave()
    return study.export().p2.to_numpy()


def simulated(estimator):
    design = mw.Design(80, waves=2, pilot=0.5, rule=mw.Regressor(estimator))
    options = {"design": design, "replications": 2, "interval": "wald", "workers": 1}
    return mw.simulate(mw.mean("z"), TABLE, PROXIES, **options).replications.estimate.to_numpy()


def learned(estimator):
    data = labelled(TABLE, labels=100)
    return mw.fit(mw.mean("z"), data, PROXIES, learner=estimator).params.to_numpy()


def test_a_rule_that_gives_nan_is_reported():
    with pytest.warns(mw.MwptdWarning, match="uniform, as the rule .* gave NaN"):
        assert np.nanstd(second_wave(Power(np.nan))) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("run", [second_wave, simulated, learned])
def test_an_equal_one_does_not_compile_and_a_changed_one_is_not_mistaken(run, compilations):
    estimator = Power(1.0)
    first = run(estimator)
    estimator.power = 3.0
    compilations.clear()
    assert_allclose(run(Power(1.0)), first, rtol=0)
    assert not compilations
    assert not np.allclose(run(estimator), first, rtol=1e-6, equal_nan=True)
