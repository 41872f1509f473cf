"""A statistic of a gold column is the population's, and the interval allows for its noise."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from formulas.designs import design, encoded
from internals import problem_of
from made_up import assert_covers
from numpy.testing import assert_allclose

import mwptd_jax as mw

pytestmark = pytest.mark.slow

# The influence of a standard deviation is a square, and so skewed.
SKEWED = pytest.mark.filterwarnings("ignore:.*the outcome is skewed")
PROXIES = {"z": "guess"}


def population(rows=2000, seed=0):
    rng = np.random.default_rng(seed)
    z, x = rng.normal(50, 10, rows), rng.integers(0, 2, rows)
    y = 0.1 * z + x * (0.3 * z - 4) + rng.normal(size=rows)
    guess = 25 + 0.6 * z + rng.normal(0, 3, rows)
    return pd.DataFrame({"z": z, "x": x, "y": y, "guess": guess, "g": np.where(x, "a", "b")})


def unevenly_labelled(table, seed=1):
    chance = np.where(table.guess > 55, 0.2, 0.04)
    weights = (np.random.default_rng(seed).random(len(table)) < chance) / chance
    return table.assign(z=table.z.where(weights > 0)), weights


FULL = population()
DATA, WEIGHTS = unevenly_labelled(FULL)


@pytest.mark.parametrize(
    "term",
    [
        *["center(z)", "scale(log(z))", "standardize(z)", "poly(z, 3)", "I(z / z.sum())"],
        *["I(z - np.mean(z))", "I(z / z.var())", "I(z - np.percentile(z, 30))"],
        *["center(center(z)**2)", "I(z - z[g == 'a'].mean())", "I(z - x.mean() - guess.max())"],
        "bs(z, df=5, lower_bound=0, upper_bound=100)",
        "cr(z, df=3, lower_bound=0, upper_bound=100, constraints='center')",
    ],
)
def test_weighted_labels_give_the_whole_tables_transform(term):
    full = population(100_000)
    data, weights = unevenly_labelled(full)
    model = mw.ols(f"y ~ 0 + {term}")
    right = design(model, full)[1][weights > 0].to_numpy()
    found = design(model, data, PROXIES, weights)[1].to_numpy()
    # The weights are worth about 6,000 labels, so a statistic errs by some 1.3% of a deviation.
    assert (np.abs(found - right).mean(axis=0) < 0.06 * np.sqrt(np.mean(right**2))).all()


@SKEWED
def test_the_covariance_is_that_of_the_stacked_estimating_equations():
    z, x, y, w = (np.asarray(v, float)[WEIGHTS > 0] for v in (FULL.z, FULL.x, FULL.y, WEIGHTS))

    def estimate(w):
        mean = np.average(z, weights=w)
        scaled = (z - mean) / np.sqrt(np.average((z - mean) ** 2, weights=w))
        matrix = np.c_[np.ones(len(z)), scaled, x, scaled * x]
        return np.linalg.solve((matrix.T * w) @ matrix, (matrix.T * w) @ y)

    # The infinitesimal jackknife: how the whole procedure answers to each label's weight.
    terms = [(estimate(w * (1 + 1e-6 * one)) - estimate(w)) / 1e-6 for one in np.eye(len(w))]
    fit = mw.fit(mw.ols("y ~ standardize(z) * x"), DATA, weights=WEIGHTS)
    assert_allclose(fit.params, estimate(w), rtol=1e-9)
    assert_allclose(fit.bse, np.sqrt(np.sum(np.square(terms), axis=0)), rtol=0.01)
    assert any("intervals allow for that" in note for note in fit.notes)


def test_a_median_split_covers_the_populations_coefficients(x64):
    model, replications = mw.ols("z ~ I(z > np.median(z))"), 150
    right = 50 - 10 * np.sqrt(2 / np.pi)  # the mean of the lower half
    scores = []
    for seed in range(replications):
        data = {"z": np.r_[np.random.default_rng(seed).normal(50, 10, 250), np.nan]}
        problem = problem_of(model, data)
        rows = {name: values[:250] for name, values in problem.encoded.gold.items()}
        y, upper = rows["~outcome"], rows["I(z > np.median(z))"]
        matrix = np.c_[np.ones(250), upper]
        theta = np.linalg.lstsq(matrix, y)[0]
        gradients = matrix * (matrix @ theta - y)[:, None] + rows["~statistics"]
        error = np.linalg.norm(gradients @ np.linalg.inv(matrix.T @ matrix)[0])
        scores.append((theta[0] - right) / error)
    # With the median taken as known, the scores' deviation would be 1.37.
    assert abs(np.std(scores) - 1) < 3 / np.sqrt(2 * replications)


def test_a_simulation_acts_as_if_it_estimated_the_statistic():
    design = mw.Design(200, waves=1, rule=mw.Uniform())
    result = mw.simulate(
        mw.ols("y ~ center(z)"), FULL, expensive=["z"], design=design, replications=400
    )
    assert_covers(result.summary(), 0.95, 400)
    # The intercept is the mean of y. Around a known centre it would have the residuals' error.
    first = result.replications.query("parameter == 'Intercept'")
    assert_allclose(first.se.mean(), FULL.y.std() / np.sqrt(200), rtol=0.02)


@SKEWED
def test_other_labels_do_not_compile_again(compilations):
    model = mw.ols("y ~ standardize(z) * x")
    mw.fit(model, DATA, weights=WEIGHTS)
    compilations.clear()
    data, weights = unevenly_labelled(FULL, seed=2)
    mw.fit(model, data, weights=weights)
    assert compilations == []


UNKNOWABLE = [
    *["I(z / z.max())", "I(z - np.min(z))", "z.rank()", "z.cumsum()", "I(z.diff().fillna(0))"],
    *["pd.qcut(z, 3)", "pd.cut(z, 3)", "I(z - z.groupby(g).transform('mean'))", "I(z / len(z))"],
    *["I(z.round(-1) == z.round(-1).max())", "I(z - z.quantile(1))", "I(z * z.corr(y))"],
]


@pytest.mark.parametrize("term", UNKNOWABLE)
def test_what_labels_cannot_estimate_is_refused_unless_every_row_has_one(term):
    with pytest.raises(mw.InputError, match=r"depends on the other rows of 'z'.*Write a number"):
        mw.fit(mw.ols(f"y ~ {term}"), DATA, PROXIES, WEIGHTS)
    right = smf.ols(f"y ~ {term}", FULL).fit()
    y, x = design(mw.ols(f"y ~ {term}"), FULL, PROXIES)
    assert_allclose(x @ np.linalg.lstsq(x, y)[0], right.fittedvalues)


def test_studies_and_simulations_refuse_at_their_start():
    model, plan = mw.ols("y ~ I(z / z.max())"), mw.Design(200)
    with pytest.raises(mw.InputError, match="depends on the other rows"):
        mw.Study(model, FULL.drop(columns="z"), PROXIES, design=plan)
    with pytest.raises(mw.InputError, match="depends on the other rows"):
        mw.simulate(model, FULL, PROXIES, design=plan)


def test_a_population_function_is_told_to_write_the_number():
    def draw(key, n):
        return dict(zip(["y", "z", "guess"], jax.random.normal(key, (3, n)), strict=True))

    with pytest.raises(mw.InputError, match="value as a number"):
        model = mw.ols("y ~ I(z - z.mean())")
        mw.simulate(model, draw, PROXIES, design=mw.Design(200), n=2000, truth=[0, 0])


def test_a_spline_says_where_its_bounds_come_from_and_takes_any_proxy():
    data = DATA.assign(guess=3 * DATA.guess)
    views, result = encoded(mw.ols("y ~ bs(z, df=4)"), data, PROXIES, WEIGHTS)
    assert views.proxies and f"({DATA.z.min():.4g}, {DATA.z.max():.4g})" in result.notes[0]
    fixed = mw.ols("y ~ bs(z, df=4, lower_bound=0, upper_bound=100)")
    assert encoded(fixed, data, PROXIES, WEIGHTS)[1].notes == []
