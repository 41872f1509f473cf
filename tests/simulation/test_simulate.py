"""Simulation: reproducibility, failures, designs, checkpoints and devices."""

import json
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from internals import simulation_api as api
from made_up import INIT, PROXIES, assert_covers, population, squared_error
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import mwptd_jax as mw
from mwptd_jax.simulation import jobs, running

pytestmark = pytest.mark.slow

TABLE = population(20_000)
DESIGN = mw.Design(400, waves=3, target="z", rule=mw.Stratified({"x": 3, "z_pred": 2}))


def run(model=None, table=TABLE, **options):
    options = {"design": DESIGN, "n": 2000, "replications": 40, "alpha": 0.1} | options
    return mw.simulate(model or mw.ols("y ~ x + z"), table, PROXIES, **options)


@cache
def plain():
    return run().replications


def same(found, expected):
    assert_frame_equal(found, expected, rtol=1e-7)


def test_summary_follows_its_definitions():
    result = run(replications=1000)
    summary = result.summary()
    ours, theirs = (
        frame.query("parameter == 'z'") for frame in (result.replications, result.baseline)
    )
    truth = np.linalg.lstsq(np.c_[np.ones(len(TABLE)), TABLE.x, TABLE.z], TABLE.y)[0][2]
    narrower = (theirs.upper - theirs.lower) / (ours.upper - ours.lower)
    expected = {
        "truth": truth,
        "rmse": np.sqrt(np.mean((ours.estimate - truth) ** 2)),
        "coverage": np.mean((ours.lower <= truth) & (truth <= ours.upper)),
        "ess_ratio": np.mean(narrower**2 * theirs.labels / ours.labels),
    }
    assert_allclose(summary.loc["z", list(expected)].astype(float), list(expected.values()))
    assert_covers(summary, 0.9, 1000)
    assert abs(ours.labels.mean() - 400) < 4 * np.sqrt(400 / 1000)


def test_a_replication_depends_on_the_seed_and_its_number_alone():
    same(run(chunk_size=7, workers=1).replications, plain())
    same(run(replications=3).replications, plain()[:9])
    assert not np.isin(run(seed=1).replications.estimate, plain().estimate).any()


def test_an_equal_call_does_not_compile_again(compilations):
    def fresh_model():
        return mw.Model(lambda theta, row: squared_error(theta, row), dict(INIT))

    by_hand, built_in = run(fresh_model()), run()
    compilations.clear()
    run(fresh_model(), seed=5, replications=70, design=replace(DESIGN, waves=9))
    run(seed=6)
    assert compilations == []
    same(by_hand.replications, built_in.replications)


def test_an_overflowing_buffer_drops_no_label(monkeypatch):
    expected = plain()
    monkeypatch.setattr(jobs, "room_for_labels", lambda budget, n: 408)
    assert expected.labels.max() > 408
    same(run().replications, expected)


def test_one_failure_leaves_the_others_alone():
    table = TABLE.assign(x=TABLE.index % 150 == 0)  # some samples have no label with x = 1
    with pytest.warns(mw.MwptdWarning, match="replications failed.*idle_parameter|baselines"):
        result, single = (
            run(table=table, replications=60),
            run(table=table, replications=60, chunk_size=1),
        )
        summary = result.summary()
    frame = result.replications
    failed = frame.status != "ok"
    assert 0 < failed.sum() == summary.failed.sum() < len(frame)
    assert frame.estimate.isna().equals(failed) and summary.notna().all(axis=None)
    same(frame, single.replications)


def test_a_grid_shares_phase_one_samples():
    grid = run(design={"three": DESIGN, "five": replace(DESIGN, waves=5)})
    assert list(grid.summary().index[[0, 3]]) == [("three", "Intercept"), ("five", "Intercept")]
    same(grid["three"].replications, plain())
    same(grid["five"].baseline, grid["three"].baseline)


class NoisierAtTheEdges:
    def expected_error(self, features, labelled, errors, weights):
        return 1 + features[:, 0] ** 2


def test_an_own_rule_without_proxies():
    design = mw.Design(400, waves=2, rule=NoisierAtTheEdges(), auxiliary=["z_pred"])
    options = {"expensive": ["z"], "design": design, "n": 2000, "alpha": 0.1}
    summary = mw.simulate(mw.mean("z"), TABLE, **options).summary()
    assert_covers(summary, 0.9, 1000)
    assert summary.ess_ratio["z"] > 1 + 4 * summary.ess_ratio_se["z"]


def test_clusters_are_the_sampling_unit():
    rng = np.random.default_rng(1)
    ids = rng.integers(0, 4000, len(TABLE))
    table = TABLE.assign(id=ids, z=TABLE.z + rng.normal(size=4000)[ids])
    design = mw.Design(300, waves=2, rule=mw.Knn())
    result = run(mw.mean("z"), table, cluster="id", design=design, n=1000, replications=1000)
    assert_covers(result.summary(), 0.9, 1000)
    assert abs(result.replications.labels.mean() - 300) < 4 * np.sqrt(300 / 1000)


def test_an_interrupted_simulation_resumes(tmp_path, monkeypatch):
    path, expected, asked = tmp_path / "run.sqlite", plain(), []

    def two_chunks(job, numbers, *options):
        asked.append(len(numbers))
        yield from running.run_locally(job, numbers[:32], *options)
        if len(numbers) > 32:
            raise KeyboardInterrupt

    monkeypatch.setattr(api, "run_locally", two_chunks)
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=path)
    same(run(checkpoint=path).replications, expected)
    assert asked == [40, 8]


