import shutil

import numpy as np
import pandas as pd
import pytest

import mwptd_jax as mw
from mwptd_jax.study import StudyLabels

TOPICS = ["law, tax", 'the "arts"', "$5 deals", "sport"]


@pytest.fixture(scope="session")
def pilots(tmp_path_factory):
    """Two study files with a pilot drawn: one of rows with two gold columns, one of clusters."""
    folder, numbers = tmp_path_factory.mktemp("pilots"), np.arange(300)
    items = pd.DataFrame(
        {
            "the text": [f"=item {n}\n  東京" for n in numbers],
            "judge": numbers % 3 // 2,
            "guess": [TOPICS[n % 4] for n in numbers],
            "chat": np.sqrt(numbers * 20).astype(int),
        },
        index=pd.Index([f"{n:05}" for n in numbers], name="id"),
    )
    design = mw.Design(40, waves=1, rule=mw.Uniform())
    proxies = {"ok": "judge", "topic": "guess"}
    mw.Study(mw.mean("ok"), items, proxies, design=design, path=folder / "rows").next_wave()
    options = {"design": design, "cluster": "chat", "path": folder / "clusters"}
    mw.Study(mw.mean("ok"), items, {"ok": "judge"}, **options).next_wave()
    return folder


@pytest.fixture
def study(pilots, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return StudyLabels.open(shutil.copy(pilots / "rows", "s.mwptd"))


@pytest.fixture
def clustered(pilots, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return StudyLabels.open(shutil.copy(pilots / "clusters", "c.mwptd"))
