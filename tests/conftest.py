import gc
import importlib.util
import os
import sys
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from mwptd_jax.cli import COLLECTED_AFTER
from mwptd_jax.one_run import OneRun, within

gc.set_threshold(COLLECTED_AFTER)  # as the command does; tracing makes very many objects
# Implicit broadcasting across ranks hides shape mistakes.
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("fixed", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("fixed")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder with the paper's third-party data, which a plain clone lacks."""
    if not (SHARED / "data").is_dir():
        stop = pytest.fail if os.environ.get("MWPTD_REQUIRE_SHARED") else pytest.skip
        stop("the paper's data sets are not in ../shared/data")
    return SHARED


@pytest.fixture(scope="session")
def paper_setups(shared):
    spec = importlib.util.spec_from_file_location("paper_setups", shared / "tools/paper_setups.py")
    module = sys.modules["paper_setups"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture(scope="session", autouse=True)
def compile_as_the_command_does(tmp_path_factory):
    """Compiling is most of the tests' time. Workers and subprocesses share one folder."""
    folder = tmp_path_factory.getbasetemp()
    folder = (folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "compiled"
    folder = Path(os.environ.get("MWPTD_TEST_CACHE", folder))  # which two runs can share
    with pytest.MonkeyPatch.context() as patch, within(OneRun(folder, lambda step: None)):
        patch.setenv("MWPTD_CACHE", str(folder))
        yield


@pytest.fixture
def as_library():
    """Compile as a user's own process does."""
    with within(None):
        yield


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations(as_library):
    """A list that grows by one with each compilation."""
    seen, listening = [], [True]

    def listen(event, _seconds, **_):
        if listening and event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    listening.clear()
