import os
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from internals import build_parser
from made_up_study import FULL, MODEL, PROXIES

import mwptd_jax as mw
from mwptd_jax.cli import main
from mwptd_jax.cli.commands import COMMANDS

OLS = "--formula 'y ~ x + z' --proxy z=z_pred"


def test_fit_equals_the_library(mwptd):
    data = FULL.assign(z=FULL.z[::8])
    data.rename(columns=str.upper).to_csv("some.csv")
    found = mwptd(f"fit some.csv {OLS} --tuning full --small-sample --alpha 0.1 --json").json
    assert found == mw.fit(MODEL, data, PROXIES, tuning="full", small_sample=True).to_dict(0.1)


def test_simulate_resumes_and_runs_on_a_cluster(mwptd):
    from distributed import LocalCluster

    FULL.to_csv("all.csv")
    command = f"simulate all.csv {OLS} --budget 200 --waves 1 --rule uniform --replications 8"
    local = mwptd(f"{command} --checkpoint run.ckpt -o runs.csv --json").json["summary"]
    assert len(pd.read_csv("runs.csv")) == 8 * 3
    assert "coverage" in mwptd(f"{command} --checkpoint run.ckpt --plot runs.pdf").out
    assert Path("runs.pdf").read_bytes().startswith(b"%PDF")
    mwptd(f"{command} --checkpoint run.ckpt --seed 1", code=2)
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **options) as cluster:
        remote = mwptd(f"{command} --scheduler {cluster.scheduler_address} --json").json
    assert remote["summary"]["z"] == pytest.approx(local["z"])


def test_the_demo_covers_and_gains(mwptd):
    effect = mwptd("demo --replications 100 --json").json["summary"]["effect"]
    assert abs(effect["coverage"] - 0.9) < 0.09 and effect["ess_ratio"] > 1.2


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "required: COMMAND"),
        ("status nowhere", "no study file"),
        ("status data.csv", "not a study file"),
        (f"fit nowhere.csv {OLS}", "Cannot read"),
        ("fit data.csv", "Give a model"),
        (f"fit data.csv {OLS} --alpha 5", "not between 0 and 1"),
        (f"fit data.csv {OLS} --q 0.5", "--q does not apply"),
        ("fit data.csv --formula 'y ~ (x'", "Cannot evaluate"),
        ("fit data.csv --formula y~z --proxy z", "NAME=VALUE"),
        ("fit data.csv --model mean --formula y~x", "takes one column"),
        ("fit data.csv --loss broken.py:loss", "broken.py, line 2: NameError"),
        ("fit data.csv --loss bare.py:los", "Did you mean 'loss'"),
        ("fit data.csv --loss bare.py:loss", "give --init"),
        ('fit data.csv --loss bare.py:loss --init \'{"a": "b"}\'', "init must"),
        (f"init s data.csv {OLS}", "Give --budget"),
        (f"init s data.csv {OLS} --budget 99 --rule knn --strata x", "Choose one rule"),
        (f"init s data.csv {OLS} --budget 99 --strata x", "--strata x=5"),
        (f"init s data.csv {OLS} --budget 99 --id key", "Unknown column 'key'"),
        (f"init data.csv data.csv {OLS} --budget 99", "not overwritten"),
        ("init s data.csv --formula y~z --budget 99 --proxy z=zped", "Did you mean 'z_pred'"),
        ("init s data.csv --formula y~x.cumsum() --budget 99", "cannot be kept in a study"),
        (f"fit data.csv {OLS} --firth", "It goes with --model logit"),
        ("fit data.csv --model cox --formula x --time t", "needs --event"),
        (f"fit data.csv {OLS} --plot data.csv", "must end in one of .png"),
        (f"plan nowhere.csv {OLS}", "Cannot read"),
        ("record s", "either a sheet or --unmeasurable"),
        ("record s wave.csv --correct", "need --reason"),
    ],
)
def test_a_mistake_gets_a_message_and_exit_code_2(mwptd, command, message):
    Path("broken.py").write_text("\nloss = undefined\n")
    Path("bare.py").write_text("def loss(theta, row): return row['y']\n")
    printed = mwptd(f"{command} --json", code=2)
    assert message in printed.err and message in printed.json["error"]


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_examples_that_parse(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    examples = capsys.readouterr().out.partition("examples:\n")[2].replace("\\\n", "")
    for example in examples.splitlines():
        words = shlex.split(example.partition(" > ")[0], comments=True)[1:]
        assert build_parser().parse_args(words).run is COMMANDS[name].run


def test_help_status_and_record_load_no_jax(started):
    pd.read_csv("wave.csv").assign(z=1.5)[:5].to_csv("some.csv", index=False)
    script = """
import sys
from mwptd_jax.cli import build_parser, main
build_parser().format_help()
assert "pandas" not in sys.modules
for words in (["status"], ["record", "some.csv"], ["next", "-o", "again.csv"]):
    assert main([words[0], "s.mwptd", *words[1:]]) == 0
assert "jax" not in sys.modules
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_a_redirected_export_is_utf8_in_any_locale(mwptd):
    FULL.assign(town="Köln").to_csv("towns.csv")
    assert "not used" in mwptd(f"init s.mwptd towns.csv {OLS} --budget 100").err
    command = [sys.executable, "-m", "mwptd_jax", "export", "s.mwptd"]
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    assert "Köln".encode() in subprocess.run(command, capture_output=True, env=environment).stdout
