"""The command's cache of compiled code, and its progress line."""

import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
from made_up import population

from mwptd_jax.cli import waiting
from mwptd_jax.one_run import CURRENT, step

FIT = ["fit", "data.csv", "--formula", "y ~ x + z", "--proxy", "z=z_pred", "--json"]
COUNTING = (
    "import sys, jax; from mwptd_jax.cli import main\n"
    "jax.monitoring.register_event_duration_secs_listener(lambda e, *_, **k: "
    "e.endswith('compile_duration') and print('compiled', file=sys.stderr))\n"
    "sys.exit(main())"
)


def test_a_second_process_compiles_nothing_and_prints_the_same(tmp_path):
    table = population(600)
    table.assign(z=table.z[:200]).to_csv(tmp_path / "data.csv")
    env = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    env["MWPTD_CACHE"] = str(tmp_path / "cache")
    options = {"cwd": tmp_path, "env": env, "capture_output": True, "text": True, "check": True}
    first, second = (
        subprocess.run([sys.executable, "-c", COUNTING, *FIT], **options) for _ in "12"
    )
    assert "compiled" in first.stderr and "compiled" not in second.stderr
    assert first.stdout == second.stdout


@pytest.mark.skipif(sys.platform != "linux", reason="the usual folder differs")
def test_where_the_cache_is(monkeypatch):
    monkeypatch.delenv("MWPTD_CACHE")
    monkeypatch.setenv("HOME", "/home/someone")
    monkeypatch.setenv("XDG_CACHE_HOME", "relative")
    assert waiting.cache_folder() == Path("/home/someone/.cache/mwptd")
    monkeypatch.setenv("XDG_CACHE_HOME", "/scratch")
    assert waiting.cache_folder() == Path("/scratch/mwptd")
    with waiting.one_run(use_cache=False, show_progress=False):
        assert CURRENT.get().cache is None
    monkeypatch.setenv("MWPTD_CACHE", "off")
    assert waiting.cache_folder() is None


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_on_a_terminal_and_is_wiped(is_terminal, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.setattr(waiting, "SILENT_SECONDS", 0.01)
    shown, give_up = "", time.monotonic() + (30 if is_terminal else 0.2)
    with waiting.one_run(use_cache=False, show_progress=True), step("compiling"):
        while "compiling" not in shown and time.monotonic() < give_up:
            time.sleep(0.01)
            shown += capsys.readouterr().err
    shown += capsys.readouterr().err
    assert ("mwptd: compiling (" in shown and shown.endswith(" \r")) if is_terminal else not shown