def test_stored_replications_are_returned_as_stored(tmp_path):
    path = tmp_path / "run.sqlite"
    run(checkpoint=path, replications=16, chunk_size=16)
    with closing(sqlite3.connect(path)) as database, database:
        chunk = json.loads(database.execute("SELECT json FROM chunks").fetchone()[0])
        chunk["estimate"][3][0][2] = 1234.5
        database.execute("UPDATE chunks SET json = ?", [json.dumps(chunk)])
    expected = plain().estimate.copy()
    expected[3 * 3 + 2] = 1234.5
    assert_allclose(run(checkpoint=path).replications.estimate, expected, rtol=1e-7)


def test_a_long_simulation_holds_few_chunks_at_a_time(monkeypatch):
    started, runner = [], running.Runner.__call__
    monkeypatch.setattr(running.Runner, "__call__", lambda *a: started.append(1) or runner(*a))

    def counting(*arguments):
        for taken, chunk in enumerate(running.run_locally(*arguments)):
            assert len(started) <= taken + 4
            yield chunk

    monkeypatch.setattr(api, "run_locally", counting)
    monkeypatch.setattr(running, "CONVERTED_TOGETHER", 7)
    same(run(chunk_size=1, workers=2).replications, plain())


def test_a_checkpoint_from_other_inputs_is_refused(tmp_path):
    path = tmp_path / "run.sqlite"
    run(mw.Model(squared_error, INIT), checkpoint=path, replications=1)
    shifted = mw.Model(lambda theta, row: squared_error(theta, row) + theta["x"] ** 2, INIT)
    for options, cause in (
        ({"seed": 1}, "seed"),
        ({"table": TABLE[::-1]}, "population"),
        ({"design": replace(DESIGN, pilot=0.3)}, "design"),
        ({"model": shifted}, "loss"),
    ):
        with pytest.raises(mw.InputError, match=f"another {cause}"):
            run(**{"model": mw.Model(squared_error, INIT), "checkpoint": path} | options)
    other = tmp_path / "notes.txt"
    other.write_text("keep me" * 100)
    with pytest.raises(mw.InputError, match="Cannot use"):
        run(checkpoint=other)
    assert other.read_text() == "keep me" * 100


def whole_number_table():
    """The same on every platform and NumPy release, as the stored checkpoint needs."""
    i = np.arange(500)
    return pd.DataFrame({"z": i * 37 % 101, "z_pred": i * 37 % 101 + i % 23, "x": i % 7})


def test_a_version_one_checkpoint_opens_and_extends(tmp_path, monkeypatch):
    path = shutil.copy(Path(__file__).parent / "checkpoint_version1.sqlite", tmp_path)
    options = {"design": mw.Design(100, waves=2, rule=mw.Stratified("x")), "replications": 6}
    again = partial(run, mw.mean("z"), whole_number_table(), n=400, **options)
    expected, asked = again(interval="wald").replications, []
    assert_allclose(expected.upper - expected.estimate, 1.6448536269514722 * expected.se)

    def recording(job, numbers, *options):
        asked.extend(numbers)
        return running.run_locally(job, numbers, *options)

    monkeypatch.setattr(api, "run_locally", recording)
    resumed = again(checkpoint=path)
    same(resumed.replications, expected)
    assert resumed.interval == "wald" and "holds Wald intervals" in repr(resumed)
    assert asked == [4, 5]  # the others are the stored ones


def test_several_devices_give_the_same_replications(tmp_path):
    script = (
        "import jax, test_simulate as t; assert jax.local_device_count() == 3;"
        "from mwptd_jax.one_run import *; CURRENT.set(OneRun(None, str));"
        f"t.run(chunk_size=21).replications.to_pickle({str(tmp_path / 'out')!r});"
        "assert not jax.config.jax_enable_x64"
    )
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    env["PYTHONPATH"] = os.pathsep.join([str(Path(__file__).parent), *sys.path])
    subprocess.run(
        [sys.executable, "-c", script], cwd=Path(__file__).parents[1], env=env, check=True
    )
    same(pd.read_pickle(tmp_path / "out"), plain())


def test_a_dask_cluster_gives_the_same_replications_when_a_worker_dies(monkeypatch):
    import distributed

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        cluster.get_client() as client,
    ):
        before, original = client.run(os.getpid), api.run_on_cluster

        def with_a_death(*arguments):
            for number, chunk in enumerate(original(*arguments)):
                if number == 1:
                    os.kill(next(iter(before.values())), 9)
                yield chunk

        monkeypatch.setattr(api, "run_on_cluster", with_a_death)
        found = run(executor=client, chunk_size=2, replications=400)
        assert set(client.run(os.getpid, on_error="ignore").values()) != set(before.values())
    same(found.replications, run(replications=400).replications)


@pytest.mark.parametrize("name", ["housing", "forest", "alphafold"])
def test_real_data_match_the_paper(name, shared, paper_setups):
    setup = paper_setups.setup(name)
    with patch.object(mw, "simulate", partial(mw.simulate, interval="wald")):  # as in the paper
        ours = setup.simulate("stratified", 6, 1000, 0).summary().loc[setup.target]
    published = pd.read_csv(shared / "reference/paper_results.csv")
    paper = published.set_index(["experiment", "design", "waves"]).loc[name, "stratified", 6]
    assert_allclose(ours.truth, paper.truth, rtol=1e-5)
    for measure, se in (
        ("coverage", ours.coverage_se),
        ("rmse", paper.rmse_se),
        ("ess_ratio", paper.ess_ratio_se),
    ):
        assert abs(ours[measure] - paper[measure]) < 4 * np.hypot(se, ours[f"{measure}_se"])
