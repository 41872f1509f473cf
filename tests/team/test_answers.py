"""What a study remembers of its team, and how well that agrees."""

import shutil
import sqlite3
import warnings
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from made_up_team import LOG
from scipy import stats
from sklearn.metrics import cohen_kappa_score

import mwptd_jax as mw
from mwptd_jax.storage import Gold, Ledger, StudyFileError
from mwptd_jax.study import StudyLabels

STORED = Path(__file__).parents[1] / "storage"
N = None
# Krippendorff (2011), "Computing Krippendorff's Alpha-Reliability", sections C and D.
PUBLISHED = {
    "a": [1, 2, 3, 3, 2, 1, 4, 1, 2, N, N, N],
    "b": [1, 2, 3, 3, 2, 2, 4, 1, 2, 5, N, 3],
    "c": [N, 3, 3, 3, 2, 3, 4, 2, 2, 5, 1, N],
    "d": [1, 2, 3, 3, 2, 4, 4, 1, 2, 5, 1, N],
}


def record(study, **sheets):
    """Record a sheet for each name, with its answers for the first rows that were drawn."""
    ids = pd.Index(list(study.ledger.drawn()), name="id")
    for name, answers in sheets.items():
        pd.DataFrame({"ok": answers}, ids[: len(answers)], dtype=object).to_csv(f"w-{name}.csv")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mw.MwptdWarning)
        return mw.record_sheets(study, [f"w-{name}.csv" for name in sheets])


def test_alpha_is_krippendorffs_published_value(study):
    study.ledger.amend_gold(Gold("ok", levels=(1.0, 2.0, 3.0, 4.0, 5.0)))
    record(study, **PUBLISHED)
    for scale, alpha in {None: 0.743, "ordinal": 0.815, "interval": 0.849}.items():
        found = study.agreement(scale).params
        assert list(found.index) == ["agreement", "alpha"]
        assert found["alpha"] == pytest.approx(alpha, abs=5e-4)
    assert "Krippendorff's alpha 0.74" in str(study.status())


def test_kappa_is_scikit_learns_and_settling_does_not_change_it(study):
    a, b = np.random.default_rng(0).choice(["pass", "fail"], (2, 20), p=[0.7, 0.3])
    study.set_team(["a", "b"], 1)
    receipt = record(study, a=a, b=b)
    assert study.status().disagreements == len(receipt.disagreements) == (a != b).sum()
    with pytest.raises(mw.InputError, match="settle them first"):
        study.close_wave()
    record(study, settled=np.where(a != b, "pass", None))
    found = study.agreement()
    assert found.params["kappa"] == pytest.approx(cohen_kappa_score(a, b))
    assert found.params["agreement"] == pytest.approx((a == b).mean())
    assert study.status().disagreements == study.status().pending == 0
    assert study.answers().groupby(["kind", "person"]).size().to_dict() == {
        ("decision", "w-settled.csv"): (a != b).sum(),
        ("label", "a"): 20,
        ("label", "b"): 20,
    }
    # The prior gives one imagined row to each side, so the share has a beta distribution.
    beta = stats.beta(1 + (a == b).sum(), 1 + (a != b).sum())
    tails = beta.cdf(found.conf_int().loc["agreement"])
    assert tails == pytest.approx([0.025, 0.975], abs=4 * np.sqrt(0.025 * 0.975 / 4000))


def test_a_few_rows_that_all_agree_leave_the_interval_open(study):
    record(study, a=["pass"] * 8, b=["pass"] * 8)
    found = study.agreement()
    assert found.params.isna().tolist() == [False, True, True]
    assert found.conf_int().loc["agreement"].tolist() == pytest.approx([0.025 ** (1 / 9), 1], 0.05)
    assert "agreed 100% of the time." in str(study.status())


def test_a_sheet_that_comes_again_or_a_correction_is_no_second_opinion(study, mwptd):
    record(study, first=["pass", "fail", "?"])
    record(study, first=["pass", "fail", "?"])
    record(study, copy=["pass", "fail", "?", "pass"])
    sheet = pd.read_csv("w-copy.csv").assign(ok=["fail", "fail", "pass", None])
    sheet.assign(comment=[None, None, "looked it up", "odd"]).to_csv("fix.csv", index=False)
    mwptd("record s.mwptd fix.csv --correct --reason slip")
    answers = study.answers()
    assert answers.kind.tolist() == [
        *("label", "label", "cannot tell", "label"),
        *("decision", "decision", "note"),
    ]
    assert answers.note.dropna().tolist() == ["looked it up", "odd"]
    assert (pd.Timestamp.now("UTC") - answers.time).max() < pd.Timedelta(minutes=5)
    with pytest.raises(mw.InputError, match="No row has been labelled by two"):
        study.agreement()
    mwptd("status s.mwptd --answers a.xlsx")
    assert pd.read_excel("a.xlsx", engine="openpyxl").person.tolist() == answers.person.tolist()


