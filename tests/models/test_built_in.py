"""With every row labelled, each model is the ordinary estimate with sandwich errors."""

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from made_up import INIT, PROXIES, labelled, population, squared_error
from numpy.testing import assert_allclose
from scipy import optimize, special

import mwptd_jax as mw

DATA = population()


def assert_same(ours, theirs, rtol=1e-7):
    assert_allclose(ours.params[theirs.params.index], theirs.params, rtol=rtol)
    assert_allclose(ours.bse[theirs.params.index], theirs.bse, rtol=rtol)


@pytest.mark.parametrize(("family", "y"), [("ols", "y"), ("logit", "binary"), ("poisson", "count")])
def test_equals_statsmodels_with_hc0_errors(family, y):
    theirs = getattr(smf, family)(f"{y} ~ x + z", DATA).fit(cov_type="HC0", disp=0)
    ours = mw.fit(getattr(mw, family)(f"{y} ~ x + z"), DATA, PROXIES, interval="wald")
    assert_same(ours, theirs)
    assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1), rtol=1e-7)
    assert_allclose(ours.pvalues, theirs.pvalues, rtol=1e-4)
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-6)


def test_formula_features_equal_statsmodels():
    formula = "y ~ center(z) * g + np.log(np.abs(x)) + I(z**2) + C(binary):x"
    data = DATA.astype({"binary": int})
    theirs = smf.ols(formula, data).fit(cov_type="HC0")
    ours = mw.fit(mw.ols(formula), data, PROXIES)
    assert set(ours.params.index) == set(theirs.params.index)
    assert_same(ours, theirs)


def test_mnlogit_equals_statsmodels():
    theirs = sm.MNLogit(DATA.g, sm.add_constant(DATA[["x", "z"]])).fit(cov_type="HC0", disp=0)
    ours = mw.fit(mw.mnlogit("g ~ x + z"), DATA)
    assert list(ours.params.index[:4]) == ["b:Intercept", "b:x", "b:z", "c:Intercept"]
    assert_allclose(ours.params, theirs.params.T.to_numpy().ravel(), rtol=1e-6)
    assert_allclose(ours.bse, theirs.bse.T.to_numpy().ravel(), rtol=1e-6)


def test_huber_equals_scipy_and_its_closed_form_sandwich():
    x, y = sm.add_constant(DATA[["x", "z"]]).to_numpy(), DATA.y.to_numpy() + 1000
    theta = optimize.least_squares(
        lambda t: y - x @ t, [1000, 0, 0], loss="huber", f_scale=1.0, xtol=1e-15, ftol=1e-15
    ).x
    residual = y - x @ theta
    bread = np.linalg.inv((x.T * (np.abs(residual) <= 1)) @ x)
    covariance = bread @ (x.T * np.clip(residual, -1, 1) ** 2) @ x @ bread
    ours = mw.fit(mw.huber("y ~ x + z", delta=1), DATA.assign(y=y))
    assert ours.diagnostics.curvature == "autodiff"
    assert_allclose(ours.params, theta, rtol=1e-6)
    assert_allclose(ours.cov_params(), covariance, rtol=1e-5)


def test_cluster_errors_equal_statsmodels():
    ids = np.random.default_rng(1).integers(0, 150, len(DATA))
    options = {"groups": ids, "use_correction": False}
    theirs = smf.ols("y ~ x + z", DATA).fit(cov_type="cluster", cov_kwds=options)
    data = DATA.assign(id=ids + 2**60)  # too long for a float to tell apart
    assert_same(mw.fit(mw.ols("y ~ x + z"), data, PROXIES, cluster="id"), theirs)


def test_small_sample_errors_are_hc3():
    theirs = smf.ols("y ~ x + z", DATA[:40]).fit(cov_type="HC3")
    ours = mw.fit(mw.ols("y ~ x + z"), DATA[:40], small_sample=True)
    assert_same(ours, theirs)
    assert ours.df.between(1, 37).all()


def test_no_proxy_gives_the_weighted_estimator():
    rng = np.random.default_rng(2)
    chance = special.expit(DATA.x - 2)
    weights = (rng.random(len(DATA)) < chance) / chance
    data = DATA.assign(z=DATA.z.where(weights > 0))
    theirs = smf.wls("y ~ x + z", data[weights > 0], weights=weights[weights > 0])
    assert_same(mw.fit(mw.ols("y ~ x + z"), data, weights=weights), theirs.fit(cov_type="HC0"))


