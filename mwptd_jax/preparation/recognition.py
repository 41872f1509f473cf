"""Recognise a user's Python code by its values, since no stored file holds code.

A study file and a checkpoint keep what a loss, a target or a rule gave at fixed points. Values
outlast a change of machine or of library version, which a digest of the code would not.
"""

from collections.abc import Callable, Mapping
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from numpy.typing import ArrayLike

from ..core import Objective
from ..core.rows import Columns
from ..design import Design
from ..kernels.compiling import compiled
from ..models import BaseModel, Model
from ..models.parameters import Layout, OfParameters
from ..models.tracing import doubles, trace
from ..rules import Proportional, Regressor, Rule
from ..sampling.target import Target
from ..tables import Roles
from .problem import encode, read

# --------------------------------------------------------------------------------------------------
# Whether code gives today the values that a file holds.


def agree(stored: ArrayLike, now: ArrayLike, *, relative: float, absolute: ArrayLike) -> bool:
    """Whether the shapes are equal, and the values within rounding. NaN agrees with NaN."""
    before, after = np.asarray(stored, float), np.asarray(now, float)
    if before.shape != after.shape:
        return False
    allowed = np.asarray(absolute, float)
    return bool(np.isclose(before, after, relative, allowed, equal_nan=True).all())


# --------------------------------------------------------------------------------------------------
# The points at which code is evaluated. They belong to the stored formats, and never change.
#
# They come from plain arithmetic, as a library may change its random numbers.

PROBED_ROWS = 32
STAND_IN_LABELS = np.array([0.0, 1.0, 0.3, 2.0, -1.5, 7.0, 120.0])  # for a study's gold columns
_GOLDEN_FRACTION = 0.6180339887498949  # its multiples spread evenly between 0 and 1


def study_rows(count: int) -> np.ndarray:
    """Evenly spaced rows of a study's table."""
    return np.arange(PROBED_ROWS) * (count - 1) // (PROBED_ROWS - 1)


def checkpoint_rows(count: int) -> np.ndarray:
    """Evenly spaced rows of a population. They round otherwise than `study_rows`."""
    return np.linspace(0, count - 1, PROBED_ROWS).astype(int)


def study_parameters(size: int) -> np.ndarray:
    """Three points: positive for scales, tiny for exponentials of large columns, and of mixed sign.

    None depends on `init`, which a user may change.
    """
    spread = 0.2 + (np.arange(1, size + 1) * _GOLDEN_FRACTION) % 1
    return np.array([spread, spread * 1e-5, spread * np.resize([-2.0, 3.0], size)])


def parameters_near(theta: np.ndarray) -> np.ndarray:
    """Three points beside `theta`: a fit can sit on a kink, where rounding sets the derivative."""
    steps = np.array([[1e-3], [0.1], [-0.5]]) * scattered(3, len(theta))
    return theta + steps * (np.abs(theta) + 1e-3)


def rule_arguments(width: int, units: int = 512, labels: int = 128) -> tuple[np.ndarray, ...]:
    """The arguments of `Rule.expected_error`, with `width` long-tailed features."""
    features = np.arctanh(0.9999 * scattered(units, width))
    errors, weights = np.tan(0.75 * (1 + scattered(2, labels)))
    return features, features[:labels], errors, 1 + weights


def few_rule_arguments(width: int) -> tuple[np.ndarray, ...]:
    """The arguments of `Rule.expected_error` that a checkpoint's probes use, as in format 1."""
    features = np.sin(np.arange(32.0 * width) ** 2).reshape(32, -1)
    return features, features[:24], features[8:, 0] ** 2, np.ones(24)


def scattered(rows: int, columns: int) -> np.ndarray:
    """Numbers between -1 and 1 with no pattern."""
    index = np.arange(1, rows * columns + 1, dtype=np.int64) % 1_000_003
    return ((index * index * 618_041 + 12_345) % 1_000_003 / 500_002 - 1).reshape(rows, columns)


# --------------------------------------------------------------------------------------------------
# A user's code, compiled and run at given points.

Result = TypeVar("Result")


