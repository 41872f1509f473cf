"""The experiments take too long to run here, but a rename in the package must not break them."""

import runpy
from pathlib import Path

import pytest

EXPERIMENTS = Path(__file__).parents[2] / "experiments"


@pytest.mark.parametrize("script", sorted(EXPERIMENTS.glob("*.py")), ids=lambda path: path.name)
def test_script_imports(script, monkeypatch):
    if script.name == "other_libraries.py":
        pytest.importorskip("glide", reason="glide-py needs Python 3.12 and is in no extra")
    monkeypatch.syspath_prepend(EXPERIMENTS)
    runpy.run_path(str(script))
