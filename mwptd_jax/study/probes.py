"""Recognise a study's Python code by its values at fixed points, since code is never stored.

The points come from plain arithmetic and the values are compared loosely, so that a new version
of JAX or NumPy, or another machine, gives the same answer.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from ..design import Design
from ..errors import InputError
from ..models import BaseModel, Encoded, Model
from ..models.parameters import Layout, OfParameters
from ..preparation.problem import encode, read
from ..rules import Regressor, Rule
from ..storage import Gold
from ..tables import Roles
from .rehearsal import with_stand_ins

TOLERANCE = 1e-6
_ROWS = 32
_STAND_INS = np.array([0.0, 1.0, 0.3, 2.0, -1.5, 7.0, 120.0])


def loss_probe(model: Model, table: pd.DataFrame, gold: Sequence[Gold], roles: Roles) -> Any:
    """The loss on some rows at three points, none of which depends on `init`."""
    rows = table.iloc[np.arange(_ROWS) * (len(table) - 1) // (_ROWS - 1)]
    with jax.enable_x64(True):
        try:
            encoded = _encoded(model, with_stand_ins(rows, gold, roles.proxies, _STAND_INS), roles)
        except InputError:  # the loss cannot take these proxies' values
            encoded = _encoded(model, with_stand_ins(rows, gold, {}, _STAND_INS), roles)
        loss = jax.jit(encoded.objective.row_values)
        points = _points(len(model.names))
        if encoded.objective.bounds is not None:
            points = np.clip(points, *encoded.objective.bounds)
        return [np.asarray(loss(point, encoded.cheap | encoded.gold)).tolist() for point in points]


def _encoded(model: Model, rows: pd.DataFrame, roles: Roles) -> Encoded:
    views, _ = read(model, rows, roles, None)
    return encode(model, views, ~views.labelled)[1]  # stand-ins are not checked as labels


def design_probes(design: Design, model: BaseModel, parameters: list[str]) -> dict[str, Any]:
    """The values of target functions, and the class of a rule, whose fit may be random."""
    probes: dict[str, Any] = {}
    layout = model.layout if isinstance(model, Model) else Layout.of(dict.fromkeys(parameters, 0.0))
    targets = design.target if isinstance(design.target, tuple) else (design.target,)
    with jax.enable_x64(True):
        functions = [jax.jit(OfParameters(item, layout)) for item in targets if callable(item)]
        if functions:
            points = _points(len(parameters))
            probes["target"] = np.concatenate([f(p) for f in functions for p in points]).tolist()
    if isinstance(design.rule, Regressor | Rule):
        rule = design.rule.estimator if isinstance(design.rule, Regressor) else design.rule
        probes["rule"] = type(rule).__name__
    if design.learner is not None:
        probes["rule"] = type(design.learner).__name__
    return probes


def same_values(stored: Any, now: Any) -> bool:
    if stored is None or now is None or isinstance(stored, str) or isinstance(now, str):
        return bool(stored == now)
    first, second = np.asarray(stored, float), np.asarray(now, float)
    if first.shape != second.shape:
        return False
    # Values that cancel to nearly zero are judged on the scale of the others at that point.
    scale = np.median(np.abs(np.nan_to_num(first, posinf=0, neginf=0)), axis=-1, keepdims=True)
    return bool(np.isclose(first, second, TOLERANCE, TOLERANCE * scale, equal_nan=True).all())


def same_probes(stored: dict[str, Any], now: dict[str, Any]) -> bool:
    return all(same_values(stored.get(name), now.get(name)) for name in stored.keys() | now.keys())


def _points(size: int) -> np.ndarray:
    """Positive for scales, tiny for exponentials of large columns, and of mixed sign."""
    spread = 0.2 + (np.arange(1, size + 1) * 0.6180339887498949) % 1
    return np.array([spread, spread * 1e-5, spread * np.resize([-2.0, 3.0], size)])
