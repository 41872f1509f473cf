"""Weights, solvers, curvature and the estimator: pure JAX functions of fixed-shape arrays.

They work under `jit` and `vmap`, report failure as a `Status`, and need float64: call them
inside `jax.enable_x64(True)`.
"""

from .covariance import tune
from .equations import Equations
from .estimator import Estimate, Labelled, ProxyFit, estimate, fit_proxy
from .influences import Control
from .joint import JointObjective
from .minimise import minimise
from .objective import Objective
from .rows import Grouping, Rows
from .solution import Solution
from .status import Status
from .weights import multiwave_weights

__all__ = [
    "Control",
    "Equations",
    "Estimate",
    "Grouping",
    "JointObjective",
    "Labelled",
    "Objective",
    "ProxyFit",
    "Rows",
    "Solution",
    "Status",
    "estimate",
    "fit_proxy",
    "minimise",
    "multiwave_weights",
    "tune",
]
