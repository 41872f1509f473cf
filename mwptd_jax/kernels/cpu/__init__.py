"""Kernels for one replication on one core. `dense` says what each one computes."""

from ..dense import diagonalised
from .listing import append_drawn
from .neighbours import nearest_labels
from .quantiles import weighted_quantile
from .tiling import tiling_order

__all__ = ["append_drawn", "diagonalised", "nearest_labels", "tiling_order", "weighted_quantile"]
