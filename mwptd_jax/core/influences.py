"""The influences on an estimate: the one source of its variances and of its intervals."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Control(NamedTuple):
    """A quantity b that is known on every unit, and that tracks the influence a."""

    labelled: Array  # (d, labels)
    moment: Array  # mean of b bᵀ over all units
    correction: Array  # what the estimate gains when Ω is the identity

    @classmethod
    def none(cls, size: int, labels: int) -> "Control":
        return cls(jnp.zeros((size, labels)), jnp.zeros((size, size)), jnp.zeros(size))


class Influences(NamedTuple):
    """The parts of an estimate's first-order error, -mean(W(a - Ωb) + Ωb)."""

    theta: Array  # where they are taken
    bread: Array  # the inverse Hessian, or zero if the fit failed
    gold: Array  # a, as (d, labels)
    control: Control  # b
    refitted: Array  # b as the weighted fit to the labelled proxies has it
    weights: Array  # W
    labels_only: Array  # a as the weighted fit has it; a learned control variate moves `theta`
