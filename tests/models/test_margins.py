import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from made_up_evaluation import GRADES, encoded, ratings, with_labels
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel

import mwptd_jax as mw
from mwptd_jax.models.margins import Margins

TABLE = ratings()
CODED = TABLE.assign(grade=TABLE.grade.cat.codes)


def averaged(model, theta, data=TABLE):
    """The rows' mean effects at given coefficients, with no fit compiled."""
    views = encoded(model, data)[0]
    with jax.enable_x64(True):
        regression, of_row, names, entries = Margins(model, theta).effects(views)
        rows = regression.encoded.cheap | {name: each.cheap for name, each in entries.items()}
        each = np.asarray(jax.jit(jax.vmap(of_row, (None, 0)))(np.asarray(theta), rows))
    return pd.Series(each.mean(axis=0), names)


def test_a_logits_equal_statsmodels_and_allow_for_the_covariates_sampling():
    data, formula = TABLE.copy(), "good ~ x + treated"
    fit = pickle.loads(pickle.dumps(mw.fit(mw.logit(formula), data)))
    data["x"] = 0.0  # the result has kept its own
    margins, theirs = fit.margins(), smf.logit(formula, TABLE).fit(disp=False, tol=1e-12)
    assert list(margins.params.index) == ["x", "treated"] and margins.interval == "calibrated"
    assert_allclose(margins.params, theirs.get_margeff(dummy=True).margeff, rtol=1e-7)
    theta, terms, chance = theirs.params.to_numpy(), theirs.model.exog, theirs.predict()
    slope = chance * (1 - chance)
    along = (theta[1] * slope * (1 - 2 * chance)) @ terms / 600 + [0, slope.mean(), 0]
    by_coefficients = theirs.model.score_obs(theta) @ theirs.cov_params().to_numpy() @ along
    by_rows = theta[1] * (slope - slope.mean()) / 600
    assert_allclose(margins.bse["x"], np.linalg.norm(by_coefficients + by_rows), rtol=1e-6)
    assert abs(margins.bse["x"] / np.linalg.norm(by_coefficients) - 1) > 0.01


def test_the_average_over_a_gold_covariate_has_the_labels_noise():
    # The effect of x is z, with almost no error, so its margin is the mean of z.
    table = TABLE.assign(y=TABLE.x * TABLE.z + 1e-4 * TABLE.y)
    data = with_labels(table, "z")
    margin = mw.fit(mw.ols("y ~ x * z"), data).margins("x")
    assert_allclose(margin.params, data.z.mean(), rtol=1e-3)
    assert_allclose(margin.bse, data.z.sem(ddof=0), rtol=1e-3)


def test_those_of_a_plain_linear_model_are_its_coefficients():
    fit = mw.fit(mw.ols("y ~ x + C(group, contr.treatment('b'))"), TABLE)
    margins = fit.margins()
    assert list(margins.params.index) == ["x", "group[T.a]", "group[T.c]"]
    assert_allclose(margins.tidy(), fit.tidy()[1:], rtol=1e-4, atol=1e-12)
    with pytest.raises(mw.InputError, match="Unknown covariate 'w'"):
        fit.margins("w")


def test_effects_pass_through_interactions_and_transforms():
    formula = "count ~ scale(x) * group + np.log(z) + I(z * treated) + I(x > 1)"
    model, theta = mw.poisson(formula), np.linspace(-0.4, 0.4, 9)
    names = encoded(model, TABLE)[1].layout.names
    p, centre, scale = dict(zip(names, theta, strict=True)), TABLE.x.mean(), TABLE.x.std()

    def mean(step=TABLE.x > 1, **changed):
        d = TABLE.assign(**changed)
        x = (d.x - centre) / scale
        eta = p["Intercept"] + p["scale(x)"] * x + p["np.log(z)"] * np.log(d.z)
        eta += p["I(z * treated)"] * d.z * d.treated + p["I(x > 1)"] * step
        for g in "bc":
            eta += (d.group == g) * (p[f"group[T.{g}]"] + p[f"scale(x):group[T.{g}]"] * x)
        return np.exp(eta).mean()

    expected = {
        c: (mean(**{c: TABLE[c] + 1e-6}) - mean(**{c: TABLE[c] - 1e-6})) / 2e-6 for c in "xz"
    }
    expected |= {f"group[T.{g}]": mean(group=g) - mean(group="a") for g in "bc"}
    expected |= {"treated": mean(treated=1) - mean(treated=0), "I(x > 1)": mean(1) - mean(0)}
    assert averaged(model, theta).to_dict() == pytest.approx(expected, rel=1e-6)


def test_each_level_of_an_outcome_has_its_own():
    theirs = smf.mnlogit("grade ~ x + z", CODED).fit(disp=False)
    ours = averaged(mw.mnlogit("grade ~ x + z"), theirs.params.to_numpy().T.ravel())
    assert list(ours.index) == [f"{grade}:{name}" for grade in GRADES for name in "xz"]
    assert_allclose(ours, theirs.get_margeff().margeff.T.ravel())
    ordered, x = OrderedModel(TABLE.grade, TABLE[["x"]], distr="logit"), TABLE[["x"]].to_numpy()
    up, down = (ordered.predict(np.array([0.7, -1, np.log(1.5)]), x + h) for h in (1e-6, -1e-6))
    ours = averaged(mw.ologit("grade ~ x"), [0.7, -1, 0.5])
    assert_allclose(ours, (up - down).mean(axis=0) / 2e-6, rtol=1e-6)


def test_what_has_none_says_so():
    with pytest.raises(mw.InputError, match="has no marginal effects"):
        mw.fit(mw.mean("good", by="group"), TABLE).margins()
    with pytest.raises(mw.InputError, match="no covariate"):
        averaged(mw.logit("good ~ 1"), [0.0])
    with pytest.raises(mw.InputError, match="depends on the other rows of 'x'"):
        averaged(mw.logit("good ~ I(x.rank())"), [0.0, 0.0])


@pytest.mark.parametrize("steps", ["I(x // 0.5)", "np.floor(2 * x)"])
def test_a_term_that_rises_by_jumps_has_an_effect_for_each_step(steps):
    assert averaged(mw.ols(f"x ~ {steps}"), np.array([1.0, 3.0])).to_dict() == {steps: 3}
    both = averaged(mw.ols(f"treated ~ x + {steps}"), np.array([1.0, 2.0, 3.0]))
    assert both.to_dict() == {"x": 2, steps: 3}
