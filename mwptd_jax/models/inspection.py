"""Trace a user's loss once: which columns it reads, what it computes, and what is wrong."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..errors import InputError, MwptdError, unknown_name
from ..tables import Table
from .parameters import Layout
from .tracing import Traced, doubles, trace


class Inspection(NamedTuple):
    columns: tuple[str, ...]
    loss: Traced  # of the flat parameters and a row


# A table lasts for one call of the API, during which a loss cannot change.
_SEEN: WeakKeyDictionary[Table, tuple[Any, Layout, Inspection]] = WeakKeyDictionary()


def inspect_loss(loss: Any, layout: Layout, table: Table) -> Inspection:
    if table in _SEEN and _SEEN[table][:2] == (loss, layout):
        return _SEEN[table][2]
    flat, used = partial(_flat_loss, loss, layout), dict[str, int]()
    try:
        with jax.enable_x64(True):
            traced = trace(
                lambda theta, tracer: flat(theta, _RecordingRow(table, used, tracer)),
                doubles(len(layout.names)),
                doubles(),
            )
    except MwptdError:
        raise
    except Exception as error:
        raise _explained(error, layout) from error
    if not used:
        raise InputError('The loss reads no column. Read one with row["name"].')
    traced = replace(traced, function=flat, digest=f"{traced.digest} of {list(used)}")
    _SEEN[table] = loss, layout, Inspection(tuple(used), traced)
    return _SEEN[table][2]


def _flat_loss(loss: Any, layout: Layout, theta: Array, row: Mapping[str, Array]) -> Array:
    value = jnp.asarray(loss(layout.unflatten(theta), row), float)
    if value.size != 1:
        raise InputError(
            f"The loss must return one number for a row, but returned a vector of shape "
            f"{value.shape}. Add it up with jnp.sum."
        )
    return value.reshape(())


class _RecordingRow(Mapping[str, Array]):
    """A row of tracers that numbers the columns as they are read."""

    def __init__(self, table: Table, used: dict[str, int], tracer: Array) -> None:
        self.table, self.used, self.tracer = table, used, tracer

    def __getitem__(self, name: str) -> Array:
        if name not in self.table:
            raise unknown_name("column in the loss:", name, self.table.names)
        # Its number tells this column from the others in the traced program.
        value = lax.add(self.tracer, float(self.used.setdefault(name, len(self.used))))
        return lax.broadcast(value, self.table[name].shape[1:])

    def __contains__(self, name: object) -> bool:
        return name in self.table

    def __iter__(self) -> Iterator[str]:
        return iter(self.table.names)

    def __len__(self) -> int:
        return len(self.table.names)


def _explained(error: Exception, layout: Layout) -> InputError:
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return InputError("The loss uses `if`, `min` or `max` on a JAX tracer. Use jnp.where.")
    if isinstance(error, jax.errors.JAXTypeError):
        return InputError(
            "The loss calls NumPy, SciPy or math on a JAX tracer. Use jax.numpy instead: "
            "jnp.exp for np.exp, and so on."
        )
    if isinstance(error, KeyError):
        return unknown_name("parameter in the loss:", error.args[0], layout.names)
    hint = " Columns arrive as floats; index with .astype(int)." if "ndex" in str(error) else ""
    return InputError(f"The loss failed on one row: {type(error).__name__}: {error}{hint}")
