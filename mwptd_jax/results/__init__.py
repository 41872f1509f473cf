"""Results: tables, summaries and plots."""

from .estimates import Estimates, WaldTest
from .fit import Diagnostics, FitResult
from .plan import Plan
from .simulation import SimulationGrid, SimulationResult, load_simulation

__all__ = [
    "Diagnostics",
    "Estimates",
    "FitResult",
    "Plan",
    "SimulationGrid",
    "SimulationResult",
    "WaldTest",
    "load_simulation",
]
