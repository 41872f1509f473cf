"""The tuning matrix and the covariance of an estimate with a control variate."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..kernels.products import outer_sum
from .linalg import inverse, positive_definite, ratio
from .objective import Sums

TUNINGS = ("diagonal", "full", "identity", "zero")
FixedTuning = str | tuple[tuple[float, ...], ...]  # one of those, or Ω in a form that hashes
# The paper's B and variance are distrusted below this share of their influence forms.
TRUSTED_SHARE = 0.5
# A prediction of a has a slope near 1. Where there is nothing to learn, cross-fitted noise runs
# against the labels that were held out, and a free slope would fit that.
LEARNED_SLOPES = (0.0, 2.0)


class Control(NamedTuple):
    """A quantity b that is known on every unit, and that tracks the influence a."""

    labelled: Array  # (d, labels)
    moment: Array  # mean of b bᵀ over all units
    correction: Array  # what the estimate gains when Ω is the identity


class Tuned(NamedTuple):
    omega: Array
    covariance: Array
    labels_only: Array  # the covariance at Ω = 0
    influence_form: Array


def best_omega(
    cross: Array, spread: Array, tuning: str | Array, learned: bool, sums: Sums = ()
) -> Array:
    """Ω from C and B."""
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
    """Unequal slopes would move a sum. Its parameters take that back in proportion to `sizes`."""
    if not sums:
        return omega
    together = _together(sums, len(omega))
    return omega - ratio(sizes, together @ sizes)[:, None] * (together @ omega)


def _filled(moment: Array, sums: Sums) -> Array:
    """With some variance for each sum, which has none, so that the matrix has an inverse."""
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
    """Choose Ω and give (A + ΩBΩᵀ - CΩᵀ - ΩCᵀ)/N.

    The paper's B = Σ(W² - 1)bbᵀ/N can be indefinite in a finite sample. The influence
    form, B = Σ(W - 1)²bbᵀ/N, has the same limit and cannot; it is used where the paper's
    form fails, or on request. A `learned` control variate keeps a diagonal Ω within limits.
    `counted` is `Rows.counted`.
    """
    b, once, twice = control.labelled, counted(weights) / units, counted(weights**2) / units
    own = outer_sum(influence, twice)
    cross = outer_sum(influence, counted(weights**2 - weights) / units, b)
    squares = outer_sum(b, twice)
    paper = squares - control.moment
    safe = squares + control.moment - 2 * outer_sum(b, once)
    # Below this, b or W - 1 is rounding error, and a ratio of two such errors is noise.
    live = jnp.diag(safe) > 1e-10 * jnp.diag(control.moment) + 1e-20 * jnp.diag(own)
    both_live = jnp.outer(live, live)
    paper, safe = jnp.where(both_live, paper, 0.0), jnp.where(both_live, safe, 0.0)
    cross = jnp.where(live[None], cross, 0.0)

    def covariance(omega: Array, spread: Array) -> Array:
        shared = cross @ omega.T
        return (own + omega @ spread @ omega.T - shared - shared.T) / units

    omega = best_omega(cross, paper, tuning, learned, sums)
    trusted = jnp.all(
        jnp.diag(covariance(omega, paper)) >= TRUSTED_SHARE * jnp.diag(covariance(omega, safe))
    )
    trusted &= positive_definite(_filled(covariance(omega, paper), sums))
    if isinstance(tuning, str) and tuning == "diagonal":
        trusted &= jnp.all(jnp.diag(paper) >= TRUSTED_SHARE * jnp.diag(safe))
    if isinstance(tuning, str) and tuning == "full":
        trusted &= positive_definite(_filled(paper - TRUSTED_SHARE * safe, sums))
    fall_back = (~trusted | influence_form) & live.any()
    spread = jnp.where(fall_back, safe, paper)
    omega = best_omega(cross, spread, tuning, learned, sums)
    return Tuned(omega, covariance(omega, spread), own / units, fall_back)
