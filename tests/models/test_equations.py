import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from made_up_cohort import assert_equals_r, cohort

import mwptd_jax as mw
from mwptd_jax.core import Equations, Rows, Status, minimise

TABLE = cohort()
SOME = TABLE.assign(z=TABLE.z.where(TABLE.index % 3 == 0))
PROXIES, LINE = {"z": "z_pred"}, {"a": 0.0, "b": 0.0}


def instrumented(theta, row):
    residual = row["y"] - theta["a"] - theta["b"] * row["z"]
    return [residual * (row["z_pred"] + 3), residual]  # in an order with no symmetry


def squares(theta, row):
    return (row["y"] - theta["a"] - theta["b"] * row["z"]) ** 2 / 2


def test_instruments_equal_two_stage_least_squares():
    fit = mw.fit(mw.Model.from_equations(instrumented, LINE), TABLE)
    terms, instruments = (np.column_stack([np.ones(len(TABLE)), TABLE[c]]) for c in ("z", "z_pred"))
    fitted = instruments @ np.linalg.lstsq(instruments, terms)[0]
    params, outer = np.linalg.lstsq(fitted, TABLE.y)[0], np.linalg.inv(fitted.T @ fitted)
    scores = fitted * (TABLE.y.to_numpy() - terms @ params)[:, None]
    np.testing.assert_allclose(fit.params, params, 1e-10)
    np.testing.assert_allclose(fit.cov_params(), outer @ scores.T @ scores @ outer, 1e-8)


def mixed_gradient(theta, row):
    slope = jax.grad(squares)(theta, row)
    return [1e6 * slope["b"], 1e-6 * (slope["a"] - 5 * slope["b"])]


def weighted_sum(theta, columns, weights):
    return weights @ squares(theta, columns)


@pytest.mark.parametrize(
    "model",
    [mw.Model.from_equations(mixed_gradient, LINE), mw.Model.from_objective(weighted_sum, LINE)],
    ids=repr,
)
def test_a_loss_in_another_form_has_the_same_fit_and_intervals(model):
    found, expected = (mw.fit(each, SOME, PROXIES) for each in (model, mw.Model(squares, LINE)))
    np.testing.assert_allclose([found.params, found.bse], [expected.params, expected.bse], 1e-7)
    # Only a loss of one row shows each row's curvature along the inverse Hessian.
    assert (abs(found.conf_int() - expected.conf_int()).max(axis=1) < 0.1 * expected.bse).all()
    np.testing.assert_allclose(found.proxy_only.cov_params(), expected.proxy_only.cov_params())


def test_a_mean_over_pairs_has_the_variance_of_its_projection():
    def gini(theta, columns, weights):
        gaps = jnp.abs(columns["y"][:, None] - columns["y"][None])
        return (theta - weights @ gaps @ weights) ** 2

    fit = mw.fit(mw.Model.from_objective(gini, 0.0), TABLE)
    projection = np.abs(np.subtract.outer(*[TABLE.y.to_numpy()] * 2)).mean(axis=1)
    assert fit.params.item() == pytest.approx(projection.mean())
    assert fit.bse.item() == pytest.approx(2 * projection.std() / len(TABLE) ** 0.5)


def test_the_root_finder_solves_or_says_why_not(x64):
    def score(theta, row):
        return jnp.stack([row["x"], 1.0]) * (
            jax.nn.sigmoid(theta[0] + theta[1] * row["x"]) - row["y"]
        )

    solve = jax.jit(lambda rows, start: minimise(Equations(score, 2), rows, np.ones(8) / 8, start))
    x, y = np.repeat([0.0, 1], 4), np.array([0.0, 0, 0, 1, 0, 1, 1, 1])
    far = solve(Rows({"x": x, "y": y}), np.array([4.0, -9]))
    assert far.status == Status.OK
    np.testing.assert_allclose(far.params, np.log([1 / 3, 9]), 1e-12)
    separated = solve(Rows({"x": x, "y": y * x}), np.zeros(2))
    assert separated.status == Status.SEPARATION
    assert solve(Rows({"x": 0 * x + 2, "y": y}), np.zeros(2)).status == Status.SINGULAR


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (mw.Model.from_equations(lambda t, row: row["y"] - t["a"], LINE), "each of the 2"),
        (
            mw.Model.from_equations(lambda t, r: r["y"] - t + 2 * jnp.sign(r["y"] - t), 0.0),
            "jump as the parameters move",
        ),
        (
            mw.Model.from_objective(lambda t, c, w: w @ (c["y"] - c["x"].mean() - t) ** 2, 0.0),
            "must use the weights",
        ),
        (
            mw.Model.from_objective(lambda t, c, w: w @ (jnp.cumsum(w * c["y"]) - t) ** 2, 0.0),
            "order of the rows",
        ),
        (
            mw.Model.from_objective(
                lambda t, c, w: w @ (c["y"] - t[c["centre"].astype(int)]) ** 2, np.zeros(3)
            ),
            "past the end",
        ),
    ],
)
def test_what_would_be_silently_wrong_is_refused(model, message):
    with pytest.raises(mw.InputError, match=message):
        mw.fit(model, TABLE)


def test_firth_equals_brglm2_where_the_plain_fit_is_separated():
    table = TABLE.assign(rare=TABLE.case * (TABLE.group != "c"))
    with pytest.raises(mw.FitError, match=r"group\[T.c\] run to infinity.*firth=True"):
        mw.fit(mw.logit("rare ~ x + z + group"), table)
    with pytest.warns(mw.MwptdWarning, match=r"of group\[T.c\] are unreliable"):
        fit = mw.fit(mw.logit("rare ~ x + z + group", firth=True), table)
    expected = assert_equals_r(fit, "firth", errors=False)
    # R's errors are the model's own; these are a sandwich's.
    np.testing.assert_allclose(fit.bse, expected.se, 0.15)


def test_a_study_warns_of_separation_and_aims_the_next_wave_at_it():
    rng = np.random.default_rng(0)
    rare = np.arange(4000) < 200
    case = rng.random(4000) < np.where(rare, 0.0, 0.4)
    table = pd.DataFrame({"rare": 1 * rare, "guess": 1 * (case ^ (rng.random(4000) < 0.1))})
    design = mw.Design(400, waves=2, pilot=0.5, target="Intercept")
    study = mw.Study(mw.logit("case ~ rare"), table, {"case": "guess"}, design=design)
    rows = study.next_wave().index
    study.record(pd.DataFrame({"case": 1 * case[rows]}, rows))
    with pytest.warns(mw.MwptdWarning, match="aims at .* rare run to infinity.*firth=True"):
        assert study.next_wave().rare.mean() > 4 * rare.mean()
