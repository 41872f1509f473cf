"""Trace a user's loss: which columns it reads, what it computes, and what is wrong."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, NamedTuple
from weakref import WeakKeyDictionary, proxy

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..errors import InputError, MwptdError, unknown_name
from ..tables import Table
from .parameters import Layout
from .tracing import Traced, doubles, trace, trace_any_length

Form = Literal["loss", "equations", "objective"]
FEW_ROWS = 7  # an objective is inspected on so many, and on the whole table
NAMES = {"loss": "loss", "equations": "estimating function", "objective": "objective"}


class Inspection(NamedTuple):
    columns: tuple[str, ...]  # those that the loss reads
    loss: Traced  # of the flat parameters and a row; or of them, all columns and the weights
    is_single: bool  # it cannot run in float64, and gets its arguments in float32


# A table lasts for one call of the API, during which a loss cannot change.
_IN_THIS_CALL: WeakKeyDictionary[Table, tuple[object, Inspection]] = WeakKeyDictionary()


def inspect_loss(
    loss: Callable[..., object], layout: Layout, table: Table, form: Form
) -> Inspection:
    """The loss is traced once in each call of the API."""
    model, found = _IN_THIS_CALL.get(table, (None, None))
    if found is None or model != (loss, layout, form):
        with jax.enable_x64(True):
            found = _inspected(loss, layout, table, form)
        _IN_THIS_CALL[table] = (loss, layout, form), found
    return found


def _inspected(loss: Callable[..., object], layout: Layout, table: Table, form: Form) -> Inspection:
    flat = partial(_flat_equations if form == "equations" else _flat_loss, loss, layout, form)
    try:
        return Inspection(*_traced(flat, layout, table, form), is_single=False)
    except MwptdError:
        raise
    except Exception as error:
        # An array made outside is float32, and a loop's state or a branch cannot change its type.
        try:
            single = _traced(partial(_in_single_precision, flat), layout, table, form)
        except Exception:
            raise _explained(error, layout, form) from error
    return Inspection(*single, is_single=True)


def _traced(
    flat: Callable[..., Array], layout: Layout, table: Table, form: Form
) -> tuple[tuple[str, ...], Traced]:
    reading, theta = _Reading(proxy(table)), doubles(len(layout.names))

    def recorded(theta: Array, tracer: Array, *weights: Array) -> Array:
        return flat(theta, _RecordingRow(reading, tracer), *weights)

    if form == "objective":
        lengths = doubles(FEW_ROWS), doubles(len(table))
        traces = [trace(recorded, theta, each, each, differentiated=False) for each in lengths]
    else:
        traces = [trace(recorded, theta, doubles())]
    if not reading.used:
        rows = "columns" if form == "objective" else "row"
        raise InputError(f'The {NAMES[form]} reads no column. Read one with {rows}["name"].')
    used, unread = tuple(reading.used), tuple(reading.seen - reading.used.keys())
    function = partial(_on_own_columns, flat, used, unread)
    if form != "objective":
        (found,) = traces
        return used, replace(found, function=function, digest=f"{found.digest} of {used}")
    columns = {name: doubles(FEW_ROWS, *table[name].shape[1:]) for name in used}
    found = trace_any_length(function, theta, columns, doubles(FEW_ROWS), differentiated=True)
    return used, replace(
        found,
        operations=traces[0].operations | traces[1].operations,
        indexes=traces[0].indexes or traces[1].indexes,
    )


def _on_own_columns(
    flat: Callable[..., Array],
    used: tuple[str, ...],
    unread: tuple[str, ...],
    theta: Array,
    columns: Mapping[str, Array],
    *weights: Array,
) -> Array:
    """The loss meets the names that it met when it was inspected, and none of the engine's."""
    row = {name: columns[name] if name in used else None for name in sorted(used + unread, key=str)}
    return flat(theta, row, *weights)


def _in_single_precision(flat: Callable[..., Array], *args: object) -> Array:
    single = jax.tree.map(lambda values: values.astype(jnp.float32), args)
    with jax.enable_x64(False):
        value = flat(*single)
    return value.astype(jnp.float64)