def test_the_team_is_remembered_and_one_flag_closes_a_wave(study, mwptd):
    assert "no team yet" in mwptd("next s.mwptd --split", code=2).err
    first = mwptd("next s.mwptd --split ana,bo --twice 0.2 --json").json["sheets"]
    assert mwptd("next s.mwptd --split --json").json["sheets"] == first
    assert mwptd("next s.mwptd --json").json["sheet"] == "s-wave1.csv"  # as it always did
    pd.read_csv("s-wave1-ana.csv", index_col="id").assign(ok=LOG.ok).to_csv("s-wave1-ana (2).csv")
    assert "declared 8 rows" in mwptd("record s.mwptd 's-wave1-ana (2).csv' --close-wave").out
    status = study.status()
    assert (status.labelled, status.unmeasurable, status.pending) == (12, 8, 0)
    assert set(study.answers().person) == {"ana"} and status.people == ["ana", "bo"]
    assert "no wave to close" in mwptd("record s.mwptd --close-wave").err


def version(path):
    with closing(sqlite3.connect(path)) as connection:
        return connection.execute("PRAGMA user_version").fetchone()[0]


@pytest.mark.parametrize("old", [1, 2])
def test_an_older_format_gains_its_log_whole_or_not_at_all(old, tmp_path):
    original = STORED / f"version{old}.mwptd"
    ledger = Ledger.open(path := Path(shutil.copy(original, tmp_path)))
    before, history, answers = ledger.snapshot(), ledger.history(), ledger.answers()
    assert {entry.unit for entry in answers} >= set(before.labels.index) != set()
    with pytest.raises(ZeroDivisionError), ledger.atomically():
        ledger.log()
        1 / 0  # noqa: B018
    assert path.read_bytes() == original.read_bytes()
    behind = shutil.copy(path, tmp_path / "behind")
    ledger.log()
    for migrated in (ledger, ledger.save(behind), Ledger.open(original).save(tmp_path / "new")):
        migrated.check()
        assert version(migrated.path) == 3 and migrated.answers() == answers
        assert migrated.history() == history and migrated.snapshot().labels.equals(before.labels)
        assert migrated.snapshot().table.equals(before.table)


def test_a_study_of_format_1_takes_new_answers_after_its_old_ones(tmp_path):
    study = StudyLabels.open(shutil.copy(STORED.parent / "study/version1.mwptd", tmp_path))
    held, rows = study.status().labelled, study.pending()[:1]
    assert study.answers().kind.value_counts().to_dict() == {"label": held, "decision": 1}
    assert version(study.path) == 1
    study.record(rows.assign(z=rows.z_pred))
    assert study.answers().via.tolist() == ["earlier"] * (held + 1) + ["python"]


def test_a_file_of_format_3_opens_and_its_answers_are_checked(tmp_path):
    study = StudyLabels.open(path := shutil.copy(STORED / "version3.mwptd", tmp_path))
    assert (study.question, study.team.people, study.team.twice) == ("Right?", ("a", "b"), 0.5)
    assert study.answers()[["person", "kind", "undone"]].to_numpy().tolist() == [
        ["a", "label", True],
        ["a", "label", False],
        ["b", "cannot tell", False],
    ]
    behind = study.ledger.save(tmp_path / "behind")
    study.ledger.log(study.ledger.answers()[-1:])
    with pytest.raises(mw.InputError, match="not overwritten"):
        behind.save(path)
    for change in ("UPDATE answers SET person = 'b'", "DELETE FROM answers WHERE number = 1"):
        copy = shutil.copy(path, tmp_path / "copy")
        with closing(sqlite3.connect(copy, isolation_level=None)) as connection:
            connection.execute(change)
        with pytest.raises(StudyFileError, match="damaged"):
            Ledger.open(copy).check()
