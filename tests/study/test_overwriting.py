"""A study is replaced only on request, and only if nothing has happened in it."""

import pytest
from made_up_study import CHEAP, FULL, new_study

import mwptd_jax as mw
from mwptd_jax.storage import Ledger
from mwptd_jax.study.starting import replace_unused


def test_a_study_that_has_drawn_nothing_is_replaced_on_request(tmp_path):
    path = tmp_path / "s.mwptd"
    old = new_study(CHEAP.assign(note="secret"), path=path)
    with pytest.raises(mw.InputError, match=r"different study.*overwrite=True"):
        new_study(path=path, seed=1)
    new = new_study(path=path, seed=1, overwrite=True)
    Ledger.open(path).check()
    assert b"note" not in path.read_bytes().replace(b"notes", b"").replace(b"note TEXT", b"")
    assert list(tmp_path.iterdir()) == [path]
    assert new.next_wave().equals(new_study(seed=1).next_wave())
    with pytest.raises(mw.MwptdError, match="replaced by a different study"):
        old.next_wave()
    assert len(new_study(path=path, seed=1, overwrite=True).pending())  # the same one resumes


@pytest.mark.parametrize("known", [None, FULL[["z"]][:5]], ids=["a draw", "a label"])
def test_a_study_that_is_in_use_is_never_replaced(tmp_path, known):
    path = tmp_path / "s.mwptd"
    study = new_study(path=path, known=known)
    if known is None:
        study.next_wave()
    before = path.read_bytes()
    with pytest.raises(mw.InputError, match="Only a study with no draw or label"):
        new_study(path=path, seed=1, overwrite=True)
    with pytest.raises(mw.InputError, match="by now"):  # as if it drew after the first look
        replace_unused(path, new_study(seed=1).ledger)
    assert path.read_bytes() == before


def test_neither_another_file_nor_a_study_gives_way_to_a_mistake(tmp_path):
    path, table = tmp_path / "s.mwptd", tmp_path / "data.csv"
    table.write_text("id,x")
    with pytest.raises(mw.InputError, match="not overwritten"):
        new_study(path=table, overwrite=True)
    new_study(path=path)
    with pytest.raises(mw.InputError, match="Unknown column"):
        new_study(model=mw.ols("y ~ w + z"), path=path, overwrite=True)
    assert table.read_text() == "id,x" and mw.Study.load(path).seed == 0
