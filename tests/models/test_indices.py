"""An index out of range is an error, unless the loss discards what it reads."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from numpy.testing import assert_allclose

import mwptd_jax as mw
from mwptd_jax.models.indexing import overruns, points_near
from mwptd_jax.models.tracing import doubles, trace

INDICES = np.arange(-4, 5)
TABLE = np.array([2, 0, 1])


def own_rule(t, i):
    read = jax.custom_jvp(lambda t, i: t[i])
    read.defjvps(lambda tangent, _, t, i: tangent[i], None)
    return read(t, i)


UNGUARDED = {
    "scalar": lambda t, i: t[i],
    "vector": lambda t, i: t[jnp.array([0, i])].sum(),
    "take": lambda t, i: jnp.take(t, i),
    "along": lambda t, i: jnp.take_along_axis(t, i[None], 0)[0],
    "matrix": lambda t, i: jnp.outer(t, t)[1, i],
    "integers": lambda t, i: t[jnp.asarray(TABLE)[i]],
    "compared": lambda t, i: 1.0 * (t[i] > -1),
    "times zero at first": lambda t, i: t[i] * t[0],
    "add": lambda t, i: jnp.zeros(3).at[i].add(1.0) @ t,
    "set": lambda t, i: jnp.zeros(3).at[i].set(1.0) @ t,
    "update": lambda t, i: lax.dynamic_update_slice(jnp.zeros(3), jnp.ones(1), [i]) @ t,
    "cond": lambda t, i: lax.cond(i != 0, lambda: t[i], lambda: 0.0),
    "scan": lambda t, i: lax.scan(lambda s, x: (s + x * t[i], s), 0.0, t + 1)[1].sum(),
    "while": lambda t, i: lax.while_loop(lambda s: s < 3, lambda s: s + 2 + t[i] ** 2, 0.0),
    "checkpoint": jax.checkpoint(lambda t, i: t[i]),
    "own rule": own_rule,
}
GUARDED = {
    "where": lambda t, i: jnp.where(jnp.abs(i) < 3, t[i], 0.0),
    "mask": lambda t, i: (jnp.abs(i) < 3) * jnp.log(1 + t[i]),
    "cond": lambda t, i: lax.cond(jnp.abs(i) < 3, lambda: t[i], lambda: 0.0),
    "clip": lambda t, i: t[jnp.clip(i, 0, 2)],
    "mode clip": lambda t, i: t.at[i].get(mode="clip") + jnp.take(t, i, mode="clip"),
    "mode fill": lambda t, i: t.at[i].get(mode="fill", fill_value=0),
    "mode drop": lambda t, i: t.at[i].add(1.0, mode="drop") @ t,
    "interp": lambda t, i: jnp.interp(1.0 * i, jnp.arange(3.0), t) + jnp.median(t),
    "library": lambda t, i: jnp.nonzero(t > 0, size=1)[0][0] + jnp.repeat(t, TABLE).sum(),
}


def found(function):
    points = jnp.asarray(points_near(np.zeros(3)))
    return INDICES[jax.jit(jax.vmap(lambda i: overruns(function, points, i)))(INDICES)].tolist()


@pytest.mark.parametrize("name", UNGUARDED)
def test_the_indices_that_numpy_refuses_are_found(name, x64):
    assert found(UNGUARDED[name]) == [-4, 3, 4]


@pytest.mark.parametrize("name", GUARDED)
def test_an_index_that_the_code_allows_for_is_left_alone(name, x64):
    assert found(GUARDED[name]) == []


def test_fixed_indices_in_range_need_no_check(x64):
    assert not trace(lambda t: t[0] + t[-1] + t[1:].sum(), doubles(3)).indexes


def by_group(theta, row):
    return (row["y"] - theta["level"][row["group"].astype(int)]) ** 2


MODEL = mw.Model(by_group, {"level": np.zeros(3)}, smooth=True)
GROUP = np.arange(600) % 3
DATA = pd.DataFrame({"group": GROUP, "y": GROUP + np.random.default_rng(0).normal(size=600)})
DESIGN = mw.Design(200, waves=2, rule=mw.Uniform())


def test_every_entry_point_names_the_rows():
    data = DATA.assign(guess=DATA.y + 1)
    data.loc[[7, 500], "group"] = 3
    pilot, proxies = data.assign(y=data.y[:300]), {"y": "guess"}
    for call in (
        lambda: mw.fit(MODEL, data),
        lambda: mw.fit(MODEL, pilot, proxies),
        lambda: mw.plan(MODEL, pilot, proxies, target="level[0]"),
        lambda: mw.simulate(MODEL, data, proxies, design=DESIGN),
        lambda: mw.Study(MODEL, data.drop(columns="y"), proxies, design=DESIGN),
    ):
        with pytest.raises(mw.InputError, match=r"past the end .* rows 7\b.*group = 3"):
            call()
    with pytest.raises(mw.InputError, match=r"past the end .* rows 500 "):
        mw.fit(MODEL, pilot.drop(7), proxies)


def test_a_study_names_a_label_out_of_range_and_goes_on_once_it_is_corrected():
    table = DATA.drop(columns="group").assign(guess=GROUP)
    study = mw.Study(MODEL, table, {"group": "guess"}, design=mw.Design(200, waves=2))
    labels = DATA.loc[study.next_wave().index, ["group"]]
    wrong = labels.index[labels.group == 2][0]
    with pytest.warns(mw.MwptdWarning, match=f"3 for id {wrong} "):
        study.record(labels.assign(group=labels.group + (labels.index == wrong)))
    with pytest.raises(mw.InputError, match=f"past the end .* rows {wrong} "):
        study.fit()
    with pytest.warns(mw.MwptdWarning, match=f"past the end .* rows {wrong} "):
        second = study.next_wave().index
    study.correct(labels.loc[[wrong]], "mistyped")
    study.record(DATA.loc[second, ["group"]])
    with pytest.warns(mw.MwptdWarning, match="proxy equals the gold"):
        assert_allclose(study.fit().params, DATA.groupby("group").y.mean())


def test_a_proxy_out_of_range_only_predicts_the_labels():
    data = DATA.assign(group=DATA.group[:300], guess=GROUP + 1)
    fit = mw.fit(MODEL, data, {"group": "guess"}, tuning="zero", control="learned")
    assert fit.proxy_only is None
    assert_allclose(fit.params, DATA[:300].groupby("group").y.mean())


def test_a_fixed_index_past_the_end_is_refused_in_a_loss_and_in_a_target():
    with pytest.raises(mw.InputError, match="past the end"):
        mw.fit(mw.Model(lambda theta, row: (row["y"] - theta[3]) ** 2, np.zeros(3)), DATA)
    with pytest.raises(mw.InputError, match=r"past the end .* level\[2\]"):
        mw.fit(MODEL, DATA).transform(lambda theta: theta["level"][3])
