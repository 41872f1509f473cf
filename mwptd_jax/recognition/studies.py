"""The probes that a study file keeps of its loss, its targets and its rule."""

from collections.abc import Mapping

import jax
import numpy as np
import pandas as pd

from ..design import Design
from ..models import BaseModel, Model
from ..models.parameters import Layout, OfParameters
from ..models.tracing import doubles, trace
from ..preparation.problem import encode, read
from ..rules import Regressor, Rule
from ..tables import Roles
from .comparison import agree
from .evaluation import called, row_losses
from .points import study_parameters

TOLERANCE = 1e-6  # relative; far above what another machine's rounding changes
Probe = str | list[float] | list[list[float]]  # a class's name, or values


def loss_values(model: Model, rows: pd.DataFrame, roles: Roles) -> list[list[float]]:
    """The loss at each of the fixed parameters, on rows whose gold values are stand-ins."""
    with jax.enable_x64(True):
        views, _ = read(model, rows, roles, None)
        _, encoded = encode(model, views, ~views.labelled)  # stand-ins are not checked as labels
        objective, columns = encoded.objective, encoded.cheap | encoded.gold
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
            values += [called(function, (point,)) for point in study_parameters(len(parameters))]
    if values:
        probes["target"] = np.concatenate(values).tolist()
    if design.learner is not None:
        probes["rule"] = type(design.learner).__name__
    elif isinstance(design.rule, Regressor):
        probes["rule"] = type(design.rule.estimator).__name__
    elif isinstance(design.rule, Rule):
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
