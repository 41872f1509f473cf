"""An earlier study teaches the draws and the control variate, and never enters the estimate."""

import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mwptd_jax as mw
from mwptd_jax.cli import main

MEAN, PROXIES, ROWS = mw.mean("y"), {"y": "guess"}, 2000
DESIGN = mw.Design(80, waves=2, method="efficient", auxiliary=["length", "topic"])


def week(seed, rows=ROWS, sign=1):
    """The judge is biased by topic, and far less sure of long rows."""
    random = np.random.default_rng(seed)
    guess, length, error = random.normal(size=(3, rows))
    topic = random.integers(0, 24, rows)
    y = guess + sign * 2 * np.cos(topic) + 0.3 * np.exp(sign * length / 2) * error
    return pd.DataFrame(
        {"y": y, "guess": guess, "length": length, "topic": [f"t{k}" for k in topic]}
    )


NOW, EARLIER = week(0), week(1, 300)
IN_HAND = NOW.assign(y=NOW.y[:60])


def started(data=NOW, design=DESIGN, **options):
    return mw.Study(MEAN, data.drop(columns="y"), PROXIES, design=design, **options)


def finished(study, data=NOW):
    return study.run(lambda rows: data.loc[rows.index, ["y"]])


def fitted(**options):
    return mw.fit(MEAN, IN_HAND, PROXIES, auxiliary=["length", "topic"], **options)


def test_a_helpful_study_narrows_a_fit_and_its_level_plays_no_part():
    plain, taught = fitted(), fitted(learn_from=EARLIER)
    assert taught.bse["y"] < 0.8 * plain.bse["y"]
    assert abs(taught.params["y"] - NOW.y.mean()) < 3 * taught.bse["y"]
    assert any("300 labels helped to predict" in note for note in taught.notes)
    shifted = fitted(learn_from=EARLIER.assign(y=100 + 5 * EARLIER.y))
    assert_allclose(shifted.tidy().estimate, taught.tidy().estimate, 1e-6)
    assert taught.labels_only.params.equals(plain.labels_only.params)
    assert pickle.loads(pickle.dumps(taught)).params.equals(taught.params)


def test_the_earlier_rows_order_and_its_other_topics_do_not_matter():
    taught = fitted(learn_from=EARLIER)
    assert_allclose(fitted(learn_from=EARLIER[::-1]).params, taught.params, 1e-6)
    renamed = EARLIER.assign(topic=EARLIER.topic.replace("t0", "a topic that is gone"))
    assert_allclose(fitted(learn_from=renamed).params, taught.params, atol=taught.bse["y"])


def test_labels_cannot_teach_their_own_fit():
    with pytest.warns(mw.MwptdWarning, match="holds many of the very rows"):
        fit = fitted(learn_from=IN_HAND.assign(guess=IN_HAND.guess + 1))
    assert_allclose(fit.bse, fitted().bse)
    # Another sample of the same table meets a few of them by chance, which does no harm.
    assert any(
        "helped" in note for note in fitted(learn_from=NOW.sample(300, random_state=0)).notes
    )


@pytest.mark.filterwarnings("ignore:.*like a random sample")  # no label has a gap
def test_vectors_teach_as_their_columns_do_whatever_blocks_they_are_read_in(monkeypatch):
    def with_vectors(table, gaps=0):
        vectors = np.float32(np.c_[table.length, np.cos(table.topic.str[1:].astype(int))])
        cells = [*vectors[: len(table) - gaps], *[None] * gaps]
        return table.assign(text=cells, first=vectors[:, 0], second=vectors[:, 1])

    def taught(auxiliary, earlier=EARLIER, gaps=0):
        data, earlier = with_vectors(IN_HAND, gaps), with_vectors(earlier)
        return mw.fit(MEAN, data, PROXIES, auxiliary=auxiliary, learn_from=earlier).tidy()

    at_once = taught("text", gaps=700)
    monkeypatch.setattr("mwptd_jax.preparation.earlier.BLOCK_ROWS", 300)
    pd.testing.assert_frame_equal(taught("text", gaps=700), at_once)
    pd.testing.assert_frame_equal(taught("text"), taught(["first", "second"]))
    with pytest.warns(mw.MwptdWarning, match="holds many of the very rows"):
        taught("text", IN_HAND.assign(guess=IN_HAND.guess + 1))


def test_the_pilot_follows_the_earlier_errors_and_the_study_needs_no_other_file(tmp_path):
    last = week(1).rename(columns={"guess": "old judge"})
    design = mw.Design(300, waves=1, rule=mw.Uniform())
    old = mw.Study(MEAN, last, {"y": "old judge"}, design=design, path=tmp_path / "old.mwptd")
    taught = started(learn_from=finished(old, last), path=tmp_path / "new.mwptd")
    in_memory = finished(started(learn_from=old))
    assert len(taught.next_wave()) and np.corrcoef(taught.export().p1, NOW.length)[0, 1] > 0.7
    (tmp_path / "old.mwptd").unlink()
    again = finished(mw.Study.load(tmp_path / "new.mwptd"))
    pd.testing.assert_frame_equal(again.export(), in_memory.export())
    fit = again.fit()
    assert fit.diagnostics.labels == again.status().labelled
    assert any("from guess, length, topic" in note for note in fit.notes)
    assert fit.bse["y"] < 0.8 * again.fit(learn_from=None).bse["y"]
    assert again.fit(control="proxy").diagnostics.control == "proxy"


