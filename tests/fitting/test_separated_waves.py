"""A study warns of separation while labels can still be added."""

import numpy as np
import pytest
from internals import wave_after
from made_up import PROXIES, labelled, population

import mwptd_jax as mw

DATA = labelled(population())


def second_wave(data, rule):
    design = mw.Design(400, waves=2, pilot=0.5, rule=rule)
    record = np.full((len(data), 1), 0.1), 1 * data.z.notna().to_numpy()
    return wave_after(mw.logit("binary ~ x + z"), data, PROXIES, design, *record)


@pytest.mark.parametrize(
    "rule", [mw.Uniform(), pytest.param(mw.Knn(), marks=pytest.mark.slow)], ids=repr
)
def test_an_explicit_rule_warns_and_draws_uniformly(rule):
    wave = second_wave(DATA.assign(binary=DATA.x > 0), rule)
    assert "is uniform" in wave.warning and "firth=True" in wave.warning
    assert np.ptp(wave.probabilities) == 0 and wave.expected == pytest.approx(200)
    assert second_wave(DATA, rule).warning is None
