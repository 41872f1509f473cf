"""Find where a function's value rests on an index that is out of range.

JAX clamps such a read and drops such a write, in silence. Code may do either on purpose and then
discard the result, as `jnp.where(k < 3, cuts[k], 0)` does. So the function is run again with
what those operations give disturbed, and is at fault only where its value then changes.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .programs import (
    Equation,
    Operand,
    Program,
    body,
    called,
    closed_over,
    is_literal,
    library_function,
    nested,
    origin,
    program_of,
    shape_of,
)

Runner = Callable[..., list[Array]]  # from a program's inputs to its outputs

GOLDEN_RATIO = 0.6180339887  # whose multiples spread evenly over (0, 1)
SHIFTS = 0.0, 0.01, -1000.3  # none; one that stays in a domain; one that turns a comparison
# JAX's public functions that themselves rely on dropped writes.
SELF_GUARDED = frozenset({"nonzero", "unique", "repeat", "compress"})


def unguarded_indexing(program: Program) -> Iterator[Equation]:
    """The reads and writes for which the code does not say what an index out of range means."""
    for equation in body(program).eqns:
        if _is_unguarded(equation):
            yield equation
        for inner in nested(equation):
            if library_function(inner) not in SELF_GUARDED:
                yield from unguarded_indexing(inner)


def _is_unguarded(equation: Equation) -> bool:
    name, settings = equation.primitive.name, equation.params
    if not name.startswith(("gather", "scatter", "dynamic_slice", "dynamic_update_slice")):
        return False
    if settings.get("mode") == lax.GatherScatterMode.CLIP or _is_chosen(settings.get("fill_value")):
        return False
    library, constants = origin(equation)
    # These two modes give the same program as no mode, so only the calling code shows them.
    if name.startswith("scatter") and "drop" in constants:
        return False
    if name == "dynamic_slice" and library[-1:] == ["get"] and "clip" in constants:
        return False
    return SELF_GUARDED.isdisjoint(library)


def _is_chosen(fill: float | None) -> bool:
    """Whether a fill value is the user's. JAX's own are NaN, True and the extreme integers."""
    return fill is not None and fill is not True and abs(fill) < np.iinfo(np.int32).max


def overruns(function: Callable[..., Array], points: Array, *others: object) -> Array:
    """Whether an index out of range decides `function(point, *others)` at any of the points."""
    program = program_of(function, points[0], *others)
    suspects = {id(equation) for equation in unguarded_indexing(program)}

    def at(point: Array) -> Array:
        # A loop, so that the same instructions give each value and rounding cannot differ.
        values = lax.map(
            lambda shift: _run(program, suspects, shift, point, *jax.tree.leaves(others))[0],
            jnp.array(SHIFTS),
        )
        return jnp.any((values != values[:1]) & ~jnp.isnan(values))

    return lax.map(at, points).any()


def points_near(theta: np.ndarray) -> np.ndarray:
    """`theta`, and a point beside it where no parameter is zero or equal to another."""
    steps = 0.01 * (1 + np.arange(1, len(theta) + 1) * GOLDEN_RATIO % 1)
    return np.stack([theta, theta + steps * np.where(theta == 0, 1.0, theta)])


def _run(program: Program, suspects: set[int], shift: Array, *arguments: Array) -> list[Array]:
    """Evaluate a program, with the suspect operations disturbed unless `shift` is zero."""
    jaxpr = body(program)
    known = dict[Operand, Array](zip(jaxpr.constvars, closed_over(program), strict=True))
    known.update(zip(jaxpr.invars, arguments, strict=True))

    def runner(inner: Program) -> Runner:
        return partial(_run, inner, suspects, shift)

    def read(operands: Sequence[Operand]) -> list[Array]:
        return [each.val if is_literal(each) else known[each] for each in operands]

    for equation in jaxpr.eqns:
        inputs = read(equation.invars)
        if id(equation) in suspects:
            outputs = [_disturbed(equation, shift, *inputs)]
        else:
            outputs = _apply(equation, runner, inputs)
        known.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def _apply(
    equation: Equation, runner: Callable[[Program], Runner], inputs: list[Array]
) -> list[Array]:
    """One equation's outputs, with the programs inside it left to `runner`."""
    name, settings = equation.primitive.name, equation.params
    if (inner := called(equation)) is not None:
        return runner(inner)(*inputs)
    if name == "cond":
        return lax.switch(inputs[0], [runner(each) for each in settings["branches"]], *inputs[1:])
    if name == "while":
        first = settings["cond_nconsts"]  # the test's constants, then the body's, then the carry
        second = first + settings["body_nconsts"]
        return lax.while_loop(
            lambda carry: runner(settings["cond_jaxpr"])(*inputs[:first], *carry)[0],
            lambda carry: runner(settings["body_jaxpr"])(*inputs[first:second], *carry),
            inputs[second:],
        )
    if name == "scan":
        return _scan(equation, runner(settings["jaxpr"]), inputs)
    outputs = equation.primitive.bind(*inputs, **settings)
    return outputs if equation.primitive.multiple_results else [outputs]


