"""What the data show of a loss: whether its terms are nearly collinear, and if it is smooth."""

import math
from dataclasses import replace
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core import Objective, Rows, Solution, Status, minimise
from ..core.curvature import gradient_slope, hidden_change, hidden_share, largest_jump
from ..core.descent import descend
from ..core.rows import Columns, Values, repeating_last
from ..core.solvers import whitened
from ..errors import InputError
from ..kernels.compiling import capacity_for, compiled, effort_for, on_host, program, room_for
from ..messages import Code, Message
from ..models import Encoded
from ..models.indexing import points_near
from ..models.tracing import Traced

UNOPTIMISED_UP_TO = 2**20  # rows times parameters squared


def padded(rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows and their shares of the weight, at a length that other counts share."""
    spare = (0, capacity_for(len(rows)) - len(rows))
    return np.pad(rows, spare, "edge"), np.pad(weights / weights.sum(), spare)


def _fit_columns(objective: Objective, columns: Columns, weights: Array, start: Array) -> Solution:
    """The weighted fit to single rows."""
    return minimise(objective, Rows(columns), weights, start)


fit_columns = compiled("objective")(_fit_columns)


def fit_rows(objective: Objective, columns: Columns, start: Values) -> Solution:
    """The unweighted fit to single rows. Tables of nearby sizes share its program."""
    count = Rows(columns).length
    room = room_for(count)
    weights = np.pad(np.full(count, 1 / count), (0, room - count))
    arrays = {"columns": repeating_last(columns, room), "weights": weights, "start": start}
    # It runs only a few times, so a small one is not worth optimising.
    is_small = (
        objective.smooth
        and not objective.rows_interact
        and room * objective.size**2 <= UNOPTIMISED_UP_TO
    )
    effort = "haste" if is_small else effort_for(arrays)
    return on_host(program(_fit_columns, (("objective", objective),), effort, arrays)(**arrays))


def stacked_sides(encoded: Encoded, rows: np.ndarray, has_proxy: bool) -> Columns:
    """Each entry as (sides, rows, ...): the gold side, then the proxy side if there is one."""
    sides = {}
    for name, values in (encoded.cheap | encoded.gold).items():
        gold = values[rows]
        proxy = encoded.cheap[name][rows] if name in encoded.gold else gold
        sides[name] = np.array([gold, proxy] if has_proxy else [gold])
    return sides


# --------------------------------------------------------------------------------------------------
# Decide from the rows' gradients whether the solver must whiten terms, or start elsewhere.

# Singular values of columns of unit length. A plain Hessian keeps six digits at the first.
WHITEN_BELOW = 1e-5
ROUNDING_BELOW = 1e-14
SUSPECT_BELOW = 0.03  # of a formula's entries, whose products can be that much worse again
LEAST_ROWS = 512
NOTE = (
    "Some terms are nearly collinear, as a year and its square are. They were fitted with extra "
    "care; centred columns would give coefficients that are easier to read."
)
MOVED = (
    "At init the loss cannot tell some parameters apart, as when a mixture's components are equal. "
    "The fit started from a point beside it."
)


def settle_whitening(encoded: Encoded, weights: np.ndarray, has_proxy: bool) -> Encoded:
    """Switch whitening on if a sample of rows shows nearly collinear terms, as it costs time.

    A custom loss that cannot leave its start also gets a start beside that.
    """
    objective = encoded.objective
    if objective.size == 1 or objective.curvature is not None or not _can_whiten(objective):
        return encoded
    labelled = np.flatnonzero(weights > 0)
    rows = labelled[_places(len(labelled), max(LEAST_ROWS, 4 * objective.size))]
    sides = stacked_sides(encoded, rows, has_proxy)
    # A formula's entries show the trouble with nothing compiled; a custom loss can hide it.
    is_custom = isinstance(objective.loss, Traced)
    suspects = list(range(1 + has_proxy)) if is_custom else _suspects(sides)
    if not suspects:
        return encoded
    gradients = _gradients_by_side(objective, encoded.start, sides)
    if is_custom and _is_degenerate(gradients[0]):
        encoded = _with_better_start(encoded, sides)
    if not _nearly_collinear(gradients[suspects], WHITEN_BELOW):
        return encoded
    return replace(encoded, objective=replace(objective, whiten=True), notes=[*encoded.notes, NOTE])


def _is_degenerate(gradients: np.ndarray) -> bool:
    """Whether some of the (terms, rows) gradients are all zero, or exactly collinear."""
    with np.errstate(all="ignore"):
        products = gradients @ gradients.T
        if np.linalg.det(products / products.diagonal()[:, None]) > 1e-9:  # as nearly always
            return False
    return bool(_singular_values(gradients)[-1] <= ROUNDING_BELOW)


def _with_better_start(encoded: Encoded, sides: Columns) -> Encoded:
    """Move the start aside if a symmetry there, which Newton's steps keep, stops the solver."""
    objective, beside = encoded.objective, points_near(encoded.start)[1]
    beside = beside if objective.bounds is None else np.clip(beside, *objective.bounds)
    if not objective.smooth or _is_degenerate(_gradients_by_side(objective, beside, sides)[0]):
        return encoded
    gold = {name: values[0] for name, values in sides.items()}
    if _status_from(objective, encoded.start, gold) not in (Status.SINGULAR, Status.IDLE_PARAMETER):
        return encoded
    return replace(encoded, start=beside, notes=[*encoded.notes, MOVED])


@compiled("objective")
def _status_from(objective: Objective, start: Array, columns: Columns) -> Array:
    rows = Rows(columns)
    return minimise(objective, rows, jnp.full(rows.length, 1 / rows.length), start).status


def _can_whiten(objective: Objective) -> bool:
    return objective.has_value and objective.takes_any_coordinates and not objective.pseudo_rows


@lru_cache(maxsize=32)
def _places(labels: int, count: int) -> np.ndarray:
    """Always `count` positions among the labels, so that one compiled program serves."""
    random = np.random.default_rng(0)
    return random.choice(labels, count) if labels > count else np.arange(count) % labels


def _suspects(sides: Columns) -> list[int]:
    """The sides on which a formula's entries, with an intercept, are anywhere near collinear."""
    entries = [values.reshape(*values.shape[:2], -1).mT for values in sides.values()]
    intercept = np.ones_like(entries[0][:, :1], float)
    return _nearly_collinear(np.concatenate([intercept, *entries], axis=1), SUSPECT_BELOW)


@compiled("objective")
def _gradients_by_side(objective: Objective, theta: Array, sides: Columns) -> Array:
    return lax.map(lambda columns: objective.row_gradients(theta, columns), sides)


def _nearly_collinear(matrices: np.ndarray, below: float) -> list[int]:
    """The sides on which the terms are nearly collinear, from (sides, terms, rows) matrices.

    Exact collinearity does not count: it needs no more digits, and a sample can have it.
    """
    with np.errstate(all="ignore"):
        products = matrices @ matrices.mT
        volumes = np.linalg.det(products / products.diagonal(axis1=1, axis2=2)[:, None])
    found = []
    for side, volume in enumerate(volumes):
        # Every squared singular value is over volume / e, which spares most fits the SVD.
        if not volume > math.e * below**2:
            values = _singular_values(matrices[side])
            if np.any((values > ROUNDING_BELOW) & (values < below)):
                found.append(side)
    return found


def _singular_values(terms: np.ndarray) -> np.ndarray:
    """The singular values of a (terms, rows) matrix, with each term scaled to unit length."""
    columns = np.where(np.isfinite(terms), terms, 0.0).T
    lengths = np.linalg.norm(columns, axis=0)
    return np.linalg.svd(columns / np.where(lengths > 0, lengths, 1.0), compute_uv=False)


# --------------------------------------------------------------------------------------------------
# Decide from the data whether a loss's autodiff Hessian can be trusted.

MOST_HIDDEN = 0.03  # of the curvature; quadrature error on a smooth loss stays well below
LEAST_JUMP = 1e-5  # one row's among MOST_ROWS is well above this
MOST_ROWS = 4096  # a sample of so many labels shows a kink as well as all would
NOT_SMOOTH = (
    "The equations, or the objective's gradient, jump as the parameters move, as with sign or an "
    "indicator. Autodiff misses such jumps, and the intervals would be wrong. Smooth them (with "
    "jax.nn.sigmoid, say), or write a per-row loss, which may have kinks."
)


def _largest_hidden_share(
    objective: Objective, sides: Columns, weights: Array, start: Array
) -> Array:
    """The share of the curvature that autodiff misses, on the gold rows or the proxy rows."""

    def one_side(columns: Columns) -> Array:
        inner, point = replace(objective, partly_smooth=False), start
        if objective.whiten:
            inner, basis = whitened(inner, start, columns, weights)
            point = basis.inverse @ start
        point = descend(inner, columns, weights, point)[0]
        axes = gradient_slope(inner, point, columns, weights).axes
        return hidden_share(inner, point, axes, columns, weights)

    return jnp.max(lax.map(one_side, sides))


def _largest_hidden_change(
    objective: Objective, sides: Columns, weights: Array, start: Array
) -> tuple[Array, Array]:
    """The share of the slope that autodiff misses, for equations and joint objectives.

    It also says whether the solver failed, as it does where a jump is all the slope there is.
    """

    def one_side(columns: Columns) -> tuple[Array, Array]:
        rows = Rows(columns)
        solution = minimise(objective, rows, weights, start)
        gradients = objective.around(rows, weights).gradients(solution.params, rows)
        errors = (solution.inverse @ gradients) * weights[None]
        hidden = hidden_change(objective, solution.params, errors, solution.inverse, rows, weights)
        # Newton's method stalls at a jump, which is what this looks for.
        is_near = (solution.status == Status.OK) | (solution.status == Status.NOT_CONVERGED)
        return jnp.where(is_near, hidden, 0.0), solution.status != Status.OK

    hidden, failed = lax.map(one_side, sides)
    return hidden.max(), failed.any()


def _largest_jump(objective: Objective, sides: Columns, weights: Array, start: Array) -> Array:
    written = objective.as_written()
    return jnp.max(lax.map(lambda columns: largest_jump(written, start, columns, weights), sides))


def hides_a_kink(objective: Objective, sides: Columns, weights: Array, start: Array) -> Array:
    """Whether autodiff misses part of the gradient's slope, on any of the stacked sides."""
    arguments = objective, sides, weights, start
    if objective.has_row_hessians:
        return _largest_hidden_share(*arguments) > MOST_HIDDEN
    hidden, failed = _largest_hidden_change(*arguments)
    jumps = lax.cond(failed, lambda: _largest_jump(*arguments) > LEAST_JUMP, lambda: False)
    return (hidden > MOST_HIDDEN) | jumps


_hides_a_kink = compiled("objective")(hides_a_kink)


def settle_smoothness(encoded: Encoded, weights: np.ndarray, has_proxy: bool) -> Encoded:
    """Switch to the kinked solver if the Hessian misses part of the gradient's slope."""
    rows = np.flatnonzero(weights > 0)
    if len(rows) > MOST_ROWS:
        rows = np.random.default_rng(0).choice(rows, MOST_ROWS, replace=False)
    rows, shares = padded(rows, weights[rows])
    stacked = stacked_sides(encoded, rows, has_proxy)
    objective = encoded.objective
    is_kinked = _hides_a_kink(objective, stacked, shares, encoded.start)
    if not objective.has_row_hessians:
        if is_kinked:
            raise InputError(NOT_SMOOTH)
        return replace(encoded, may_be_kinked=False)
    if is_kinked:
        note = Message(Code.KINKED)
        objective, notes = replace(objective, smooth=False), [*encoded.notes, note]
        return replace(encoded, objective=objective, notes=notes, may_be_kinked=False)
    if objective.solver == "newton":
        # Such a loss can have no curvature far from its minimum, as Huber's has none.
        objective = replace(objective, solver="bfgs")
    return replace(encoded, objective=objective, may_be_kinked=False)
