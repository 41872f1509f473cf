"""Advice names flags in the command, arguments in Python, and neither in a report."""

import pickle

import pytest
from made_up import PROXIES, labelled, population

import mwptd_jax as mw

PILOT = labelled(population(), labels=100)
FIT = "fit pilot.csv --model mean --formula z --proxy z=z_pred --interval wald"


def test_one_note_in_the_words_of_each_audience(mwptd):
    PILOT.to_csv("pilot.csv", index=False)
    assert "consider --interval calibrated" in mwptd(FIT).out
    fit = pickle.loads(pickle.dumps(mw.fit(mw.mean("z"), PILOT, PROXIES, interval="wald")))
    assert any('consider interval="calibrated"' in note for note in fit.notes)
    assert "these intervals may be too narrow" in fit.report() and "interval=" not in fit.report()


@pytest.mark.parametrize("name", ["trust_ids=True", "missing option"])
def test_a_users_own_text_is_not_taken_for_advice(mwptd, name):
    PILOT.to_csv("pilot.csv", index=False)
    assert repr(name) in mwptd(f"{FIT} --weights '{name}'", code=2).err
