"""Fits and waves on real data: what `fit` and a `Study` run.

All but `api` runs inside `jax.enable_x64(True)`, which the caller opens.
"""

from .api import fit, multiwave_weights

__all__ = ["fit", "multiwave_weights"]
