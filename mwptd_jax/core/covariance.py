"""The influences on an estimate, and from them the tuning matrix and the paper's covariance."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..kernels.arithmetic import outer_sum, product
from .linalg import inverse, positive_definite, ratio
from .objective import Sums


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


TUNINGS = ("diagonal", "full", "identity", "zero")
# The paper's B and variance are distrusted below this share of their influence forms.
TRUSTED_SHARE = 0.5
# A prediction of a has a slope near 1. Where there is nothing to learn, cross-fitted noise runs
# against the labels that were held out, and a free slope would fit that.
LEARNED_SLOPES = (0.0, 2.0)


class Moments(NamedTuple):
    """Weighted moments of the influences a and b. Each is N times a covariance."""

    own: Array  # A = ΣW²aaᵀ/N
    cross: Array  # C = Σ(W² - W)abᵀ/N
    paper_spread: Array  # B = Σ(W² - 1)bbᵀ/N, which can be indefinite in a finite sample
    influence_spread: Array  # B = Σ(W - 1)²bbᵀ/N, which has the same limit and cannot

    @classmethod
    def of(
        cls,
        influence: Array,
        control: Control,
        weights: Array,
        units: int,
        counted: Callable[[Array], Array],
    ) -> "Moments":
        b, once, twice = control.labelled, counted(weights) / units, counted(weights**2) / units
        own = outer_sum(influence, twice)
        cross = outer_sum(influence, counted(weights**2 - weights) / units, b)
        squares = outer_sum(b, twice)
        spreads = squares - control.moment, squares + control.moment - 2 * outer_sum(b, once)
        # Below this, b or W - 1 is rounding error, and a ratio of two such errors is noise.
        live = jnp.diag(spreads[1]) > 1e-10 * jnp.diag(control.moment) + 1e-20 * jnp.diag(own)
        paper, safe = (jnp.where(jnp.outer(live, live), spread, 0.0) for spread in spreads)
        return cls(own, jnp.where(live[None], cross, 0.0), paper, safe)

    def form(self, omega: Array, spread: Array) -> Array:
        """A + ΩBΩᵀ - CΩᵀ - ΩCᵀ, with `spread` as B."""
        shared = product(self.cross, omega.T)
        return self.own + product(omega, spread, omega.T) - shared - shared.T

    def paper_form(self, omega: Array) -> Array:
        """The paper's A + ΩBΩᵀ - CΩᵀ - ΩCᵀ."""
        return self.form(omega, self.paper_spread)

    def influence_form(self, omega: Array) -> Array:
        """The mean square of the units' terms W(a - Ωb) + Ωb."""
        return self.form(omega, self.influence_spread)


class Tuned(NamedTuple):
    """A tuning matrix Ω and the covariance that it gives."""

    omega: Array
    covariance: Array
    labels_only: Array  # the covariance at Ω = 0
    influence_form: Array


def best_omega(
    cross: Array, spread: Array, tuning: str | Array, learned: bool, sums: Sums = ()
) -> Array:
    """The tuning matrix Ω that `tuning` asks for, from the `Moments` C and B."""
    if not isinstance(tuning, str):
        return tuning
    if tuning == "diagonal":
        slopes = ratio(jnp.diag(cross), jnp.diag(spread))
        omega = jnp.diag(jnp.clip(slopes, *LEARNED_SLOPES) if learned else slopes)
        return _keeping_sums(omega, jnp.abs(jnp.diag(cross)), sums)
    if tuning == "full":
        return cross @ inverse(_filled(spread, sums) + 1e-12 * jnp.diag(jnp.diag(spread)))
    return jnp.eye(len(cross)) * (tuning == "identity")


def _together(sums: Sums, size: int) -> np.ndarray:
    """1 for each pair of parameters in the same sum."""
    members = np.array([np.isin(np.arange(size), group) for group in sums], float)
    return members.T @ members


def _keeping_sums(omega: Array, sizes: Array, sums: Sums) -> Array:
    """Ω, corrected so that it moves no fixed sum of parameters, as unequal slopes would.

    A sum's parameters take the change back in proportion to `sizes`.
    """
    if not sums:
        return omega
    together = _together(sums, len(omega))
    return omega - ratio(sizes, together @ sizes)[:, None] * (together @ omega)


def _filled(moment: Array, sums: Sums) -> Array:
    """A moment with some variance added for each fixed sum, so that it has an inverse."""
    if not sums:
        return moment
    together, sizes = _together(sums, len(moment)), jnp.abs(jnp.diag(moment))
    return moment + together * jnp.outer(sizes > 0, sizes > 0) * (together @ sizes)[None]


def tune(
    influence: Array,
    control: Control,
    weights: Array,
    units: int,
    tuning: str | Array,
    influence_form: Array | bool = False,
    learned: bool = False,
    sums: Sums = (),
    counted: Callable[[Array], Array] = jnp.asarray,
) -> Tuned:
    """Choose Ω, and give the covariance in the paper's form, or where that fails in the other.

    A `learned` control variate keeps a diagonal Ω within limits. `counted` is `Rows.counted`.
    """
    moments = Moments.of(influence, control, weights, units, counted)
    own, cross, paper, safe = moments
    omega = best_omega(cross, paper, tuning, learned, sums)
    covariance = moments.paper_form(omega)
    trusted = jnp.all(
        jnp.diag(covariance) >= TRUSTED_SHARE * jnp.diag(moments.influence_form(omega))
    )
    trusted &= positive_definite(_filled(covariance, sums))
    if isinstance(tuning, str) and tuning == "diagonal":
        trusted &= jnp.all(jnp.diag(paper) >= TRUSTED_SHARE * jnp.diag(safe))
    if isinstance(tuning, str) and tuning == "full":
        trusted &= positive_definite(_filled(paper - TRUSTED_SHARE * safe, sums))
    fall_back = (~trusted | influence_form) & jnp.diag(safe).any()
    spread = jnp.where(fall_back, safe, paper)
    omega = best_omega(cross, spread, tuning, learned, sums)
    return Tuned(omega, moments.form(omega, spread) / units, own / units, fall_back)
