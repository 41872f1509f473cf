"""Results: tables, summaries and plots."""

from .estimates import Estimates, WaldTest
from .fit import Diagnostics, FitResult
from .plan import Plan
from .simulation import SimulationGrid, SimulationResult

__all__ = [
    "Diagnostics",
    "Estimates",
    "FitResult",
    "Plan",
    "SimulationGrid",
    "SimulationResult",
    "WaldTest",
]
