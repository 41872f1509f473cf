"""Trace a user's loss: which columns it reads, what it computes, and what is wrong."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, Literal, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..errors import InputError, MwptdError, unknown_name
from ..tables import Table
from .parameters import Layout
from .snapshots import snapshot
from .tracing import Traced, doubles, trace

Form = Literal["loss", "equations", "objective"]
LENGTHS = 7, 2048  # at which an objective is traced, as a setting such as min(k, rows) can hide
_NAMES = {"loss": "loss", "equations": "estimating function", "objective": "objective"}


class Inspection(NamedTuple):
    columns: dict[str, tuple[int, ...]]  # those that the loss reads, and the shape of each's cells
    loss: Traced  # of the flat parameters and a row; or of them, all columns and the weights

    def suits(self, table: Table) -> bool:
        return all(table[name].shape[1:] == shape for name, shape in self.columns.items())


# A table lasts for one call of the API, during which a loss cannot change.
_IN_THIS_CALL: WeakKeyDictionary[Table, tuple[object, Inspection]] = WeakKeyDictionary()


def inspect_loss(
    loss: Callable[..., object], layout: Layout, table: Table, form: Form
) -> Inspection:
    """The loss is traced once in a call of the API, unless it is known not to have changed."""
    model, found = _IN_THIS_CALL.get(table, (None, None))
    if found is None or model != (loss, layout, form):
        found = _inspected(loss, layout, table, form)
        _IN_THIS_CALL[table] = (loss, layout, form), found
    return found


def _inspected(loss: Callable[..., object], layout: Layout, table: Table, form: Form) -> Inspection:
    flat = partial(_flat_equations if form == "equations" else _flat_loss, loss, layout, form)
    # The parameters' containers count too: one of the user's own class could have methods.
    state = snapshot([loss, layout.structure.unflatten([0] * len(layout.leaves))])
    earlier = [] if state is None else _earlier(state, layout, form, tuple(table.names))
    for found in earlier:
        if found.suits(table):
            return found._replace(loss=replace(found.loss, function=flat))
    earlier[:] = [found := _traced(flat, layout, table, form)]
    return found


@lru_cache(maxsize=32)
def _earlier(*_key: Hashable) -> list[Inspection]:
    """A slot for the last inspection with this key."""
    return []


def _traced(flat: Callable[..., Array], layout: Layout, table: Table, form: Form) -> Inspection:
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
    columns = {name: table[name].shape[1:] for name in used}
    return Inspection(columns, replace(traces[0], function=flat, digest=digest))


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

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self.table else default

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
