"""The batched path: its results, its loops, its memory, and its lowering for CUDA."""

import re
from functools import partial
from types import SimpleNamespace

import internals
import jax
import numpy as np
import pytest
from jax import lax
from loop_counts import counting_conditions
from made_up import PROXIES, population
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import mwptd_jax as mw
from mwptd_jax.kernels.compiling import compiler_options
from mwptd_jax.simulation import running

TABLE, STRATA = population(20_000), mw.Stratified({"x": 3, "z_pred": 2})
LOGIT, MOST_CONDITIONS = mw.logit("binary ~ x + z"), 300
CASES = {
    "stratified": (LOGIT, {"rule": STRATA}),
    "knn": (LOGIT, {"rule": mw.Knn()}),
    "efficient": (LOGIT, {"method": "efficient"}),
    "quantile": (mw.quantile("z", 0.75), {"rule": STRATA, "exact": True}),
}


def job_for(model, choice):
    design = mw.Design(400, waves=6, target="z", **choice)
    return internals.job_for(model, TABLE, PROXIES, design, 2000)


def test_the_count_of_conditions_is_right():
    def halvings(value):
        return lax.while_loop(lambda c: c[0] >= 1, lambda c: (c[0] / 2, c[1] + 1), (value, 0))[1]

    twice_for_a_batch = counting_conditions(partial(lax.map, jax.jit(jax.vmap(halvings))))
    found, count = jax.jit(twice_for_a_batch)(np.array([[1.0, 8.0], [2.0, 0.0]]))
    assert found.tolist() == [[1, 4], [2, 0]] and count == (4 + 1) + (2 + 1)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_batch_has_few_conditions_and_the_same_replications(case, x64):
    job, numbers = job_for(*CASES[case]), np.arange(16)
    counted = counting_conditions(partial(running.in_batch, job.experiment))
    batch, count = jax.jit(counted, compiler_options=compiler_options("haste"))(job.inputs, numbers)
    print(f"{case}: {count} conditions")
    assert count <= MOST_CONDITIONS
    in_turn = running.Runner(job, replications=len(numbers))(numbers)
    assert (in_turn.status == 0).all()
    for ours, theirs in zip(*map(jax.tree.leaves, (batch, in_turn)), strict=True):
        assert_allclose(ours, theirs, rtol=1e-7, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [CASES["knn"], CASES["efficient"], (mw.quantreg("y ~ z"), {"rule": STRATA})]
)
def test_the_sharded_program_lowers_for_cuda_with_no_host_callback(case, x64, monkeypatch):
    def lower(function, static, effort, arrays):
        jitted = jax.jit(partial(function, **dict(static)))
        return jax.export.export(jitted, platforms=["cuda"])(**arrays).mlir_module()

    runner = running.Runner(job_for(*case), vectorize=True, chunk_size=4)
    monkeypatch.setattr(running, "program", lower)
    text = runner.program(runner.job, np.arange(runner.width))[0]
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert any(name.startswith("cusolver") for name in targets)
    assert not any("callback" in name or "lapack" in name for name in targets)
    assert "popcnt" not in text and "optimization_barrier" not in text  # which suit only a CPU


@pytest.mark.slow
def test_a_batch_is_as_large_as_memory_allows(monkeypatch):
    room, programs, compile_ = 4 * 2**20, [], running.program
    monkeypatch.setattr(running, "HOST_BYTES", room)
    monkeypatch.setattr(
        running, "program", lambda *a, **k: programs.append(compile_(*a, **k)) or programs[-1]
    )
    design = mw.Design(400, waves=3, target="z", rule=STRATA)
    run = partial(mw.simulate, mw.ols("y ~ x + z"), TABLE, PROXIES, design=design, n=2000)
    batched = run(replications=100, vectorize=True).replications
    assert room / 4 < programs[-1].compiled.memory_analysis().temp_size_in_bytes <= room
    assert_frame_equal(batched, run(replications=100).replications, rtol=1e-7)


def test_the_fullest_device_sets_the_room():
    devices = [
        SimpleNamespace(memory_stats=partial(dict, bytes_limit=16_000, bytes_in_use=used))
        for used in (1000, 6000)
    ]
    assert running.free_bytes(SimpleNamespace(devices=np.array(devices))) == 5000