@compiled("function")
def evaluated(function: Callable[..., Result], arguments: tuple[object, ...]) -> Result:
    """`function(*arguments)`. It is cached by equality, so a user's function must be `Traced`."""
    return function(*arguments)


@compiled("objective")
def row_losses(objective: Objective, theta: Array, columns: Columns) -> Array:
    return objective.row_values(theta, columns)


@compiled("target")
def target_jacobian(target: Target, theta: Array) -> Array:
    return target.jacobian(theta)


@compiled("objective")
def losses_along(objective: Objective, theta: Array, direction: Array, columns: Columns) -> Array:
    """Each row's loss, with the derivatives that a fit uses, along one direction."""
    objective = objective.as_written()
    if not objective.has_row_hessians:
        along = jax.jvp(lambda theta: objective.row_values(theta, columns), [theta], [direction])
        return jnp.stack(along, axis=1)

    def of_row(row: Columns) -> Array:
        def loss_and_slope(theta: Array) -> Array:
            value, gradient = jax.value_and_grad(objective.row_loss)(theta, row)
            return jnp.stack([value, gradient @ direction])

        if not objective.smooth:
            return loss_and_slope(theta)
        return jnp.concatenate(jax.jvp(loss_and_slope, [theta], [direction]))

    rows = len(jax.tree.leaves(columns)[0])
    return lax.map(of_row, columns, batch_size=min(rows, objective.block))


# --------------------------------------------------------------------------------------------------
# The probes that a study file keeps of its loss, its targets and its rule.

TOLERANCE = 1e-6  # relative; far above what another machine's rounding changes
Probe = str | list[float] | list[list[float]]  # a class's name, or values


def loss_values(model: Model, rows: pd.DataFrame, roles: Roles) -> list[list[float]]:
    """The loss at each of the fixed parameters, on rows whose gold values are stand-ins."""
    with jax.enable_x64(True):
        views, _ = read(model, rows, roles, None)
        _, encoded = encode(model, views, ~views.labelled)  # stand-ins are not checked as labels
        objective, columns = encoded.objective.as_written(), encoded.cheap | encoded.gold
        points = study_parameters(len(model.names))
        if objective.bounds is not None:
            points = np.clip(points, *objective.bounds)
        return [row_losses(objective, point, columns).tolist() for point in points]


def design_probes(design: Design, model: BaseModel, parameters: list[str]) -> dict[str, Probe]:
    """The values of target functions, and the class of a rule, whose fit may be random."""
    probes: dict[str, Probe] = {}
    layout = model.layout if isinstance(model, Model) else Layout.of(dict.fromkeys(parameters, 0.0))
    targets = design.target if isinstance(design.target, tuple) else (design.target,)
    values = []
    with jax.enable_x64(True):
        for target in filter(callable, targets):
            function = trace(OfParameters(target, layout), doubles(len(parameters)))
            values += [evaluated(function, (point,)) for point in study_parameters(len(parameters))]
    if values:
        probes["target"] = np.concatenate(values).tolist()
    if design.learner is not None:
        probes["rule"] = type(design.learner).__name__
    elif isinstance(design.rule, Regressor):
        probes["rule"] = type(design.rule.estimator).__name__
    elif isinstance(design.rule, Rule | Proportional):
        probes["rule"] = type(design.rule).__name__
    return probes


def same_values(stored: Probe | None, now: Probe | None) -> bool:
    """Whether one probe is unchanged. None stands for a probe that was not taken."""
    if stored is None or now is None or isinstance(stored, str) or isinstance(now, str):
        return stored == now
    # Values that cancel to nearly zero are judged on the scale of the others at that point.
    sizes = np.abs(np.nan_to_num(np.asarray(stored, float), posinf=0, neginf=0))
    scale = np.median(sizes, axis=-1, keepdims=True)
    return agree(stored, now, relative=TOLERANCE, absolute=TOLERANCE * scale)


def same_probes(stored: Mapping[str, Probe], now: Mapping[str, Probe]) -> bool:
    return all(same_values(stored.get(name), now.get(name)) for name in stored.keys() | now.keys())
