import json
import shlex
from typing import NamedTuple

import pytest
from made_up_study import CHEAP

from mwptd_jax.cli import main

INIT = (
    'init s.mwptd data.csv --id id --model ols --formula "y ~ x + z" --proxy z=z_pred '
    "--wave-budgets 80,80,80 --target z --strata z_pred=3"
)


class Printed(NamedTuple):
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def mwptd(tmp_path, monkeypatch, capsys):
    """Run a command in an empty folder with data.csv, and check its exit code."""
    monkeypatch.chdir(tmp_path)
    CHEAP.to_csv("data.csv")

    def run(command, code=0):
        found = main(shlex.split(command))
        printed = Printed(*capsys.readouterr())
        assert found == code, printed.err
        return printed

    return run


@pytest.fixture
def started(mwptd):
    """The same, with s.mwptd and the blank sheet of its pilot, wave.csv."""
    mwptd(INIT)
    mwptd("next s.mwptd -o wave.csv")
    return mwptd