@pytest.mark.filterwarnings("ignore:.*out of scale")
def test_labels_overrule_a_misleading_doubt():
    design = mw.Design(200, waves=2, pilot=0.5, method="efficient", auxiliary=["length"])
    data = NOW.assign(y=NOW.guess + np.exp(NOW.length) * np.random.default_rng(2).normal(size=ROWS))
    wrong = data.assign(length=-data.length, guess=data.guess + 1e-9)[:300]
    record = finished(started(data, design, learn_from=wrong), data).export()
    assert (
        record.p1.corr(data.length, "spearman")
        < -0.7
        < 0.7
        < record.p2.corr(data.length, "spearman")
    )


def test_one_seed_on_one_table_does_not_draw_the_teachers_rows_again():
    old = finished(started())
    new = started(learn_from=old)
    assert len(new.next_wave().index.intersection(old.export().query("wave > 0").index)) < 6


@pytest.mark.parametrize(
    ("earlier", "message"),
    [
        ("old.mwptd", "Study.load"),
        (3, "must be a Study or a table"),
        (EARLIER.drop(columns="y"), "has no labels of y"),
        (EARLIER.assign(y=EARLIER.y[:4]), "has 4 labels"),
        (EARLIER[["y"]], "none of the cheap columns"),
        (EARLIER.assign(y=1.0), "all alike"),
        (EARLIER.assign(length=list(np.ones((300, 3)))), "'length' has another shape"),
    ],
)
def test_an_earlier_study_that_cannot_teach_is_refused_before_any_draw(earlier, message):
    for call in (fitted, started):
        with pytest.raises(mw.InputError, match=message):
            call(learn_from=earlier)


def test_the_proxy_as_a_control_cannot_be_taught():
    with pytest.raises(mw.InputError, match="can only teach"):
        mw.fit(MEAN, IN_HAND, PROXIES, control="proxy", learn_from=EARLIER)


def test_like_learns_from_the_study_that_it_copies(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    NOW.drop(columns="y").to_csv("now.csv", index=False)
    last = week(1)
    old = started(last, path="old.mwptd")

    def init(*more):
        assert main(["init", f"{len(list(tmp_path.iterdir()))}.mwptd", "now.csv", *more]) == 0
        return capsys.readouterr().out

    assert "learns nothing from old.mwptd. The earlier study has 0 labels" in init(
        "--like", "old.mwptd"
    )
    finished(old, last)
    assert "learns from the labels of old.mwptd" in init("--like", "old.mwptd")
    assert "learns" not in init("--like", "old.mwptd", "--no-learning")
    EARLIER.to_csv("labels.csv", index=False)
    init("--proxy", "y=guess", "--budget", "80", "--learn-from", "labels.csv")
    taught = [
        mw.Study.load(path).settings.option("learn_from")
        for path in sorted(tmp_path.glob("?.mwptd"))
    ]
    assert main(["init", "2.mwptd", "now.csv", "--like", "old.mwptd"]) == 0  # again, unlearned
    assert main(["init", "3.mwptd", "now.csv", "--like", "old.mwptd"]) == 0
    assert [each and len(each["y"]) for each in taught] == [None, old.status().labelled, None, 300]


@pytest.mark.slow
@pytest.mark.usefixtures("as_library")
def test_a_helpful_study_gains_and_a_misleading_one_costs_little_and_both_cover(tmp_path):
    def draw(key, n):
        guess, length, error = jax.random.normal(key, (3, n))
        return {"y": guess + jax.numpy.abs(length) + 0.3 * error, "guess": guess, "length": length}

    guess, length, error = np.random.default_rng(0).normal(size=(3, 300))
    design = mw.Design(40, waves=1, method="efficient", auxiliary=["length"])
    options = {"design": design, "n": 600, "truth": {"y": np.sqrt(2 / np.pi)}, "replications": 600}
    rows = []
    for bias in (abs(length), -length):
        earlier = {"y": guess + bias + 0.3 * error, "guess": guess, "length": length}
        kept = {"checkpoint": tmp_path / "c"} if not rows else {}
        with warnings.catch_warnings(action="ignore", category=mw.MwptdWarning):
            result = mw.simulate(MEAN, draw, PROXIES, learn_from=earlier, **options, **kept)
        rows.append(row := result.summary().loc["y"])
        assert abs(row.bias) < 4 * row.bias_se and row.coverage > 0.95 - 4 * row.coverage_se
    assert rows[0].gain > 2 and rows[1].gain > 0.8
    with pytest.raises(mw.InputError, match="another earlier study"):
        mw.simulate(MEAN, draw, PROXIES, learn_from=earlier, checkpoint=tmp_path / "c", **options)
