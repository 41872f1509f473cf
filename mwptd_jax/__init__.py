"""Multiwave Predict-Then-Debias estimation for any JAX loss (Kluger and Bates 2026)."""

from importlib import import_module
from typing import TYPE_CHECKING

from .design import Design
from .errors import FitError, InputError, MwptdError, MwptdWarning
from .rules import Automatic, Knn, NextWave, Proportional, Regressor, Rule, Stratified, Uniform
from .survey import Survey
from .version import __version__ as __version__

if TYPE_CHECKING:
    from . import core as core
    from . import sampling as sampling
    from . import testing as testing
    from .fitting.api import fit, multiwave_weights
    from .kernels.arithmetic import softplus
    from .labelling import record_sheets, write_disagreements, write_sheets
    from .models import (
        Model,
        auc,
        bradley_terry,
        classification,
        cox,
        huber,
        logit,
        mean,
        mnlogit,
        ologit,
        ols,
        poisson,
        quantile,
        quantreg,
    )
    from .planning import plan
    from .pure import Estimated, Replicated, estimate, replication
    from .results import (
        Estimates,
        FitResult,
        Plan,
        SimulationGrid,
        SimulationResult,
        load_simulation,
    )
    from .simulation import SimulatedStudy, simulate
    from .study import Study

__all__ = [
    "Automatic",
    "Design",
    "Estimated",
    "Estimates",
    "FitError",
    "FitResult",
    "InputError",
    "Knn",
    "Model",
    "MwptdError",
    "MwptdWarning",
    "NextWave",
    "Plan",
    "Proportional",
    "Regressor",
    "Replicated",
    "Rule",
    "SimulatedStudy",
    "SimulationGrid",
    "SimulationResult",
    "Stratified",
    "Study",
    "Survey",
    "Uniform",
    "auc",
    "bradley_terry",
    "classification",
    "cox",
    "estimate",
    "fit",
    "huber",
    "load_simulation",
    "logit",
    "mean",
    "mnlogit",
    "multiwave_weights",
    "ologit",
    "ols",
    "plan",
    "poisson",
    "quantile",
    "quantreg",
    "record_sheets",
    "replication",
    "simulate",
    "softplus",
    "write_disagreements",
    "write_sheets",
]

# These load on first use, so that `mwptd --help` and `mwptd status` do not wait for JAX.
_LAZY_MODULES = (
    "models",
    "results",
    "fitting",
    "simulation",
    "pure",
    "study",
    "planning",
    "labelling",
)


def _load(name: str) -> object:
    """Import a public name on its first use."""
    if name in ("core", "sampling", "testing"):
        return import_module(f".{name}", __name__)
    if name == "softplus":
        return import_module(".kernels.arithmetic", __name__).softplus
    for module in _LAZY_MODULES if name in __all__ else ():
        value = getattr(import_module(f".{module}", __name__), name, None)
        if callable(value):  # not a submodule of the same name
            globals()[name] = value
            return value
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


if not TYPE_CHECKING:  # a type checker would take any misspelt name for a lazy one
    __getattr__ = _load


def __dir__() -> list[str]:
    return list(__all__)
