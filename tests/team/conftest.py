import json
import shlex
import shutil
from contextlib import chdir
from pathlib import Path
from types import SimpleNamespace

import pytest
from made_up_team import LOG, Served

from mwptd_jax.cli import main
from mwptd_jax.study import StudyLabels

INIT = (
    "init s.mwptd log.csv --id id --proxy ok=judge --levels ok=pass,fail --wave-budgets 20,20 "
    "--exact --rule uniform --question 'Is it <i>right</i>?'"
)


@pytest.fixture(scope="session")
def begun(tmp_path_factory):
    """A folder with s.mwptd, which has drawn the first of two waves of 20, and new.mwptd."""
    with chdir(tmp_path_factory.mktemp("begun")):
        LOG.drop(columns="ok").to_csv("log.csv")
        assert main(shlex.split(INIT)) == 0
        shutil.copy("s.mwptd", "new.mwptd")
        assert main(["next", "s.mwptd", "--no-sheet", "--hide-proxies"]) == 0
        return Path.cwd()


@pytest.fixture
def mwptd(begun, tmp_path, monkeypatch, capsys):
    """Run a command in a copy of that folder, and check its exit code."""
    monkeypatch.chdir(shutil.copytree(begun, tmp_path / "work"))

    def run(command, code=0):
        capsys.readouterr()
        found = main(shlex.split(command))
        out, err = capsys.readouterr()
        assert found == code, out + err
        data = json.loads(out) if "--json" in command else None
        return SimpleNamespace(out=" ".join(out.split()), err=err, json=data)

    return run


@pytest.fixture
def study(mwptd):
    return StudyLabels.open("s.mwptd")


@pytest.fixture
def serve(mwptd):
    servers = []

    def start(*flags, path="s.mwptd", port=0):
        servers.append(Served(path, *flags, port=port))
        return servers[-1]

    yield start
    for server in servers:
        if server.process.returncode is None:
            server.kill()
