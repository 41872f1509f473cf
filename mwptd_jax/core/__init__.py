"""Weights, solvers, curvature and the estimator: pure JAX functions of fixed-shape arrays.

They work under `jit` and `vmap`, report failure as a `Status`, and need float64: call them
inside `jax.enable_x64(True)`.

The paper's method is three files, to be read in this order:

- `weights`: the weight of each label;
- `estimator`: the three fits, and the estimate that they give;
- `covariance`: the influences, the tuning matrix and the covariance.

`analysis` runs that for any control variate (`learned`, `imputation`, `ridge`) and for any way in
which rows and labels came about (`frames`, `draws`, `phases`). It then makes the `terms` of a
calibrated interval (`calibration`), which `score_test` turns into ends, and looks for `weaknesses`.
The other files say what is solved (`objective`, `moments`, `rows`), and solve it (`solvers`).
"""

from .covariance import Control, tune
from .estimator import Estimate, Labelled, ProxyFit, estimate, fit_proxy
from .objective import Equations, JointObjective, Objective
from .rows import Grouping, Rows
from .solution import Solution, Status
from .solvers import minimise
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