def _flat_loss(
    loss: Callable[..., object], layout: Layout, form: Form, theta: Array, *data: object
) -> Array:
    value = jnp.asarray(loss(layout.unflatten(theta), *data), float)
    if value.size != 1:
        where = " for a row" if form == "loss" else ""
        raise InputError(
            f"The {form} must return one number{where}, but returned a "
            f"vector of shape {value.shape}. Add it up with jnp.sum."
        )
    return value.reshape(())


def _flat_equations(
    psi: Callable[..., object], layout: Layout, _: Form, theta: Array, row: Mapping[str, Array]
) -> Array:
    parts = jax.tree.leaves(psi(layout.unflatten(theta), row))
    values = jnp.concatenate([jnp.zeros(0), *(jnp.ravel(jnp.asarray(p, float)) for p in parts)])
    if len(values) != len(theta):
        raise InputError(
            f"There must be one equation for each of the {len(theta)} parameters, but the "
            f"estimating function returned {len(values)}. With more instruments than parameters, "
            "add the first stage's equations and parameters, or use Model.from_objective."
        )
    return values


@dataclass(frozen=True, eq=False)
class _Reading:
    """What a loss has asked of a table."""

    table: Table  # held weakly, as JAX's caches keep this object
    used: dict[str, int] = field(default_factory=dict)  # the columns read, numbered in turn
    seen: set[str] = field(default_factory=set)  # the names that it knows to be there


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _RecordingRow(Mapping[str, Array]):
    """A row of tracers, or many rows. As a pytree it passes through `jit` and its like."""

    reading: _Reading = field(metadata={"static": True})
    tracer: Array

    def __getitem__(self, name: str) -> Array:
        table, used = self.reading.table, self.reading.used
        if name not in table:
            raise unknown_name("column in the loss:", name, table.names)
        # Its number tells this column from the others in the traced program.
        value = lax.integer_pow(self.tracer, 2 + used.setdefault(name, len(used)))
        cell = table[name].shape[1:]
        return lax.broadcast_in_dim(value, value.shape + cell, range(value.ndim)) if cell else value

    def get(self, name: str, default: Any = None) -> Any:
        return super().get(name, default) if name in self else default

    def __contains__(self, name: object) -> bool:
        if isinstance(name, str) and name in self.reading.table:
            self.reading.seen.add(name)
        return name in self.reading.table

    def __iter__(self) -> Iterator[str]:
        self.reading.seen.update(self.reading.table.names)
        return iter(sorted(self.reading.table.names, key=str))

    def __len__(self) -> int:
        return sum(1 for _ in self)


def _explained(error: Exception, layout: Layout, form: Form) -> InputError:
    name = NAMES[form]
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return InputError(f"The {name} uses `if`, `min` or `max` on a JAX tracer. Use jnp.where.")
    if isinstance(error, jax.errors.NonConcreteBooleanIndexError):
        return InputError(f"The {name} selects with a mask, as in x[x > 0]. Use jnp.where.")
    if isinstance(error, jax.errors.TracerIntegerConversionError):
        return InputError(
            f"The {name} indexes a list, or counts a loop, with a JAX tracer. Index a JAX array "
            "instead, as in jnp.asarray(values)[k.astype(int)]."
        )
    if isinstance(error, jax.errors.JAXTypeError):
        return InputError(
            f"The {name} calls NumPy, SciPy or math on a JAX tracer, or indexes a NumPy array "
            "with one. Use jax.numpy instead: jnp.exp for np.exp, and so on."
        )
    if isinstance(error, KeyError):
        return unknown_name(f"parameter in the {name}:", error.args[0], layout.names)
    wants_integers = any(word in str(error).lower() for word in ("index", "indices", "integer"))
    hint = " Columns arrive as floats; make integers with .astype(int)." if wants_integers else ""
    where = "" if form == "objective" else " on one row"
    return InputError(f"The {name} failed{where}: {type(error).__name__}: {error}{hint}")
