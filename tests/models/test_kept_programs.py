"""The command keeps compiled code on disk only for an objective that it can describe."""

import numpy as np
from made_up_evaluation import battles, encoded, ratings

import mwptd_jax as mw
from mwptd_jax.kernels.program_store import described
from mwptd_jax.models.margins import Margins

TABLE = ratings().join(battles()[["a", "b", "win"]])
MANY_TERMS = " + ".join(f"I(x * {k})" for k in range(1, 14))
MODELS = [
    mw.mean("y"),
    mw.mean("y", by="group"),
    mw.mean("grade"),
    mw.quantile("y", 0.25),
    mw.quantile("y", 0.75),
    mw.ols("y ~ x * group"),
    mw.ols(f"y ~ {MANY_TERMS}"),
    mw.logit("good ~ x"),
    mw.logit("good ~ x", firth=True),
    mw.poisson("count ~ x + offset(log(z))"),
    mw.mnlogit("grade ~ x"),
    mw.ologit("grade ~ x"),
    mw.huber("y ~ x"),
    mw.quantreg("y ~ x"),
    mw.cox("x", "z", "good", strata="group"),
    mw.classification("good", "guess"),
    mw.bradley_terry("win", "a", "b"),
    Margins(mw.logit("good ~ x * group", firth=True), np.zeros(6)),
    Margins(mw.ologit("grade ~ np.log(z)"), np.zeros(3)),
]


def test_each_built_in_model_has_a_description_of_its_own():
    first, again = ([described(encoded(m, TABLE)[1].objective) for m in MODELS] for _ in range(2))
    assert first == again and len(set(first)) == len(MODELS)


def test_a_users_loss_is_described_by_what_it_computes():
    def description(power):
        model = mw.Model(lambda theta, row: (row["y"] - theta) ** power, 0.0)
        return described(encoded(model, TABLE)[1].objective)

    assert description(2) == description(2) != description(4)