def _scan(equation: Equation, run: Runner, inputs: list[Array]) -> list[Array]:
    """The outputs of a `scan` equation, with its body left to `run`."""

    def unstacked(outer: Sequence[Operand], inner: Sequence[Operand]) -> int:
        return sum(len(shape_of(a)) == len(shape_of(b)) for a, b in zip(outer, inner, strict=True))

    settings, inner = equation.params, body(equation.params["jaxpr"])
    whole = unstacked(equation.invars, inner.invars)  # constants, then the carried values
    carried = unstacked(equation.outvars, inner.outvars)

    def step(carry: list[Array], slices: list[Array]) -> tuple[list[Array], list[Array]]:
        outputs = run(*inputs[: whole - carried], *carry, *slices)
        return outputs[:carried], outputs[carried:]

    first, stacked = inputs[whole - carried : whole], inputs[whole:]
    last, outputs = lax.scan(step, first, stacked, settings["length"], settings["reverse"])
    return [*last, *outputs]


def _disturbed(equation: Equation, shift: Array, operand: Array, *rest: Array) -> Array:
    """The operation's result, changed wherever an index is out of range."""
    name, settings, bind = equation.primitive.name, equation.params, equation.primitive.bind
    result = bind(operand, *rest, **settings)

    def fits(starts: Sequence[Array], sizes: Sequence[int]) -> Array:
        room = np.subtract(np.shape(operand), sizes)
        return jnp.all((jnp.array(starts) >= 0) & (jnp.array(starts) <= room))

    if name == "gather":
        marking = settings | {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": False}
        inside = bind(jnp.ones(np.shape(operand), bool), *rest, **marking)
        other = jnp.where(inside, result, _shifted(result, shift))
    elif name == "dynamic_slice":
        other = jnp.where(fits(rest, settings["slice_sizes"]), result, _shifted(result, shift))
    elif name == "dynamic_update_slice":  # dropped, where JAX clamps
        other = jnp.where(fits(rest[1:], np.shape(rest[0])), result, operand)
    else:  # clamped, where JAX drops
        clamping = {"mode": lax.GatherScatterMode.CLIP, "unique_indices": False}
        other = bind(operand, *rest, **settings | clamping)
    return jnp.where(shift == 0, result, other)


def _shifted(values: Array, shift: Array) -> Array:
    """Values of any type, changed so that a result which depends on them changes too."""
    if jnp.issubdtype(values.dtype, jnp.inexact):
        finite = jnp.where(jnp.isfinite(values), values, 0.5)
        return (finite + shift * (1 + jnp.abs(finite))).astype(values.dtype)
    if values.dtype == bool:
        return ~values
    return values + jnp.sign(shift).astype(values.dtype)
