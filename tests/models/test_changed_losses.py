"""A loss keeps its compiled code until anything that it can read has changed."""

import math
import sys
from functools import partial, wraps
from types import ModuleType, SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from internals import compiled
from made_up_evaluation import encoded

import mwptd_jax as mw
from mwptd_jax.kernels.program_store import UnknownCodeError, described

DATA = {"y": np.arange(101.0)}
SETTINGS = ModuleType("settings")


def key(model, data=DATA):
    """What its compiled code is cached by."""
    return encoded(model, data)[1].objective.loss


def test_an_unchanged_loss_keeps_its_code():
    def model(names):
        def loss(theta, row):
            return jnp.logaddexp(0, sum(theta * row[name] for name in names) / math.pi)

        return mw.Model(loss, 0.0)

    assert key(model(["y"])) == key(model(["y"]))


# Each is the body of a loss, its surroundings, and a statement that changes what it computes.
CHANGES = {
    "global": ("k", "k = 2.0", "k = 3.0"),
    "sign of zero": ("jnp.copysign(1, k)", "k = 0.0", "k = -0.0"),
    "list": ("k[0]", "k = [2.0]", "k[0] = 3.0"),
    "dict": ("k['a'][0]", "k = {'a': (2.0,)}", "k['a'] = (3.0,)"),
    "order of a dict": ("[*k.values()][0]", "k = {1: 2.0, 2: 3.0}", "k[1] = k.pop(1)"),
    "array": ("k.sum()", "k = np.ones(3)", "k[2] = 2"),
    "large array": ("k.sum()", "k = np.ones(9000)", "k[4000] = 2"),
    "long list": ("k[-1]", "k = [2.0] * 900", "k[-1] = 3.0"),
    "within a generator": ("sum(k for _ in range(2))", "k = 2.0", "k = 3.0"),
    "helper's global": ("f()", "k = 2.0; f = lambda: k", "k = 3.0"),
    "helper": ("f()", "f = lambda: 2.0", "f = lambda: 3.0"),
    "closure": ("f()", "f = (lambda k: lambda: k)(2.0)", "f.__closure__[0].cell_contents = 3.0"),
    "default": ("f()", "f = lambda k=2.0: k", "f.__defaults__ = (3.0,)"),
    "keyword's default": ("f()", "f = lambda *, k=2.0: k", "f.__kwdefaults__['k'] = 3.0"),
    "function's attribute": ("f.k", "f = lambda: 0; f.k = 2.0", "f.k = 3.0"),
    "recursion": ("f(2)", "k = 2.0; f = lambda n: f(n - 1) if n else k", "k = 3.0"),
    "shadowed builtin": ("abs(2.0)", "", "abs = lambda x: 3.0"),
    "library's name": ("m.exp(1.0)", "m = jnp", "m = Namespace(exp=jnp.sin)"),
    "object": ("o.k", "o = Namespace(k=2.0)", "o.k = 3.0"),
    "module": ("settings.k", "settings.k = 2.0", "settings.k = 3.0"),
    "partial": ("f()", "f = partial(lambda k: k, k=2.0)", "f.keywords['k'] = 3.0"),
    "method": ("O().f()", "class O: f = lambda _: 2.0", "O.f = lambda _: 3.0"),
    "getattr": ("getattr(settings, 'k')", "settings.k = 2.0", "settings.k = 3.0"),
    "eval": ("eval('k')", "k = 2.0", "k = 3.0"),
    "library's constant": ("math.tau", "", "patch(math, 'tau', 3.0)"),
    "library's function": ("jnp.sinc(2.5)", "", "patch(jnp, 'sinc', jnp.cos)"),
    "function of a submodule": ("jax.nn.selu(2.5)", "", "patch(jax.nn, 'selu', jnp.cos)"),
    "library as an argument": (
        "f(jnp)",
        "f = lambda xp: xp.sinc(2.5)",
        "patch(jnp, 'sinc', jnp.cos)",
    ),
    "wrapper in a library": (
        "jnp.sinc(2.5)",
        "k = 2.0; patch(jnp, 'sinc', wraps(jnp.sinc)(lambda x: k))",
        "k = 3.0",
    ),
    "callback": ("jax.pure_callback(lambda: 2.0, jax.ShapeDtypeStruct((), float))", "", ""),
    "import": (
        "f()",
        "settings.k = 2.0\ndef f():\n import settings as s; return s.k",
        "settings.k = 3.0",
    ),
    "globals()": ("globals()['k']", "k = 2.0", "k = 3.0"),
    "random numbers": ("np.random.default_rng().random()", "", ""),
    "derivative rule": (
        "f(theta)",
        "k = 2.0; f = jax.custom_jvp(lambda x: x); f.defjvps(lambda t, *_: k * t)",
        "k = 3.0",
    ),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_is_noticed(name, monkeypatch):
    factor, before, change = CHANGES[name]
    monkeypatch.setitem(sys.modules, "settings", SETTINGS)
    scope = {"jax": jax, "jnp": jnp, "np": np, "Namespace": SimpleNamespace, "settings": SETTINGS}
    scope |= {"math": math, "partial": partial, "wraps": wraps, "patch": monkeypatch.setattr}
    exec(f"{before}\nloss = lambda theta, row: (theta - row['y'] * {factor}) ** 2", scope)
    model = mw.Model(scope["loss"], 0.0)
    first = key(model)
    exec(change, scope)
    assert key(model) != first


HELPERS = {
    "jit": "jitted(y)",
    "jit within the loss": "jax.jit(times)(y)",
    "cond": "jax.lax.cond(y > -1, times, jnp.sin, y)",
    "scan": "jax.lax.scan(step, y, length=1)[0]",
    "fori_loop": "jax.lax.fori_loop(0, 1, turn, y)",
    "checkpoint": "jax.checkpoint(times)(y)",
    "piecewise": "jnp.piecewise(y, [y > -1], [times])",
    "piecewise on a vector": "jnp.piecewise(y[None], [y[None] > -1], [times])[0]",
    "inlined jit": "inlined(y)",
}


@pytest.mark.parametrize("name", HELPERS)
def test_a_helper_that_jax_remembers_reads_the_present_global(name, x64):
    scope = {"jax": jax, "jnp": jnp, "k": 2.0}
    exec("times = lambda y: k * y; jitted = jax.jit(times)", scope)
    exec("inlined = jax.jit(times, inline=True)", scope)
    exec("step = lambda y, _: (k * y, y); turn = lambda _, y: k * y", scope)
    exec(f"helper = lambda y: {HELPERS[name]}", scope)
    model = mw.Model(lambda theta, row: (theta - scope["helper"](row["y"])) ** 2, 0.0)
    first = key(model)
    assert key(model) == first
    scope["k"] = 3.0
    assert (loss := key(model)) != first
    assert jax.jit(lambda y: loss(jnp.zeros(1), {"y": y}))(1.0) == 9


def test_a_fit_follows_a_global_of_a_compiled_helper():
    factor = [2.0]
    times = jax.jit(lambda y: factor[0] * y)
    model = mw.Model(lambda theta, row: (theta - times(row["y"])) ** 2, 0.0)
    assert mw.fit(model, DATA).params.item() == pytest.approx(100)
    factor[0] = 3.0
    assert mw.fit(model, DATA).params.item() == pytest.approx(150)


def test_a_reverse_rule_follows_a_global_of_a_compiled_helper(x64):
    factor = [2.0]
    times, square = jax.jit(lambda x: factor[0] * x), jax.custom_vjp(lambda x: x * x)
    square.defvjp(lambda x: (x * x, x), lambda x, cotangent: (times(x) * cotangent,))
    model = mw.Model(lambda theta, row: square(theta - row["y"]), 0.0, smooth=True)
    slope = compiled("loss")(lambda loss, theta: jax.grad(loss)(theta, {"y": jnp.zeros(())}))
    assert slope(key(model), np.ones(1)) == 2
    factor[0] = 3.0
    assert slope(key(model), np.ones(1)) == 3


def test_a_transform_follows_a_global_of_a_compiled_helper():
    factor = [2.0]
    times, fit = jax.jit(lambda y: factor[0] * y), mw.fit(mw.mean("y"), DATA, interval="wald")
    assert fit.transform(lambda theta: times(theta["y"])).params.item() == pytest.approx(100)
    factor[0] = 3.0
    assert fit.transform(lambda theta: times(theta["y"])).params.item() == pytest.approx(150)


def test_an_objective_is_known_at_each_length_that_it_gets(x64):
    def objective(factor):
        def f(theta, columns, weights):
            y = columns["y"] * (factor if len(weights) == 300 else 1)
            return (theta - weights @ y) ** 2

        return key(mw.Model.from_objective(f, 0.0))

    first, again, other = map(objective, (2.0, 2.0, 3.0))
    jax.eval_shape(lambda y: first(np.zeros(1), {"y": y}, y), np.ones(300))
    assert first == again and first != other
    with pytest.raises(UnknownCodeError):  # so the command keeps no program of it
        described(first)


def test_a_setting_of_jax_is_noticed():
    model = mw.Model(lambda t, row: (t - row["y"] - jax.random.normal(jax.random.key(0))) ** 2, 0.0)
    first = key(model)
    with jax.default_prng_impl("rbg"):
        assert key(model) != first


def test_other_starting_values_bring_another_trace():
    def loss(theta, row):
        return jnp.sum(theta - row["y"]) ** 2

    assert key(mw.Model(loss, np.zeros(2))) != key(mw.Model(loss, np.zeros(3)))


def test_a_method_of_the_parameters_is_no_hiding_place():
    factor = [2.0]

    class Line(NamedTuple):
        slope: float

        def at(self, y):
            return factor[0] * self.slope * y

    model = mw.Model(lambda theta, row: theta.at(row["y"]) ** 2, Line(0.0))
    first = key(model)
    factor[0] = 3.0
    assert key(model) != first


def test_other_columns_bring_another_trace():
    model = mw.Model(lambda t, row: jnp.sum(row["z" if "z" in row else "y"] - t) ** 2, 0.0)
    tables = [DATA, {"y": np.ones((101, 2))}, DATA | {"z": DATA["y"]}]
    assert len({key(model, data) for data in tables}) == 3
