"""A code for "no label" is never taken for a label in silence, and true labels are left alone."""

import numpy as np
import pandas as pd
import pytest
from internals import problem_of

import mwptd_jax as mw

ROWS = 1000
X, ERROR = np.random.default_rng(0).normal(size=(2, ROWS))
LABELLED, GUESS = np.arange(ROWS) < 150, X + 0.7 * ERROR
SCALES = {
    "verdict": (1 * (X > -0.5), 1 * (GUESS > -0.5)),
    "probability": (1 * (X > -0.5), 1 / (1 + np.exp(-GUESS))),
    "log odds": (1 * (X > -0.5), GUESS),
    "words": (np.where(X > 0, "pass", "fail"), np.where(GUESS > 0, "pass", "fail")),
    "worded judge": (1 * (X > -0.5), np.where(GUESS > -0.5, "good", "bad")),
    "classes": (np.where(X > 0, "kind", "rude"), np.where(GUESS > 0, "kind", "rude")),
    "rating": (np.clip(np.round(3 + X), 1, 5), 3 + GUESS),
    "price": (np.exp(X + 2), np.exp(GUESS + 2)),
    "change": (X, GUESS),
}
DESIGN = mw.Design(100, waves=1, rule=mw.Uniform(), exact=True)


def doubts(labels, judge=None):
    data = labels if isinstance(labels, pd.DataFrame) else {"y": labels, "judge": judge}
    options = {"expensive": "y"} if judge is None else {"proxies": {"y": "judge"}}
    problem = problem_of(mw.mean("y"), data, **options)
    return " ".join(doubt.message for doubt in problem.encoded.doubts)


def coded(labels, code, rows):
    return np.where(rows, str(code) if labels.dtype.kind == "U" else code, labels)


def study(judge, **options):
    data = pd.DataFrame({"judge": judge, **options.pop("columns", {})})
    return mw.Study(mw.mean("y"), data, {"y": "judge"}, design=DESIGN, **options)


@pytest.mark.parametrize("code", [-1, -99, 999, 9999.99])
@pytest.mark.parametrize("scale", SCALES)
def test_a_code_in_the_unlabelled_rows_is_refused(scale, code):
    labels, judge = SCALES[scale]
    with pytest.raises(mw.InputError, match=f"'y' is '?{code}'? in 850 of its 1,000"):
        doubts(coded(labels, code, ~LABELLED), judge)


@pytest.mark.parametrize("word", ["nan", "?", "Unlabelled", "TODO"])
def test_a_word_in_the_unlabelled_rows_is_refused(word):
    labels, judge = SCALES["classes"]
    with pytest.raises(mw.InputError, match="in 850 of its 1,000"):
        doubts(coded(labels, word, ~LABELLED), judge)


@pytest.mark.parametrize("code", [-1, -9, 999])
@pytest.mark.parametrize("scale", ["verdict", "probability", "rating", "price"])
def test_a_code_among_the_labels_brings_a_warning(scale, code):
    labels, judge = SCALES[scale]
    labels = np.where(LABELLED, coded(labels, code, np.arange(ROWS) < 8), np.nan)
    assert f"is {code} in 8 of its 150" in doubts(labels, judge)


def test_without_a_proxy_a_code_brings_a_warning():
    assert "is -1 in 850" in doubts(coded(SCALES["verdict"][0], -1, ~LABELLED))


SENTIMENT = np.digitize(X, [0.3, 1]) - 1  # mostly -1


@pytest.mark.parametrize("rows", [LABELLED, True], ids=["some", "all"])
@pytest.mark.parametrize(
    ("labels", "judge"),
    [
        *SCALES.values(),
        (SENTIMENT, np.digitize(GUESS, [0.3, 1]) - 1),
        (SENTIMENT, GUESS),
        (SENTIMENT, np.array(["sad", "calm", "glad"])[np.digitize(GUESS, [0.3, 1])]),
        (SENTIMENT, 1 / (1 + np.exp(GUESS))),
        (np.digitize(X, [-0.5, 0.5]) - 1, None),
        (np.sign(X - 0.5), 1 * (GUESS > 0)),
        (np.round(2 * X), GUESS),
        (np.clip(np.round(9 + X), 0, 10), GUESS),
        (np.clip(np.round(85 + 10 * X), 0, 100), GUESS),
        (np.where(X > 1, "mild", "none"), np.where(GUESS > 1, "mild", "none")),
    ],
)
def test_true_labels_bring_no_warning(labels, judge, rows):
    assert not doubts(pd.Series(labels).where(np.broadcast_to(rows, ROWS)), judge)


@pytest.mark.parametrize("code", [-1, 999])
@pytest.mark.parametrize("scale", ["verdict", "probability", "rating", "price"])
def test_known_labels_with_a_code_are_refused(scale, code):
    labels, judge = SCALES[scale]
    labels = pd.Series(coded(labels, code, ~LABELLED))
    with pytest.raises(mw.InputError, match=f"known labels cannot be used.* {code} "):
        study(judge, known=labels, columns={"y": labels})


def test_a_code_in_the_data_does_not_vouch_for_itself():
    labels, judge = SCALES["verdict"]
    begun = study(judge, columns={"y": coded(labels, -1, ~LABELLED)})
    rows = begun.next_wave().index
    with pytest.raises(mw.InputError, match="takes only 0 and 1"):
        begun.record(pd.Series([-1, *labels[rows[1:]]], rows))


def test_a_study_warns_of_a_code_until_it_is_declared_a_label():
    labels, judge = SCALES["price"]
    begun = study(judge)
    rows = begun.next_wave().index
    with pytest.warns(mw.MwptdWarning, match="is -1 in 5 of its 100"):
        begun.record(pd.Series(coded(labels[rows], -1, np.arange(100) < 5), rows))
    assert "is -1 in 5" in doubts(begun.labelled_data(), judge)
    begun.declare_levels({"y": "any"})
    assert not doubts(begun.labelled_data(), judge)
