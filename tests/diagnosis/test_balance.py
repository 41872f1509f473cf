"""The check of the weighted labels against all rows."""

import datetime
import re
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from internals import read
from scipy import stats

import mwptd_jax as mw
from mwptd_jax.diagnosis.balance import Comparison, p_value_of, sampling_warnings
from mwptd_jax.tables import Roles

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
N = 5000
ROW = np.arange(N)
FIRST = ROW < 200
DAYS = pd.Timestamp("2024-01-01") + pd.to_timedelta(ROW // 20, "D")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def check(weights, frame=dict, cluster=None, auxiliary=(), **columns):
    """The warning, or "", for a mean whose proxy is `score`. A mask stands for equal weights."""
    rows = len(weights)
    weights = weights / weights.mean() if weights.dtype == bool else weights
    score = np.random.default_rng(1).random(rows)
    data = frame({"y": np.where(weights > 0, 0.5, np.nan), "score": score} | columns)
    views, units = read(mw.mean("y"), data, Roles.of({"y": "score"}), cluster)
    return "".join(sampling_warnings(views, units, units.shared(weights, "weight"), auxiliary))


def named(text):
    return re.search(r"they differ from all \w+ in (.*?)\. ", text)[1] if text else None


def drawn(rng, score, labels=100):
    chances = np.minimum(labels * score / score.sum(), 0.99)
    return (rng.random(len(score)) < chances) / np.maximum(chances, 1e-9)


def test_fit_and_plan_warn_until_the_true_weights_are_given(rng):
    y = 1.0 * (rng.random(N) < 0.3)
    score = 1 / (1 + np.exp(1.5 - 3 * y - rng.normal(size=N)))
    weights = drawn(rng, np.where(score > 0.5, 12.0, 1.0), 500)
    arguments = mw.mean("y"), {"y": np.where(weights, y, np.nan), "score": score}, {"y": "score"}
    with pytest.warns(mw.MwptdWarning, match="'score'.*inverse probabilities"):
        assert named(mw.fit(*arguments).warnings[0]) == "'score'"
    with pytest.warns(mw.MwptdWarning, match="'score'"):
        mw.plan(*arguments, design=mw.Design(100, rule=mw.Uniform()))
    assert not mw.fit(*arguments, weights).warnings


def test_the_shares_in_the_warning_are_those_of_the_data(rng):
    flag = rng.random(1000) < 0.3
    chosen = drawn(rng, 1 + 9.0 * flag) > 0
    text = check(chosen, flag=1 * flag)
    value = int(re.search(r"'flag' is (\d)", text)[1])
    labelled, overall = (flag[chosen] == value).mean(), (flag == value).mean()
    assert f"in {labelled:.0%} of the weighted labels, but in about {overall:.0%} of all" in text


def test_chances_are_near_the_hypergeometric_tail():
    comparison = Comparison.of(10.0 * (np.arange(1000) < 100))
    for labelled in (4, 8, 34, 40):
        inside = (np.arange(1000) < labelled) | (np.arange(1000) >= 800 + labelled)
        sums = comparison.sides @ inside[comparison.units]
        chance = p_value_of(comparison.deviances(sums[:, None, None])).item()
        exact = stats.hypergeom(1000, 200, 100)
        tail = min(exact.cdf(labelled), exact.sf(labelled - 1))
        assert tail - exact.pmf(labelled) < chance < tail


def test_the_chance_of_a_set_with_no_label_is_near_the_mid_p_value():
    comparison = Comparison.of(1000 / 30 * (np.arange(1000) < 30))
    sums = comparison.sides @ (comparison.units >= 800)
    chance = p_value_of(comparison.deviances(sums[:, None, None])).item()
    assert 0.5 < chance / (stats.hypergeom(1000, 200, 30).pmf(0) / 2) < 2


@pytest.mark.parametrize(
    "score",
    [lambda x: x > 0, lambda x: abs(x) < 0.7, lambda x: abs(x) > 0.7, lambda x: abs(x - 0.4) > 0.5],
    ids=["one side", "middle", "tails", "a hole"],
)
def test_location_spread_and_shape(rng, score):
    x = rng.normal(size=N)
    assert named(check(drawn(rng, 1.0 * score(x)) > 0, x=x)) == "'x'"


def test_wrong_weights(rng):
    x = rng.normal(size=N)
    weights = drawn(rng, np.where(x > 0.7, 10.0, 1.0), 300)
    upside_down, shuffled = weights.copy(), weights.copy()
    upside_down[weights > 0] **= -1
    shuffled[weights > 0] = rng.permutation(weights[weights > 0])
    assert not check(weights, x=x)
    assert named(check(upside_down / upside_down.mean(), x=x)) == "'x'"
    assert named(check(shuffled, x=x)) == "'x'"


def test_a_region_left_out_under_uneven_weights(rng):
    x = rng.normal(size=N)
    assert named(check(drawn(rng, (x > -0.5) * rng.uniform(1, 2, N), 300), x=x)) == "'x'"


@pytest.mark.parametrize(
    ("values", "shown"),
    [
        (np.sort(np.random.default_rng(2).normal(size=N)), "or less"),
        (ROW // 100, "or less"),
        (pd.array(np.where(ROW % 9 == 8, None, ROW // 100), "Int64"), "or less"),
        ([Decimal(int(row)) / 8 for row in ROW // 2], "or less"),
        (DAYS, "2024-01-"),
        (DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo"), "2024-01-"),
        (list(DAYS.date), "2024-01-"),
        (pd.to_timedelta(1001 * ROW, "ms"), "seconds"),
        ((DAYS + pd.to_timedelta(ROW, "s")).astype(str), "2024-01-"),
        (np.where(ROW < 2000, "web", "mail"), "'web'|'mail'"),
        (pd.Categorical(np.where(ROW < 2000, "web", "mail")), "'web'|'mail'"),
        ([f"site {row // 15:03}" for row in ROW], "site 000"),
        (["unsure" if row < 2000 else 1 for row in ROW], "'unsure'|'1'"),
        (np.where((ROW > 300) & (ROW % 3 == 0), np.nan, np.sin(ROW)), "missing| in 100%"),
    ],
)
def test_first_rows_of_a_sheet_sorted_by_an_unused_column(values, shown):
    text = check(FIRST, pd.DataFrame, other=values)
    assert named(text) == "'other'"
    assert re.search(shown, text)


@pytest.mark.parametrize("frame", [dict, pl.DataFrame, pa.table])
def test_every_frame_library(frame):
    columns = {"day": list(DAYS.date), "kind": ["ab"[row // 2500] for row in ROW], "id": ROW}
    columns["late"] = [None if row % 9 == 0 else bool(row > 2000) for row in ROW]
    columns["nested"] = [{"a": 1}] * N
    assert set(named(check(FIRST, frame, **columns)).split(", ")) == {"'day'", "'kind'", "'late'"}


@pytest.mark.parametrize("frame", [dict, pd.DataFrame, pl.DataFrame, pa.table])
def test_lists_and_dicts_are_compared_as_text(frame):
    late = (ROW > 2000).tolist()
    columns = {"tags": [["new"] * is_late for is_late in late], "meta": [{"v": v} for v in late]}
    assert set(named(check(FIRST, frame, **columns)).split(", ")) == {"'tags'", "'meta'"}


def test_scattered_levels_of_hundreds(rng):
    site = rng.integers(300, size=N)
    chosen = drawn(rng, 1.0 * (site % 4 == 0), 300) > 0
    assert named(check(chosen, site=pd.Categorical(site))) == "'site'"


def test_embeddings(rng):
    topic = rng.normal(size=N)
    vectors = np.outer(topic, rng.normal(size=64)) + 2 * rng.normal(size=(N, 64))
    text = check(drawn(rng, 1.0 * (topic > 0)) > 0, auxiliary=["v"], v=vectors)
    assert "A projection of 'v'" in text


def test_columns_that_number_or_record_the_sample_are_no_alarm(rng):
    pending = ROW < 300
    columns = {
        "row": ROW,
        "key": 10**18 + 7 * ROW,
        "name": [f"item {row}" for row in ROW],
        "weight": 25.0 * FIRST,
        "weight or one": np.where(FIRST, 25.0, 1.0),
        "wave": np.where(pending, 1 + ROW // 100, 0),
        "p2": np.where(ROW < 100, np.nan, rng.random(N)),
        "status": np.where(FIRST, "done", "to do"),
        "note": np.where(FIRST & (ROW % 2 == 0), "hard", ""),
        "other gold": np.where(ROW < 1500, rng.random(N), np.nan),
        "labelled on": DAYS.where(FIRST),
        "RAND()": np.sort(rng.random(N)),
    }
    assert not check(FIRST, pd.DataFrame, **columns)


def test_unused_columns_may_hold_anything():
    columns = {
        "objects": [object() for _ in ROW],
        "lists": [[1] * (row % 3) for row in ROW],
        "mixed": [(None, 1, "a", b"b", datetime.date.min, (1,))[row % 6] for row in ROW],
        "infinite": np.array([np.inf, -np.inf, 1e308, 0])[ROW % 4],
        "complex": 1j * (ROW % 2),
        "empty": [None] * N,
        "short": [1, 2],
        "scalar": 3,
        "matrix": np.ones((N, 2, 2)),
    }
    assert not check(FIRST, **columns)
    assert named(check(FIRST, **columns, day=DAYS)) == "'day'"


def test_the_unit_is_the_cluster(rng):
    sizes = rng.geometric(0.15, 1000)
    cluster = np.repeat(np.arange(1000), sizes)
    effect = rng.normal(size=1000)
    columns = {"cluster": "c", "x": effect[cluster] + rng.normal(size=len(cluster))}

    def warning(score):
        chosen = drawn(rng, score) > 0
        return check((chosen / chosen.mean())[cluster], c=cluster, **columns)

    assert not warning(np.ones(1000))
    assert "The mean of 'x'" in warning(1.0 * (effect > 0))
    assert named(warning(1.0 * sizes**2)).startswith("cluster size")


def test_ids_of_clusters_are_no_alarm():
    names = [f"talk {row // 10:03}" for row in ROW]
    assert not check(ROW < 1000, cluster="talk", talk=names, number=ROW // 10, row=ROW)


def test_periodic_rows_do_not_mislead_the_subsample(rng):
    rows = np.arange(100_100)
    periods = {f"period {period}": rows % period for period in (2, 4, 5, 10, 20)}
    assert not check(rows >= 100_000, **periods)
    assert "'period 20'" in check(drawn(rng, 1.0 * (rows % 20 < 5)) > 0, **periods)


def uneven_waves(rng, x, labels):
    """A uniform pilot, and a wave that gives a quarter of the rows a hundredth of the chance."""
    pilot = drawn(rng, np.ones(len(x)), labels / 4)
    later = drawn(rng, np.where(x < -0.7, 0.01, 1.3), 0.75 * labels) / (1 - labels / 4 / len(x))
    return np.where(pilot > 0, 0.25 * pilot, 0.75 * later)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, x: rng.permutation(len(x)) < 30,
        lambda rng, x: rng.permutation(len(x)) < 300,
        lambda rng, x: rng.permutation(len(x)) >= 20,
        lambda rng, x: drawn(rng, np.exp(1.5 * x)),
        lambda rng, x: uneven_waves(rng, x, 300),
    ],
    ids=["30", "300", "nearly all", "uneven", "waves"],
)
def test_false_alarms_stay_under_one_in_a_hundred(rng, draw):
    x, runs = rng.normal(size=N), 400
    columns = {"x": x, "heavy": rng.standard_cauchy(N), "rare": rng.random(N) < 0.01}
    columns["site"] = pd.Categorical(rng.integers(200, size=N))
    alarms = sum(bool(check(draw(rng, x), auxiliary=list(columns), **columns)) for _ in range(runs))
    assert alarms <= stats.binom(runs, 0.01).ppf(0.99)
