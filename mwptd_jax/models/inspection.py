"""Find out what a user's loss reads and computes, and refuse one that would mislead."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, Literal, NamedTuple
from weakref import WeakKeyDictionary, proxy

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core import Objective, Rows
from ..core.linalg import SINGULAR_BELOW
from ..core.rows import Columns, repeating_last
from ..errors import InputError, MwptdError, listed, unknown_name
from ..kernels.compiling import compiled, room_for
from ..tables import Table, Views
from .base import Encoded
from .indexing import overruns, points_near
from .parameters import Layout
from .programs import UNIVERSAL
from .tracing import Traced, doubles, trace, trace_any_length

# --------------------------------------------------------------------------------------------------
# Trace a user's loss: which columns it reads, what it computes, and what is wrong.

Form = Literal["loss", "equations", "objective"]
FEW_ROWS = 7  # an objective is inspected on so many, and on the whole table
NAMES = {"loss": "loss", "equations": "estimating function", "objective": "objective"}


class Inspection(NamedTuple):
    """What tracing a user's loss has shown."""

    columns: tuple[str, ...]  # those that the loss reads
    loss: Traced  # of the flat parameters and a row; or of them, all columns and the weights
    is_single: bool  # it cannot run in float64, and gets its arguments in float32


# A table lasts for one call of the API, during which a loss cannot change.
_IN_THIS_CALL: WeakKeyDictionary[Table, tuple[object, Inspection]] = WeakKeyDictionary()


def inspect_loss(
    loss: Callable[..., object], layout: Layout, table: Table, form: Form
) -> Inspection:
    """Which columns a user's loss reads, and its trace. It is traced once in each API call."""
    model, found = _IN_THIS_CALL.get(table, (None, None))
    if found is None or model != (loss, layout, form):
        with jax.enable_x64(True):
            found = _inspected(loss, layout, table, form)
        _IN_THIS_CALL[table] = (loss, layout, form), found
    return found


