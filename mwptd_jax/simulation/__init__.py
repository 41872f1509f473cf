"""Monte Carlo studies of labelling designs."""

from .api import simulate

__all__ = ["simulate"]
