"""The theory as tests of your own loss or rule, and Hypothesis strategies for further ones."""

from .claims import ClaimError
from .losses import check_model
from .sampling_rules import check_rule
from .strategies import designs, populations

__all__ = ["ClaimError", "check_model", "check_rule", "designs", "populations"]
