"""Run a JAX function, and count the conditions that depend on its data.

On a GPU each is a round trip to the host. A loop of fixed length is a `scan`, and needs none.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from mwptd_jax.models.programs import body, nested


def counting_conditions(function):
    def run(*arguments):
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        outputs, count = _evaluate(program, jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs), count

    return run


def _is_a_choice(equation):
    """Whether it is a `cond` on the data. One on the platform is settled before it runs."""
    return equation.primitive.name == "cond" and not equation.params.get("branches_platforms")


def _cond(equation, values):
    branches = [partial(_evaluate, branch) for branch in equation.params["branches"]]
    outputs, count = lax.switch(values[0], branches, values[1:])
    return outputs, count + 1


def _has_conditions(equation):
    inner = (each for program in nested(equation) for each in body(program).eqns)
    return (
        equation.primitive.name == "while"
        or _is_a_choice(equation)
        or any(map(_has_conditions, inner))
    )


def _evaluate(program, arguments):
    jaxpr, count = body(program), jnp.int32(0)
    inputs = [*getattr(program, "consts", ()), *arguments]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(variables):
        return [each.val if hasattr(each, "val") else known[each] for each in variables]

    for equation in jaxpr.eqns:
        name, values = equation.primitive.name, read(equation.invars)
        if not _has_conditions(equation):
            outputs = _as_it_is(jaxpr, equation, values)
        else:
            loop = {"while": _while, "scan": _scan, "cond": _cond}.get(name)
            run = partial(loop, equation) if loop else partial(_evaluate, next(nested(equation)))
            outputs, more = run(values)
            count += more
        known.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars), count


def _as_it_is(jaxpr, equation, values):
    given = {v: x for v, x in zip(equation.invars, values, strict=True) if not hasattr(v, "val")}
    alone = jaxpr.replace(
        constvars=[],
        invars=list(given),
        outvars=equation.outvars,
        eqns=[equation],
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    return jax.core.eval_jaxpr(alone, [], *given.values())


def _while(equation, values):
    settings = equation.params
    tested, fixed = settings["cond_nconsts"], settings["cond_nconsts"] + settings["body_nconsts"]

    def goes_on(state):
        return _evaluate(settings["cond_jaxpr"], [*values[:tested], *state])[0][0]

    def step(carry):
        state, count = carry
        new, more = _evaluate(settings["body_jaxpr"], [*values[tested:fixed], *state])
        going = goes_on(state)  # one for each member of a batch, along the leading axes
        kept = [
            jnp.where(lax.broadcast_in_dim(going, a.shape, range(going.ndim)), a, b)
            for a, b in zip(map(jnp.asarray, new), state, strict=True)
        ]
        return kept, count + more + 1

    return lax.while_loop(lambda c: goes_on(c[0]).any(), step, (values[fixed:], jnp.int32(1)))


def _scan(equation, values):
    program, length = equation.params["jaxpr"], equation.params["length"]
    # What is stacked has one more axis outside the loop than inside it.
    stacked_in, stacked_out = (
        sum(a.aval.ndim > b.aval.ndim for a, b in zip(outer, inner, strict=True))
        for outer, inner in (
            (equation.invars, body(program).invars),
            (equation.outvars, body(program).outvars),
        )
    )
    carried, whole = len(equation.outvars) - stacked_out, len(values) - stacked_in

    def step(state, slices):
        outputs, count = _evaluate(program, [*values[: whole - carried], *state, *slices])
        return outputs[:carried], (outputs[carried:], count)

    state, (stacked, counts) = lax.scan(
        step, values[whole - carried : whole], values[whole:], length
    )
    return [*state, *stacked], counts.sum(dtype=jnp.int32)
