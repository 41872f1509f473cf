"""Checkpoints of each format open, and the replications of two methods are never mixed."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from internals import simulation_api as api
from numpy.testing import assert_allclose

import mwptd_jax as mw

# What the first release gave for the default design, as estimates and lower ends.
FIRST_RELEASE = [
    [51.10090355226316, 48.50780937743928],
    [48.07240790113841, 45.35202266629881],
    [48.5855887741952, 46.17910874364615],
    [49.571961390400375, 47.01451474289371],
]


def run(replications, checkpoint=None, alpha=0.1):
    i = np.arange(500)
    table = pd.DataFrame({"z": i * 37 % 101, "z_pred": i * 37 % 101 + i % 23, "x": i % 7})
    options = {"design": mw.Design(100, waves=2), "n": 400, "alpha": alpha}
    options["checkpoint"] = checkpoint
    return mw.simulate(mw.mean("z"), table, {"z": "z_pred"}, replications=replications, **options)


def stored(version, folder):
    return shutil.copy(Path(__file__).parent / f"automatic_version{version}.sqlite", folder)


def test_an_earlier_methods_replications_are_returned_but_never_extended(tmp_path):
    path = stored(1, tmp_path)
    old = run(4, path)
    assert_allclose(old.replications[["estimate", "lower"]], FIRST_RELEASE, rtol=1e-12)
    assert "earlier release's method" in old.notes[0] and old.interval == "wald"
    longer = run(6, path)
    pd.testing.assert_frame_equal(longer.replications, run(6).replications)
    assert "kept there, but not used" in longer.notes[0]
    pd.testing.assert_frame_equal(run(4, path).replications, longer.replications[:4])


@pytest.mark.parametrize(
    ("version", "alpha", "ends"),
    [
        (2, 0.1, [48.59812696838154, 53.76564637482731]),
        (2, 0.01, [47.11608413756257, 55.26467719529594]),
        (3, 0.1, [48.58881440678343, 53.793365709589764]),
    ],
)
def test_calibrated_intervals_are_as_their_release_gave(
    version, alpha, ends, tmp_path, monkeypatch
):
    monkeypatch.setattr(api, "run_locally", lambda *_: pytest.fail("it ran again"))
    result = run(4, stored(version, tmp_path), alpha)
    assert result.interval == "calibrated" and (result.replications.status == "ok").all()
    first = result.replications.loc[0, ["estimate", "lower", "upper"]].astype(float)
    assert_allclose(first, [51.191090058186596, *ends], rtol=1e-12)


@pytest.mark.parametrize(("version", "alpha"), [(2, 0.1), (3, 0.1)])
def test_intervals_of_another_release_are_not_extended(version, alpha, tmp_path):
    longer = run(6, stored(version, tmp_path), alpha)
    pd.testing.assert_frame_equal(longer.replications, run(6, alpha=alpha).replications)


def test_ends_stored_at_one_level_are_not_returned_for_another(tmp_path):
    other = run(4, stored(3, tmp_path), alpha=0.2)
    pd.testing.assert_frame_equal(other.replications, run(4, alpha=0.2).replications)


def test_replications_whose_worded_proxy_did_not_stand_in_are_returned_but_never_extended(tmp_path):
    i = np.arange(500)
    judge = np.where(i * 37 % 101 + i % 23 < 70, "pass", "fail")
    table = pd.DataFrame({"ok": (i * 37 % 101 < 60) * 1, "judge": judge})
    design = mw.Design(100, waves=2, rule=mw.Knn(20))
    path = shutil.copy(Path(__file__).parent / "worded_version2.sqlite", tmp_path)

    def simulated(replications, checkpoint):
        options = {"design": design, "n": 400, "interval": "wald", "checkpoint": checkpoint}
        return mw.simulate(
            mw.mean("ok"), table, {"ok": "judge"}, replications=replications, **options
        )

    old = simulated(4, path)
    released = [0.595481541962044, 0.609414637864353, 0.64495038662487, 0.593781780548776]
    assert_allclose(old.replications.estimate, released, rtol=1e-12)
    assert "earlier release's method" in old.notes[-1]
    pd.testing.assert_frame_equal(simulated(6, path).replications, simulated(6, None).replications)
