"""A failed fit's message offers only remedies that its model has."""

from types import SimpleNamespace

import numpy as np
import pytest

import mwptd_jax as mw
from mwptd_jax.core import Status
from mwptd_jax.diagnosis.cautions import explain

CUSTOM = mw.Model(lambda theta, row: theta - row["y"], 0.0)
MODELS = [
    CUSTOM,
    mw.logit("y ~ x"),
    mw.logit("y ~ x", firth=True),
    mw.poisson("y ~ x"),
    mw.mnlogit("y ~ x"),
    mw.ologit("y ~ x"),
    mw.cox("x", "t", "y"),
    mw.classification("y", "x"),
    mw.bradley_terry("y", "a", "b"),
]


@pytest.mark.parametrize("model", MODELS)
def test_firth_is_for_a_plain_logit_and_an_init_for_a_custom_loss(model):
    failed = SimpleNamespace(blame=np.ones(1)), SimpleNamespace(model=model, names=["x"])
    assert ("Firth" in explain(Status.SEPARATION, *failed)) == (model == mw.logit("y ~ x"))
    assert ("an init" in explain(Status.NOT_CONVERGED, *failed)) == (model is CUSTOM)
