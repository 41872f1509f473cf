"""Compiled programs are kept in memory and on disk, within bounds, and their loss does no harm."""

import gc
import os
import sys
import weakref
from dataclasses import dataclass

import jax
import numpy as np
import pytest

from mwptd_jax.kernels import compiling, program_store
from mwptd_jax.one_run import OneRun, within
from mwptd_jax.sampling import pilot_probabilities

OPEN, PRIOR = np.ones(4, bool), np.array([1.0, 1, 3, 3])
pilot = compiling.compiled("prior_share", "overlap")(pilot_probabilities)
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")


@pytest.fixture
def new_process(tmp_path, compilations, x64, monkeypatch):
    """Runs a call as a new process would, and says whether it compiled."""
    # Its own memory, so that the other tests keep their programs.
    monkeypatch.setattr(compiling, "_kept", compiling.lru_cache(0)(compiling._kept.__wrapped__))
    compiling.compiler_options("haste")

    def run(share=0.5, folder=tmp_path / "cache"):
        compilations.clear()
        with within(OneRun(folder, str)):
            found = pilot(OPEN, 1.0, PRIOR, share, None)
        np.testing.assert_allclose(found, (1 - share) / 4 + share * PRIOR / 8)
        return bool(compilations)

    if not program_store.can_store():
        pytest.skip("JAX's own cache is in use, or this release cannot load a program quietly")
    return run


def test_a_program_is_found_again_for_equal_arguments_alone(new_process):
    assert [new_process(share) for share in (0.5, 0.5, 0.25, 0.5)] == [True, False, True, False]
    assert new_process(folder=None)


def test_a_release_that_loads_with_error_lines_keeps_nothing(new_process, monkeypatch):
    monkeypatch.setattr(jax, "__version_info__", (0, 10, 1))
    assert new_process() and new_process()


def test_another_release_or_machine_compiles_anew(new_process, monkeypatch):
    new_process()
    monkeypatch.setattr(program_store, "_setting", lambda: "other")
    assert new_process()


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b[100:]])
def test_a_damaged_program_is_replaced(new_process, tmp_path, damage):
    new_process()
    (path,) = (tmp_path / "cache").iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [new_process(), new_process()] == [True, False]


def test_a_program_under_the_wrong_name_is_not_run(new_process, tmp_path):
    new_process(0.5), new_process(0.25)
    first, second = (tmp_path / "cache").iterdir()
    contents = first.read_bytes(), second.read_bytes()
    second.write_bytes(contents[0]), first.write_bytes(contents[1])
    assert new_process(0.5) and new_process(0.25)


def test_a_folder_that_cannot_be_made_does_no_harm(new_process, tmp_path):
    (tmp_path / "file").write_text("in the way")
    assert all(new_process(folder=tmp_path / "file" / "cache") for _ in range(2))


@posix_only
def test_only_a_private_folder_is_used(new_process, tmp_path):
    new_process()
    folder = tmp_path / "cache"
    assert not any(path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir()))
    folder.chmod(0o777)
    assert new_process() and new_process(0.25) and len(os.listdir(folder)) == 1


def test_the_folder_keeps_the_programs_used_last(new_process, tmp_path, monkeypatch):
    new_process(0.5)
    (first,) = (tmp_path / "cache").iterdir()
    monkeypatch.setattr(program_store, "MOST_BYTES", 2.5 * first.stat().st_size)
    compiled = [new_process(share) for share in (0.25, 0.5, 0.75, 0.5, 0.25)]
    assert compiled == [True, False, True, False, True] and len(os.listdir(first.parent)) == 2


def test_code_from_outside_the_package_has_no_description():
    @dataclass(frozen=True)
    class Theirs:
        power: int

    for value in (Theirs(2), (1, lambda: 0), np.sum, [1]):
        with pytest.raises(program_store.UnknownCodeError):
            program_store.described(value)
    assert len({program_store.described(value) for value in (1, 1.0, "1", True, (1,))}) == 5


def test_a_program_follows_the_setting_for_random_numbers():
    def draw(seed):
        return jax.random.bits(jax.random.key(seed), (3,))

    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            np.testing.assert_array_equal(compiling.compiled()(draw)(1), draw(1))


def test_a_program_that_drops_out_of_memory_lets_go_of_its_model(as_library, monkeypatch):
    class Model:
        pass

    monkeypatch.setattr(compiling, "_kept", compiling.lru_cache(2)(compiling._kept.__wrapped__))
    double, models = compiling.compiled("model")(lambda model, x: 2 * x), weakref.WeakSet()
    for _ in range(5):
        models.add(model := Model())
        assert double(model, 2.0) == 4
    gc.collect()
    assert len(models) == 2


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits the number of mappings")
def test_programs_are_dropped_before_they_use_up_the_memory_mappings(as_library, monkeypatch):
    def kernels(number, x):
        for _ in range(10):
            x = jax.lax.optimization_barrier(jax.numpy.sin(x) + number)
        return x

    monkeypatch.setattr(compiling, "_kept", compiling.lru_cache(64)(compiling._kept.__wrapped__))
    run = compiling.compiled("number", runs_long=True)(kernels)
    run(-1, np.ones(100))
    first = compiling._free_mappings()
    run(0, np.ones(100))
    each = first - compiling._free_mappings()
    monkeypatch.setattr(compiling, "SPARE_MAPPINGS", first - 2.5 * each)
    for number in range(1, 10):
        run(number, np.ones(100))
    assert each > 0 and compiling._free_mappings() > first - 5 * each
    assert compiling._kept.cache_info().currsize < 10
