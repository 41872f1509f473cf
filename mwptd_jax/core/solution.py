"""What every solver returns."""

from typing import NamedTuple

from jax import Array


class Solution(NamedTuple):
    params: Array
    hessian: Array
    inverse: Array  # of the Hessian; meaningful only if the status allows
    status: Array
    iterations: Array
    blame: Array  # on failure, each parameter's part in it
    tied: Array  # the minimum sits on a heavily tied kink
