"""The estimator and a whole study as pure functions, for a user's own `jit`, `vmap` and `grad`."""

from .fits import Estimated, estimate
from .studies import Replicated, replication

__all__ = ["Estimated", "Replicated", "estimate", "replication"]