@pytest.mark.parametrize("factor", [1e6, 1e-6])
@pytest.mark.parametrize("model", [mw.ols("y ~ x + z"), mw.logit("binary ~ x + z")], ids=repr)
def test_rescaling_a_column_only_rescales_its_coefficient(model, factor):
    data = labelled(DATA)
    plain = mw.fit(model, data, PROXIES)
    scaled = mw.fit(model, data.assign(z=data.z * factor, z_pred=data.z_pred * factor), PROXIES)
    assert_allclose(scaled.params * [1, 1, factor], plain.params, rtol=1e-8)
    assert_allclose(scaled.bse * [1, 1, factor], plain.bse, rtol=1e-7)


@pytest.mark.parametrize(
    "solver", ["lbfgs", optax.adam(0.1), optax.lbfgs()], ids=["L", "adam", "ox"]
)
def test_other_solvers_agree(solver):
    ours = mw.fit(mw.Model(squared_error, INIT, solver=solver), DATA)
    assert_same(ours, smf.ols("y ~ x + z", DATA).fit(cov_type="HC0"))


def test_pytree_parameters_and_vector_columns():
    def loss(theta, row):
        return (row["y"] - theta["level"]["a"] - theta["beta"] @ row["features"]) ** 2

    model = mw.Model(loss, {"level": {"a": 0}, "beta": jnp.zeros(2)})
    ours = mw.fit(model, {"y": DATA.y, "features": DATA[["x", "z"]].to_numpy()})
    assert list(ours.params.index) == ["level.a", "beta[0]", "beta[1]"]
    assert_allclose(ours.params, smf.ols("y ~ x + z", DATA).fit().params)


def test_bounds_hold_and_an_active_one_warns():
    def normal(theta, row):
        return jnp.log(theta["sd"]) + (row["y"] - theta["mean"]) ** 2 / (2 * theta["sd"] ** 2)

    model = mw.Model(normal, {"mean": 0, "sd": 1}, bounds={"sd": (1e-3, None), "mean": (None, 5)})
    assert_allclose(mw.fit(model, DATA).params, [DATA.y.mean(), DATA.y.std(ddof=0)])
    with pytest.warns(mw.MwptdWarning, match="mean reaches a bound"):
        pressed = mw.fit(model, DATA.assign(y=DATA.y + 10))
    assert_allclose(pressed.params, [5, np.sqrt(np.mean((DATA.y + 5) ** 2))])


def test_two_hundred_parameters():
    rng = np.random.default_rng(3)
    x = pd.DataFrame(rng.normal(size=(3000, 199))).add_prefix("x")
    y = x.sum(axis=1) + rng.normal(size=len(x))
    ours = mw.fit(mw.ols("y ~ " + " + ".join(x)), x.assign(y=y))
    theirs = sm.OLS(y, sm.add_constant(x).rename(columns={"const": "Intercept"}))
    assert_same(ours, theirs.fit(cov_type="HC0"), rtol=1e-6)


def test_rows_beyond_one_block_all_count():
    y = np.random.default_rng(4).normal(size=70_001)
    ours = mw.fit(mw.mean("y"), {"y": y})
    assert_allclose([ours.params["y"], ours.bse["y"]], [y.mean(), y.std() / np.sqrt(len(y))])


def test_a_changed_global_is_not_served_from_the_cache():
    shift = [0.0]
    model = mw.Model(lambda theta, row: (row["y"] + shift[0] - theta) ** 2, 0.0)
    before = mw.fit(model, DATA).params["theta"]
    shift[0] = 1e-3
    assert_allclose(mw.fit(model, DATA).params["theta"] - before, 1e-3)


def test_losses_that_differ_only_in_their_columns_are_told_apart():
    def difference(first, second):
        def loss(theta, row):
            values = {name: row[name] for name in ("x", "z")}
            return (values[first] - values[second] - theta) ** 2

        return mw.fit(mw.Model(loss, 0.0), DATA).params["theta"]

    expected = np.mean(DATA.x - DATA.z)
    assert_allclose([difference("x", "z"), difference("z", "x")], [expected, -expected])


def test_a_new_label_count_does_not_compile(compilations):
    mw.fit(mw.ols("y ~ x + z"), labelled(DATA, labels=200), PROXIES)
    compilations.clear()
    for labels in (150, 201, 250):
        mw.fit(mw.ols("y ~ x + z"), labelled(DATA, labels=labels), PROXIES)
    assert compilations == []
