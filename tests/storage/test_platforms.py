import sqlite3
import sys
from contextlib import closing
from pathlib import PurePosixPath, PureWindowsPath
from types import SimpleNamespace

import pytest

from mwptd_jax.files import writing
from mwptd_jax.storage.database import connect, file_uri


@pytest.mark.parametrize(
    ("path", "uri"),
    [
        (PureWindowsPath(r"\\server\share\a b.mwptd"), "file:////server/share/a%20b.mwptd"),
        (PureWindowsPath(r"C:\é\50%#.mwptd"), "file:///C:/%C3%A9/50%25%23.mwptd"),
        (PurePosixPath("/data/s?.mwptd"), "file:///data/s%3F.mwptd"),
    ],
)
def test_a_uri_has_no_host(path, uri):
    assert file_uri(path) == uri


def test_sqlite_is_asked_for_a_full_sync(tmp_path):
    sqlite3.connect(tmp_path / "s").close()
    with closing(connect(tmp_path / "s")) as connection:
        assert connection.execute("PRAGMA fullfsync").fetchone() == (1,)


def test_macos_flushes_the_drive_for_a_new_file_and_its_folder(tmp_path, monkeypatch):
    calls = []
    fcntl = SimpleNamespace(F_FULLFSYNC=51, fcntl=lambda _, command: calls.append(command))
    monkeypatch.setitem(sys.modules, "fcntl", fcntl)
    monkeypatch.setattr(writing, "sys", SimpleNamespace(platform="darwin"))
    with writing.atomic_file(tmp_path / "s", overwrite=False) as scratch:
        scratch.write_text("whole")
    assert calls == [51] * (1 if sys.platform == "win32" else 2)
