"""Dask workers compute what this process would, or say why not."""

import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from distributed import Client, LocalCluster
from internals import simulation_api as api
from pandas.testing import assert_frame_equal

import mwptd_jax as mw

pytestmark = pytest.mark.slow

Z = np.random.default_rng(0).normal(size=(2, 1000))
TABLE, PROXIES = {"z": Z[0], "guess": Z[0] + Z[1]}, {"z": "guess"}
OPTIONS = {"design": mw.Design(100, waves=1, rule=mw.Uniform()), "replications": 8}


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=1, **options) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        yield client


def test_float64_constants_and_the_chunk_size_reach_the_workers(client, monkeypatch):
    with jax.enable_x64(True):
        origin, other = jnp.array([1.7e9 + 0.123]), jnp.array([1.7e9 + 50.5])

    def draw(key, n):
        z, error = jax.random.normal(key, (2, n))
        return {"z": other[0] + z, "guess": other[0] + z + error}

    def widths(dask_worker):
        return [p.runner.width for name, p in dask_worker.plugins.items() if "mwptd" in name]

    def watched(*arguments):
        for chunk in original(*arguments):
            seen.extend(*client.run(widths).values())
            yield chunk

    original, seen = api.run_on_cluster, []
    monkeypatch.setattr(api, "run_on_cluster", watched)
    model = mw.Model(lambda theta, row: (row["z"] - origin[0] - theta) ** 2, 0.0)
    options = OPTIONS | {"n": 500, "truth": 50.377}
    remote = mw.simulate(
        model, draw, PROXIES, executor=client, vectorize=True, chunk_size=4, **options
    )
    assert_frame_equal(
        remote.replications, mw.simulate(model, draw, PROXIES, **options).replications
    )
    assert seen == [4, 4]


def test_a_module_variable_that_the_workers_lack_is_noticed(client, tmp_path, monkeypatch):
    source = "SHIFT = 0.0\ndef loss(theta, row):\n    return (row['z'] - SHIFT - theta) ** 2\n"
    (tmp_path / "shifted_loss.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    client.run(lambda folder: __import__("sys").path.append(folder), str(tmp_path))
    module = importlib.import_module("shifted_loss")
    module.SHIFT = 0.01
    with pytest.raises(mw.InputError, match="loss gives other numbers on a Dask worker"):
        mw.simulate(mw.Model(module.loss, 0.0), TABLE, PROXIES, executor=client, **OPTIONS)


@pytest.mark.parametrize("how", ["cancel", "close"])
def test_cancelled_work_is_reported(client, monkeypatch, how):
    submit, futures = client.submit, []

    def submit_and_stop(*arguments, **options):
        futures.append(submit(*arguments, workers=["absent"], **options))  # so that it waits
        if len(futures) == 2:
            client.cancel(futures) if how == "cancel" else client.close()
        return futures[-1]

    monkeypatch.setattr(client, "submit", submit_and_stop)
    with pytest.raises(mw.MwptdError, match=r"8 of 8 replications to go: its work was cancelled"):
        mw.simulate(mw.mean("z"), TABLE, PROXIES, executor=client, chunk_size=4, **OPTIONS)
