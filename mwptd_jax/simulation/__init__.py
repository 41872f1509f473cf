"""Monte Carlo studies of labelling designs."""

from .api import simulate
from .estimators import SimulatedStudy

__all__ = ["SimulatedStudy", "simulate"]
