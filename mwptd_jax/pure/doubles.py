"""Compute in float64 inside a user's transformation, whether or not that has float64 turned on.

`jax.enable_x64` holds only while its block runs, and JAX batches, transposes and lowers a program
later, outside it. So the work is one JAX primitive, each of whose rules enters that block again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir

from ..kernels.compiling import doubles_in_every_thread, effort_for, program
from ..models.programs import digest, equations

Result = TypeVar("Result")


def in_doubles(function: Callable[[], Result]) -> Result:
    """The value of a function that closes over its arguments, which may be tracers.

    It comes back in the caller's precision.
    """
    is_wide = jax.dtypes.canonicalize_dtype(float) == jnp.float64

    def narrowed(values: Array) -> Array:
        kind, size = values.dtype.kind, values.dtype.itemsize
        return values if is_wide or size < 8 else values.astype(f"{kind}4")

    return _bound(lambda: jax.tree.map(narrowed, function()))


def without_derivative(function: Callable[[], Result]) -> Result:
    """The value of a function, held constant in all that it closes over."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    values = jax.core.eval_jaxpr(traced.jaxpr, lax.stop_gradient(list(traced.consts)))
    return jax.tree.unflatten(jax.tree.structure(shapes), values)


@dataclass(frozen=True, eq=False)
class _Work:
    """A program and the constants that it reads. None marks the place of an operand."""

    jaxpr: Jaxpr
    constants: tuple[Any, ...]

    def filled(self, operands: Sequence[Array]) -> list[Array]:
        given = iter(operands)
        return [next(given) if value is None else value for value in self.constants]

    def __call__(self, *operands: Array) -> list[Array]:
        return jax.core.eval_jaxpr(self.jaxpr, self.filled(operands))


def _bound(function: Callable[[], Result]) -> Result:
    with jax.enable_x64(True):
        traced, shapes = jax.make_jaxpr(lambda: function(), return_shape=True)()
    operands = [value for value in traced.consts if isinstance(value, jax.core.Tracer)]
    constants = (None if isinstance(value, jax.core.Tracer) else value for value in traced.consts)
    values = _PRIMITIVE.bind(*operands, work=_Work(traced.jaxpr, tuple(constants)))
    return jax.tree.unflatten(jax.tree.structure(shapes), values)


_PRIMITIVE = Primitive("mwptd_in_doubles")
_PRIMITIVE.multiple_results = True


class _Known:
    """A program that equals any other that computes the same, so that it compiles once."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr = jaxpr

    def __hash__(self) -> int:
        return hash(digest(self.jaxpr))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Known) and digest(self.jaxpr) == digest(other.jaxpr)


def _evaluated(known: _Known, constants: list[Array]) -> list[Array]:
    return jax.core.eval_jaxpr(known.jaxpr, constants)


@_PRIMITIVE.def_impl
def _run(*operands: Array, work: _Work) -> list[Array]:
    pairs = zip(work.filled(operands), work.jaxpr.constvars, strict=True)
    # A Python number's type would else depend on the setting of the moment.
    typed = [
        v if isinstance(v, Array) else np.asarray(v, getattr(var.aval, "dtype", None))
        for v, var in pairs
    ]
    arrays: dict[str, object] = {"constants": typed}
    with jax.enable_x64(True):
        run = program(_evaluated, (("known", _Known(work.jaxpr)),), effort_for(arrays), arrays)
        if not any("callback" in each.primitive.name for each in equations(work.jaxpr)):
            return run(**arrays)
        with doubles_in_every_thread:
            return jax.block_until_ready(run(**arrays))


@_PRIMITIVE.def_effectful_abstract_eval
def _shapes(*_: object, work: _Work) -> tuple[list[Any], Any]:
    return [each.aval for each in work.jaxpr.outvars], work.jaxpr.effects


def _lowering(context: Any, *operands: Any, work: _Work) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(work, multiple_results=True)(context, *operands)


def _batched(
    operands: Sequence[Array], axes: Sequence[int | None], *, work: _Work
) -> tuple[list[Array], list[int]]:
    values = _bound(lambda: jax.vmap(work, tuple(axes))(*operands))
    return values, [0] * len(values)


def _partly(
    work: _Work, operands: Sequence[Array], free: list[int], wanted: list[int], *values: Array
) -> list[Array]:
    """Some results, as a function of the operands at the places `free`."""
    given = dict(zip(free, values, strict=True))
    results = work(*(given.get(place, operand) for place, operand in enumerate(operands)))
    return [results[place] for place in wanted]


def _forward(
    operands: Sequence[Array], tangents: Sequence[Any], *, work: _Work
) -> tuple[list[Array], list[Any]]:
    results = _PRIMITIVE.bind(*operands, work=work)
    free = [place for place, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    wanted = [place for place, result in enumerate(results) if result.dtype.kind == "f"]
    function = partial(_partly, work, operands, free, wanted)
    points, directions = ([each[place] for place in free] for each in (operands, tangents))
    changes = _bound(lambda: jax.jvp(function, points, directions)[1])
    found = dict(zip(wanted, changes, strict=True))
    zeros = (ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results)
    return results, [found.get(place, zero) for place, zero in enumerate(zeros)]


def _transposed(cotangents: Sequence[Any], *operands: Any, work: _Work) -> list[Array | None]:
    """The rule for a program that `_forward` made, which is linear in its unknown operands."""
    free = [place for place, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    # Results that nobody asked for stay out, as 0 times a derivative of theirs could be NaN.
    wanted = [place for place, each in enumerate(cotangents) if type(each) is not ad.Zero]

    def pulled_back() -> tuple[Array, ...]:
        zeros = [jnp.zeros(operands[k].aval.shape, operands[k].aval.dtype) for k in free]
        pull = jax.vjp(partial(_partly, work, operands, free, wanted), *zeros)[1]
        return pull([cotangents[place] for place in wanted])

    found = dict(zip(free, _bound(pulled_back), strict=True))
    return [found.get(place) for place in range(len(operands))]


mlir.register_lowering(_PRIMITIVE, _lowering)
batching.primitive_batchers[_PRIMITIVE] = _batched
ad.primitive_jvps[_PRIMITIVE] = _forward
ad.primitive_transposes[_PRIMITIVE] = _transposed
