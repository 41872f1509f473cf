"""Trace a user's loss once: which columns it reads, what it computes, and what is wrong."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.rows import Columns
from ..errors import InputError, MwptdError, unknown_name
from ..tables import Table
from .parameters import Layout
from .tracing import Traced, doubles, trace


class Inspection(NamedTuple):
    columns: tuple[str, ...]
    loss: Traced  # of the flat parameters and a row; or of them, all columns and the weights


Form = Literal["loss", "equations", "objective"]
LENGTHS = 7, 2048  # at which an objective is traced, as a setting such as min(k, rows) can hide

# A table lasts for one call of the API, during which a loss cannot change.
_SEEN: WeakKeyDictionary[Table, tuple[Any, Layout, Form, Inspection]] = WeakKeyDictionary()


def inspect_loss(loss: Any, layout: Layout, table: Table, form: Form = "loss") -> Inspection:
    if table in _SEEN and _SEEN[table][:3] == (loss, layout, form):
        return _SEEN[table][3]
    flat = partial(_flat_equations if form == "equations" else _flat_loss, loss, layout, form)
    used, theta = dict[str, int](), doubles(len(layout.names))

    def recorded(theta: Array, tracer: Array, *weights: Array) -> Array:
        return flat(theta, _RecordingRow(table, used, tracer), *weights)

    shapes = [(doubles(n), doubles(n)) for n in LENGTHS] if form == "objective" else [(doubles(),)]
    try:
        with jax.enable_x64(True):
            traces = [trace(recorded, theta, *each) for each in shapes]
    except MwptdError:
        raise
    except Exception as error:
        raise _explained(error, layout, form) from error
    if not used:
        rows = "columns" if form == "objective" else "row"
        raise InputError(f'The {_NAMES[form]} reads no column. Read one with {rows}["name"].')
    digest = f"{' '.join(each.digest for each in traces)} of {list(used)}"
    found = Inspection(tuple(used), replace(traces[0], function=flat, digest=digest))
    _SEEN[table] = loss, layout, form, found
    return found


_NAMES = {"loss": "loss", "equations": "estimating function", "objective": "objective"}


def _flat_loss(loss: Any, layout: Layout, form: Form, theta: Array, *data: Any) -> Array:
    value = jnp.asarray(loss(layout.unflatten(theta), *data), float)
    if value.size != 1:
        raise InputError(
            f"The {form} must return one number{' for a row' * (form == 'loss')}, but returned a "
            f"vector of shape {value.shape}. Add it up with jnp.sum."
        )
    return value.reshape(())


def _flat_equations(psi: Any, layout: Layout, _: Form, theta: Array, row: Columns) -> Array:
    parts = jax.tree.leaves(psi(layout.unflatten(theta), row))
    values = jnp.concatenate([jnp.zeros(0), *(jnp.ravel(jnp.asarray(p, float)) for p in parts)])
    if len(values) != len(theta):
        raise InputError(
            f"There must be one equation for each of the {len(theta)} parameters, but the "
            f"estimating function returned {len(values)}. With more instruments than parameters, "
            "add the first stage's equations and parameters, or use Model.from_objective."
        )
    return values


class _RecordingRow(Mapping[str, Array]):
    """A row of tracers, or many rows, that numbers the columns as they are read."""

    def __init__(self, table: Table, used: dict[str, int], tracer: Array) -> None:
        self.table, self.used, self.tracer = table, used, tracer

    def __getitem__(self, name: str) -> Array:
        if name not in self.table:
            raise unknown_name("column in the loss:", name, self.table.names)
        # Its number tells this column from the others in the traced program.
        value = lax.add(self.tracer, float(self.used.setdefault(name, len(self.used))))
        shape = value.shape + self.table[name].shape[1:]
        return lax.broadcast_in_dim(value, shape, range(value.ndim))

    def __contains__(self, name: object) -> bool:
        return name in self.table

    def __iter__(self) -> Iterator[str]:
        return iter(self.table.names)

    def __len__(self) -> int:
        return len(self.table.names)


def _explained(error: Exception, layout: Layout, form: Form) -> InputError:
    name = _NAMES[form]
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return InputError(f"The {name} uses `if`, `min` or `max` on a JAX tracer. Use jnp.where.")
    if isinstance(error, jax.errors.NonConcreteBooleanIndexError):
        return InputError(f"The {name} selects with a mask, as in x[x > 0]. Use jnp.where.")
    if isinstance(error, jax.errors.JAXTypeError):
        return InputError(
            f"The {name} calls NumPy, SciPy or math on a JAX tracer. Use jax.numpy instead: "
            "jnp.exp for np.exp, and so on."
        )
    if isinstance(error, KeyError):
        return unknown_name(f"parameter in the {name}:", error.args[0], layout.names)
    hint = " Columns arrive as floats; index with .astype(int)." if "ndex" in str(error) else ""
    where = "" if form == "objective" else " on one row"
    return InputError(f"The {name} failed{where}: {type(error).__name__}: {error}{hint}")