def _inspected(loss: Callable[..., object], layout: Layout, table: Table, form: Form) -> Inspection:
    """Trace the loss in float64, or failing that in float32, or else explain why it fails."""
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
    """The columns that a loss reads, and its trace as a function of those alone."""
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
    """Call the loss with just the names that it met when it was inspected."""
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
    if len(values) < len(theta):
        raise InputError(
            f"There must be at least one equation for each of the {len(theta)} parameters, but the "
            f"estimating function returned {len(values)}."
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
    """An error from tracing a user's loss, as advice on how to write it in JAX."""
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


# --------------------------------------------------------------------------------------------------
# Find out whether JAX can take the derivatives that a fit needs, and whether they are true.

ROWS = 64
STEPS = 1e-2, 1e-4, 1e-6, 1e-8  # relative; a function of any scale is nearly linear over one
MOST_MISSED = 0.01  # of a slope


class Shortfall(NamedTuple):
    """What JAX cannot do with a loss, as sentences."""

    gradient: str | None = None
    curvature: str | None = None


def shortfall(loss: Traced, form: Form, size: int, columns: Columns) -> Shortfall:
    """Which derivatives of a loss JAX cannot take. It raises if it cannot run on many rows."""
    if loss.plainly_smooth:
        return Shortfall()
    find = _shortfall.__wrapped__ if loss.is_open else _shortfall  # no cache may keep a tracer
    return find(loss, form, size, tuple((name, v.shape[1:]) for name, v in columns.items()))


@lru_cache(maxsize=16)
def _shortfall(
    loss: Traced, form: Form, size: int, cells: tuple[tuple[str, tuple[int, ...]], ...]
) -> Shortfall:
    name = NAMES[form]

    def total(theta: Array, columns: Columns) -> Array:
        if form == "objective":
            return loss(theta, columns, jnp.full(ROWS, 1 / ROWS))
        return jax.vmap(loss, (None, 0))(theta, columns).sum()

    def failure(function: Callable[..., object]) -> str | None:
        try:
            jax.eval_shape(function, doubles(size), {k: doubles(ROWS, *cell) for k, cell in cells})
        except Exception as error:
            return str(error).partition("\n")[0]
        return None

    if cause := failure(total):
        raise InputError(f"JAX cannot evaluate the {name} on many rows at once. {cause}")
    first = _along(total) if form == "equations" else jax.grad(total)
    if cause := failure(first):
        return Shortfall(gradient=f"JAX cannot differentiate the {name}. {cause}")
    # The solver takes the gradient's derivative, and calibrated intervals a row's next one.
    highest = _along(_along(first)) if form == "loss" else _along(first)
    cause = failure(highest)
    return Shortfall(curvature=cause and f"JAX lacks a higher derivative of the {name}. {cause}")


def _along(function: Callable[..., Array]) -> Callable[..., Array]:
    """A function's derivative in θ along θ itself, which tries forward mode on it."""

    def slope(theta: Array, columns: Columns) -> Array:
        return jax.jvp(lambda theta: function(theta, columns), [theta], [theta])[1]

    return slope


def stopped_gradient(loss: Traced, form: Form, encoded: Encoded, rows: np.ndarray) -> str | None:
    """A refusal, if `stop_gradient` hides how the loss moves on some of the marked rows.

    It may well hide nothing, as when it holds a constant or a shift that cancels.
    """
    if "stop_gradient" not in loss.operations or not rows.any():
        return None
    some = np.random.default_rng(0).choice(np.flatnonzero(rows), ROWS)
    columns = {name: values[some] for name, values in (encoded.cheap | encoded.gold).items()}
    theta = points_near(encoded.start)[1]
    hidden = _has_hidden_slope(encoded.objective, theta, columns)
    if not hidden.any():
        return None
    return (
        f"The {NAMES[form]} uses stop_gradient, which hides how it moves with "
        f"{listed(np.array(encoded.layout.names)[hidden])}. Its standard errors would be wrong. "
        "Write each stage's equations, with no stop_gradient, in Model.from_equations; and make "
        "a frozen parameter a constant."
    )


def has_hidden_slope(objective: Objective, theta: Array, columns: Columns) -> Array:
    """For each parameter, whether the rows' differences agree on a slope that is not JAX's."""
    values, theta = partial(objective.row_values, columns=columns), objective.clip(theta)

    def differ(first: Array, second: Array) -> Array:
        gap, size = (jnp.nansum(jnp.abs(each), axis=-1) for each in (first - second, first))
        return gap > MOST_MISSED * size

    def along(axis: Array) -> Array:
        shifts = jnp.outer(jnp.array(STEPS), jnp.array([1.0, -1.0])).ravel()
        ends = lax.map(lambda shift: values(theta + shift * axis), shifts)
        slopes = (ends[::2] - ends[1::2]) / (2 * shifts[::2, None])
        is_steady = ~differ(slopes[1:], slopes[:-1]) & jnp.any(jnp.abs(slopes[1:]) > 0, axis=1)
        claimed = jax.jvp(values, [theta], [axis])[1]
        return is_steady.any() & differ(slopes, claimed[None]).all()

    return lax.map(along, jnp.diag(theta))


_has_hidden_slope = compiled("objective")(has_hidden_slope)


# --------------------------------------------------------------------------------------------------
# Refuse values that a custom loss cannot take.

MOST_ROUNDED = 1e-3  # of a column's standard deviation


def check_proxies(loss: Traced, encoded: Encoded, views: Views) -> None:
    """Raise if the loss takes the labels but not their proxies, which can still predict them."""
    if not views.proxies or loss.operations <= UNIVERSAL or not views.labelled.any():
        return
    objective, start = encoded.objective, encoded.start
    count = len(views.table)
    cheap = repeating_last(encoded.cheap, room_for(count))
    if (is_finite := _finite_rows(objective, start, cheap)[:count]).all():
        return
    rows = np.resize(np.flatnonzero(views.labelled), room_for(count))  # so one program serves
    gold = {name: values[rows] for name, values in (encoded.cheap | encoded.gold).items()}
    if _finite_rows(objective, start, gold).all():
        raise InputError(
            f"The loss is not finite on the proxy values of rows {views.table.rows(~is_finite)}."
        )


@compiled("objective")
def _finite_rows(objective: Objective, theta: Array, columns: Columns) -> Array:
    return jnp.isfinite(objective.row_values(theta, columns))


def check_single_precision(encoded: Encoded, views: Views) -> None:
    """Raise if float32 would blur a column, as it does a time in seconds since 1970."""
    for name, values in (encoded.cheap | encoded.gold).items():
        known = values[views.labelled] if name in encoded.gold else values
        if len(known) < 2:
            continue
        spread, blur = known.std(axis=0), np.abs(known.astype(np.float32) - known).max(axis=0)
        if np.any((blur > MOST_ROUNDED * spread) & (np.ptp(known, axis=0) > 0)):
            raise InputError(
                f"The loss runs only in float32, which lacks the digits for column {name!r}. "
                "Make the loss's constants with NumPy, or centre the column."
            )


# --------------------------------------------------------------------------------------------------
# Refuse data on which a custom loss indexes past the end of an array.

CHUNK_ROWS = 1024  # one size, so that the check compiles once for a loss
MOST_STAND_INS = 16  # labels that are tried on each row that has none
ADVICE = (
    "An array of n entries takes indices 0 to n - 1: recode the column, or make the array (in "
    "init, if it is a parameter) longer. If the last entry is meant, say so with jnp.clip on the "
    "index."
)


def check_indices(loss: Traced, encoded: Encoded, views: Views) -> None:
    """Raise if the loss indexes out of range, on the labelled rows or on those without a label."""
    if not loss.indexes or not views.labelled.any():
        return
    points = points_near(encoded.start)
    if encoded.objective.bounds is not None:
        points = np.clip(points, *encoded.objective.bounds)
    find, labelled = partial(_overrunning, loss, points), np.flatnonzero(views.labelled)
    gold = encoded.cheap | encoded.gold
    if encoded.objective.rows_interact:
        _check_together(loss, points, gold, labelled)
        if views.proxies:
            _check_together(loss, points, encoded.cheap, np.arange(len(views.table)))
        return
    if len(wrong := find(gold, labelled)):
        raise InputError(_rows_explained(wrong, gold, views, ""))
    if views.proxies:
        if len(wrong := find(encoded.cheap, np.arange(len(views.table)))):
            raise InputError(_rows_explained(wrong, encoded.cheap, views, "the proxy values of "))
        return
    # With no proxy to go by, a row is at fault if none of several labels would suit it.
    wrong = np.flatnonzero(~views.labelled)
    for row in labelled[np.linspace(0, len(labelled) - 1, MOST_STAND_INS).astype(int)]:
        label = {name: np.broadcast_to(v[row], v.shape) for name, v in encoded.gold.items()}
        wrong = find(encoded.cheap | label, wrong)
    if len(wrong):
        own = {name: values for name, values in encoded.cheap.items() if name not in encoded.gold}
        raise InputError(_rows_explained(wrong, own, views, ""))


def _check_together(loss: Traced, points: np.ndarray, columns: Columns, rows: np.ndarray) -> None:
    """Raise if a joint objective indexes out of range. Rows interact, so none can be named."""
    if any(_together(loss, points, _padded(columns, some)) for some in _chunks(rows)):
        raise InputError(f"The objective indexes past the end of an array. {ADVICE}")


def _chunks(rows: np.ndarray) -> list[np.ndarray]:
    return [rows[start : start + CHUNK_ROWS] for start in range(0, len(rows), CHUNK_ROWS)]


def _padded(columns: Columns, rows: np.ndarray) -> Columns:
    return {name: values[np.resize(rows, CHUNK_ROWS)] for name, values in columns.items()}


@compiled("loss")
def _together(loss: Traced, points: Array, columns: Columns) -> Array:
    return overruns(loss, points, columns, np.full(CHUNK_ROWS, 1 / CHUNK_ROWS))


def _overrunning(
    loss: Traced, points: np.ndarray, columns: Columns, rows: np.ndarray
) -> np.ndarray:
    """Those of `rows` on which an index out of range decides the loss."""
    found = [rows[:0]]
    for some in _chunks(rows):
        wrong = _chunk(loss, points, _padded(columns, some))
        found.append(some[wrong[: len(some)]])
    return np.concatenate(found)


@compiled("loss")
def _chunk(loss: Traced, points: Array, columns: Columns) -> Array:
    return jax.vmap(partial(overruns, loss, points))(columns)


def _rows_explained(rows: np.ndarray, columns: Columns, views: Views, side: str) -> str:
    named = views.table.rows(np.isin(np.arange(len(views.table)), rows))
    cells = [f"{name} = {v[rows[0]]:g}" for name, v in columns.items() if v.ndim == 1]
    first = f" (the first has {listed(cells, 8)})" if cells else ""
    return f"The loss indexes past the end of an array on {side}rows {named}{first}. {ADVICE}"


# --------------------------------------------------------------------------------------------------
# Refuse an objective that does not treat its rows as a weighted sample.
#
# A fit pads its labels with rows of no weight, and a row's influence is a derivative in its weight.
# So a plain mean over the rows, or a use of their number or order, would be silently wrong.

WEIGHTED_ROWS = 48
TOLERANCE = 1e-7  # of the gradient's change from one set of weights to another
UNWEIGHTED = (
    "The objective changes when rows of no weight are added. Every sum or mean over rows must use "
    "the weights, which add up to one: write jnp.sum(weights * x), and not jnp.mean or len."
)
ORDERED = (
    "The objective changes with the order of the rows, but labelled rows are a sample in no order. "
    "If it sorts them, it has to treat tied values alike."
)


def check_weighting(encoded: Encoded, labelled: np.ndarray) -> None:
    """Raise if an objective changes with rows of no weight, or with the order of its rows."""
    known = np.flatnonzero(labelled)
    if len(known) < 2:
        return
    rows = np.random.default_rng(0).permutation(known)[:WEIGHTED_ROWS]
    columns = {name: values[rows] for name, values in (encoded.cheap | encoded.gold).items()}
    faults = _weighting_faults(encoded.objective, points_near(encoded.start)[1], columns)
    for message in np.array([UNWEIGHTED, ORDERED])[faults]:
        raise InputError(message)


def weighting_faults(objective: Objective, theta: Array, columns: Columns) -> Array:
    """Whether an objective changes with rows of no weight, and whether with their order."""
    every = np.arange(count := Rows(columns).length)
    weights = np.pad(0.5 + np.random.default_rng(0).random(count // 2), (0, count - count // 2))

    def gradient(places: np.ndarray, weights: np.ndarray) -> Array:
        some = {name: values[places] for name, values in columns.items()}
        return jax.grad(objective.total)(objective.clip(theta), some, jnp.asarray(weights[places]))

    padded, other = gradient(every, weights), gradient(every, weights[::-1])
    slack = TOLERANCE * (jnp.abs(padded - other) + jnp.abs(padded))
    slack += 1e-12 * slack.max()  # for an entry that is zero but for rounding
    changes = [gradient(places, weights) - padded for places in (every[: count // 2], every[::-1])]
    return jnp.any(jnp.abs(jnp.stack(changes)) > slack[None], axis=1)


_weighting_faults = compiled("objective")(weighting_faults)


# --------------------------------------------------------------------------------------------------
# Refuse extra equations that only repeat others, as their mean square then has no inverse.


def repeated_equation(encoded: Encoded, labelled: np.ndarray) -> str | None:
    """A refusal, if on the labelled rows some equation is a combination of those before it."""
    if not labelled.any():
        return None
    count = int(labelled.sum())
    rows = np.resize(np.flatnonzero(labelled), room_for(count))
    columns = {name: values[rows] for name, values in (encoded.cheap | encoded.gold).items()}
    values = _equations(encoded.objective, points_near(encoded.start)[1], columns)[:, :count].T
    if count <= (equations := values.shape[1]):
        return f"There are {count} labelled rows for {equations} equations. A fit needs more rows."
    if not np.isfinite(values).all():  # which a fit explains
        return None
    own = np.diagonal(np.linalg.qr(values, mode="r")) ** 2
    if not (repeats := own <= SINGULAR_BELOW * (values**2).sum(axis=0)).any():
        return None
    return (
        f"On the labelled rows, equation {np.argmax(repeats) + 1} of {equations} is always zero or "
        "a combination of those before it. Drop it, or centre any instrument far from zero."
    )


@compiled("objective")
def _equations(objective: Objective, theta: Array, columns: Columns) -> Array:
    return objective.row_gradients(objective.clip(theta), columns)
