"""Budgets in minutes or money."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mwptd_jax as mw

MEAN, PROXIES, ROWS = mw.mean("y"), {"y": "guess"}, 2000


def table(rows=ROWS, seed=0):
    """The proxy's errors are of one size, and the costs lognormal."""
    guess, error, cost = np.random.default_rng(seed).normal(size=(3, rows))
    return pd.DataFrame({"y": guess + error, "guess": guess, "minutes": np.exp(1.5 * cost)})


def started(data, budget=400, **options):
    design = {k: options.pop(k) for k in ("rule", "method", "waves") if k in options}
    design = mw.Design(budget, cost="minutes", **design)
    return mw.Study(MEAN, data.drop(columns="y"), PROXIES, design=design, **options)


@pytest.mark.parametrize(
    "options", [{}, {"method": "efficient"}, {"rule": mw.Stratified({"guess": 2})}]
)
def test_each_wave_expects_to_spend_its_budget_and_the_pilot_follows_the_root_of_the_cost(options):
    data = table()
    study = started(data, waves=2, **options).run(lambda rows: data.loc[rows.index, ["y"]])
    record, status = study.export(), study.status()
    assert_allclose(record.p1, 100 * data.minutes**-0.5 / np.sum(data.minutes**0.5), 1e-6)
    spent = data.minutes.groupby(record.wave).sum()
    left = max(min(400 - spent[1], 300), 150)  # an overspend comes off the next wave
    assert_allclose(record.p2 @ (data.minutes * (record.wave != 1)), left, 1e-6)
    assert_allclose(study.waves.cost, spent[1:])
    assert_allclose(status.spent, spent[1:].sum())
    assert "a budget of 400 in minutes for 2,000 rows" in repr(status)


def test_uniform_labelling_and_a_function_keep_their_proportions():
    data = table()
    for rule, scores in ((mw.Uniform(), 1), (lambda w: 2 + (w.columns["guess"] > 0), None)):
        scores = 2 + (data.guess > 0) if scores is None else np.ones(ROWS)
        study = started(data, waves=1, rule=rule)
        study.next_wave()
        assert_allclose(study.export().p1, 400 * scores / (scores @ data.minutes), 1e-6)


def test_the_units_of_cost_change_no_probability():
    data = table()
    minutes, cents = started(data), started(data.assign(minutes=data.minutes / 1e6), 400 / 1e6)
    assert minutes.next_wave().index.equals(cents.next_wave().index)
    assert_allclose(minutes.export().p1, cents.export().p1)


def test_a_cluster_costs_what_its_rows_do():
    data = table().assign(site=np.arange(ROWS) // 4)
    study = started(data, waves=1, rule=mw.Knn(), cluster="site")
    rows = study.next_wave()
    costs = data.groupby("site").minutes.transform("sum")
    assert_allclose(study.export().p1, 400 * costs**-0.5 / np.sum(costs**0.5 / 4), 1e-6)
    assert_allclose(study.status().spent, data.minutes[rows.index].sum())


def test_an_earlier_sample_and_an_extension_count_by_their_cost(tmp_path):
    data = table()
    known = data.y[:60].to_frame()
    started(data, waves=1, known=known, known_as="uniform", path=tmp_path / "s.mwptd")
    study = mw.Study.load(tmp_path / "s.mwptd")
    assert "Extended by 150.5 in minutes" in repr(study.extend(150.5))
    assert_allclose(study.current_design.budgets, [data.minutes[:60].sum(), 400, 150.5])
    with pytest.raises(mw.InputError, match="whose 'minutes' adds up to"):
        study.extend(data.minutes.sum() - 500)
    page = study.run(lambda rows: data.loc[rows.index, ["y"]]).to_html()
    assert "Spent minutes" in page and "fell with the square root of that cost" in page
    assert_allclose(study.status().spent, data.minutes[study.export().wave > 1].sum())


@pytest.mark.parametrize(
    ("value", "fault"),
    [(np.nan, "empty"), (np.inf, "infinite"), (0, "zero or negative"), (-2, "zero or negative")],
)
def test_a_bad_cost_is_refused_with_its_row(value, fault):
    data, design = table(), mw.Design(400, cost="minutes")
    data.loc[17, "minutes"] = value
    pilot = data.assign(y=data.y[:100])
    for call in (
        lambda: started(data),
        lambda: mw.simulate(MEAN, data, PROXIES, design=design),
        lambda: mw.plan(MEAN, pilot, PROXIES, design=design),
    ):
        with pytest.raises(mw.InputError, match=f"'minutes' is {fault} in rows 17\\."):
            call()


def test_other_mistakes_with_costs_are_refused():
    with pytest.raises(mw.InputError, match="fixes the number of labels"):
        mw.Design(400, cost="minutes", exact=True)
    with pytest.raises(mw.InputError, match="name of a column"):
        mw.Design(400, cost=np.ones(ROWS))
    with pytest.raises(mw.InputError, match="largest workable budget"):
        started(table(), 1e5)
    with pytest.raises(mw.InputError, match="about 1 labels"):
        started(table(), 1)
    with pytest.raises(mw.InputError, match="known before a row is labelled"):
        mw.simulate(MEAN, table(), PROXIES, design=mw.Design(400, cost="y"))


def test_a_plan_in_minutes_has_the_closed_forms_widths():
    data = table(20_000)
    pilot, minutes = data.assign(y=data.y[:4000]), data.minutes
    design = mw.Design(1, waves=1, cost="minutes")
    plan = mw.plan(MEAN, pilot, PROXIES, design=design, interval="wald")
    # Var(y) / N + E[1 / π - 1] Var(error) / N, with π by the budget.
    for way, price in (("uniform", minutes.mean()), ("adaptive", np.sqrt(minutes).mean() ** 2)):
        assert_allclose(plan.se(600, way), np.sqrt(1 / 20_000 + price / 600), 0.05)
    assert_allclose(plan.width(plan.budget_for(0.25)), 0.25, 0.002)
    assert "Budgets are in the units of minutes" in plan.summary()


@pytest.mark.slow
@pytest.mark.usefixtures("as_library")
def test_minding_costs_gains_what_theory_says_and_covers(tmp_path):
    def draw(key, n):
        guess, error, cost = jax.random.normal(key, (3, n))
        return {"y": guess + error, "guess": guess, "minutes": jax.numpy.exp(1.5 * cost)}

    design = mw.Design(400, waves=2, rule=mw.Stratified({"guess": 1}), cost="minutes")
    options = {"design": design, "n": 5000, "truth": {"y": 0.0}, "checkpoint": tmp_path / "c"}
    result = mw.simulate(MEAN, draw, PROXIES, replications=2000, **options)
    row, spent = result.summary().loc["y"], result.replications.cost
    best = (1 / 5000 + np.exp(1.125) / 400) / (1 / 5000 + np.exp(0.5625) / 400)
    assert abs(row.gain - best) < 4 * row.gain_se
    assert abs(row.coverage - 0.95) < 4 * row.coverage_se
    for costs in (spent, result.baseline.cost):
        assert abs(costs.mean() - 400) < 4 * costs.sem()
    again = mw.simulate(MEAN, draw, PROXIES, replications=2000, **options)
    again.save(tmp_path / "result", alphas=())
    assert mw.load_simulation(tmp_path / "result").summary().mean_cost["y"] == row.mean_cost
