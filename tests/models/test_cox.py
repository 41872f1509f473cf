import jax
import numpy as np
import pytest
from made_up_cohort import assert_equals_r, cohort, periods

import mwptd_jax as mw
from mwptd_jax.core import JointObjective, Rows
from mwptd_jax.models.survival import partial_loss

pytestmark = pytest.mark.slow

TABLE = cohort()
MODEL = mw.cox("x + z + group", time="time", event="event")
STRATIFIED = mw.cox("x * z + offset(z_pred)", "time", "event", strata="centre")


def test_equals_coxph_with_robust_errors_and_efron_ties():
    fit = mw.fit(MODEL, TABLE)
    assert list(fit.params.index) == ["x", "z", "group[T.b]", "group[T.c]"]
    assert_equals_r(fit, "cox")
    without_intercept = mw.fit(mw.cox("0 + x + z + group", "time", "event"), TABLE)
    assert_equals_r(without_intercept, "cox")


def test_equals_coxph_with_strata_and_an_offset():
    assert_equals_r(mw.fit(STRATIFIED, TABLE), "cox_strata")


def test_equals_weighted_coxph_on_the_labelled_rows():
    weights = TABLE.chosen / TABLE.groupby("centre").chosen.transform("mean")
    fit = mw.fit(MODEL, TABLE.assign(z=TABLE.z.where(TABLE.chosen)), weights=weights)
    assert_equals_r(fit, "cox_weighted")


def test_a_row_from_outside_has_the_gradient_of_its_twin_inside(x64):
    def loss(theta, rows, weights):
        return partial_loss(
            theta[0] * rows["x"], *map(rows.get, ["time", "event", "centre"]), weights
        )

    columns = {name: TABLE[name].to_numpy(float) for name in ("x", "time", "event", "centre")}
    # One outlives everybody, and one has a stratum to itself: neither is compared with any row.
    alone = {"x": [0.0, 2.0], "time": [1e4, 1.0], "event": [1.0, 1.0], "centre": [1.0, 1.5]}
    outside = {name: np.append(values[:50], alone[name]) for name, values in columns.items()}

    @jax.jit
    def gradients(columns, outside):
        objective = JointObjective(loss, 1).around(Rows(columns), np.linspace(1, 2, len(TABLE)))
        return [objective.row_gradients(np.full(1, 0.4), rows)[0] for rows in (columns, outside)]

    inside, found = gradients(columns, outside)
    np.testing.assert_allclose(found[:50], inside[:50], atol=1e-10)
    assert np.isfinite(found).all() and abs(found[-1]) < 1e-12


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mw.cox("time ~ x", "time", "event"), "covariates alone"),
        (lambda: mw.cox("x + strata(centre)", "time", "event"), 'strata="centre"'),
        (lambda: mw.fit(MODEL, TABLE.assign(event=TABLE.event + 1)), "between 0 and 1"),
        (lambda: mw.fit(MODEL, TABLE.assign(time=TABLE.time - 2)), "negative in rows"),
        (lambda: mw.fit(MODEL, TABLE.assign(time="soon")), "must be a number"),
        (lambda: mw.fit(MODEL, TABLE.assign(time=np.datetime64("2024-01-31"))), "holds dates"),
        (lambda: mw.fit(MODEL, TABLE.drop(columns="time")), "'time'"),
        (lambda: mw.fit(STRATIFIED, TABLE, {"centre": "psu"}), "must be a cheap column"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(mw.InputError, match=message):
        call()


def test_a_gold_covariate_on_a_fine_scale_gives_about_the_usual_width():
    table = cohort(1000)
    fit = mw.fit(mw.cox("x + z", "time", "event"), table.assign(z=table.z[:200]), {"z": "z_pred"})
    # Student's t reaches 2.5 standard errors only with under six degrees of freedom.
    assert (fit.conf_int().diff(axis=1).upper < 2 * 2.5 * fit.bse).all()


@pytest.mark.parametrize("strata", [None, "centre"])
@pytest.mark.parametrize("early_dropout", [False, True])
def test_a_term_that_is_constant_in_every_risk_set_is_refused(strata, early_dropout):
    table = TABLE.assign(z=0.7 * TABLE.groupby("centre").ngroup() if strata else 0.7)
    if early_dropout:
        table.loc[table.index[:9], ["time", "event", "z"]] = 0, 0, 5.0
    with pytest.raises(mw.FitError, match="no row informs z"):
        mw.fit(mw.cox("x + z", "time", "event", strata=strata), table)


def test_times_that_differ_by_rounding_are_tied():
    entry = np.random.default_rng(0).uniform(1990, 2020, len(TABLE))
    assert_equals_r(mw.fit(MODEL, TABLE.assign(time=(entry + TABLE.time) - entry)), "cox")


def test_matched_sets_are_warned_of_unless_they_are_clusters():
    table = TABLE.assign(pair=np.arange(len(TABLE)) // 2)
    model = mw.cox("x + z", "time", "event", strata="pair")
    with pytest.warns(mw.MwptdWarning, match="give cluster='pair'"):
        by_row = mw.fit(model, table)
    # The two rows share their pair's score, so their squares fall far short of its square.
    assert (mw.fit(model, table, cluster="pair").bse > 1.2 * by_row.bse).all()


def test_a_level_without_events_gets_no_advice_for_a_logit():
    with pytest.raises(mw.FitError, match=r"has no event, or all of them. Label more rows"):
        mw.fit(MODEL, TABLE.assign(event=TABLE.event * (TABLE.group != "c")))


def test_late_entry_equals_weighted_coxph_with_strata():
    weights = TABLE.chosen / TABLE.groupby("centre").chosen.transform("mean")
    table = TABLE.assign(z=TABLE.z.where(TABLE.chosen), entry=(TABLE.entry + 2000.1) - 2000.1)
    fit = mw.fit(mw.cox("x + z", "time", "event", "centre", entry="entry"), table, weights=weights)
    assert_equals_r(fit, "cox_entry")


def test_start_stop_rows_equal_coxph_with_a_cluster():
    model = mw.cox("x + z", "time", "event", entry="entry")
    assert_equals_r(mw.fit(model, periods(TABLE), cluster="person"), "cox_periods")


@pytest.mark.parametrize(
    ("terms", "table", "message"),
    [
        ("x", TABLE.assign(entry=TABLE.time), "'entry' is not before the exit 'time'"),
        ("x", TABLE.assign(entry=9, time=TABLE.time.where(TABLE.chosen)), "not before the exit"),
        ("x", TABLE.assign(entry=TABLE.entry.astype("timedelta64[s]")), "as numbers, or as dur"),
        ("x * late", periods(TABLE), "late is the same for all labelled rows at risk"),
    ],
)
def test_entries_that_leave_no_fit_are_named(terms, table, message):
    with pytest.raises(mw.InputError, match=message):
        mw.fit(mw.cox(terms, "time", "event", entry="entry"), table)
