"""The few numbers that a simulation keeps of each fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import Status
from ..core.analysis import Analysed
from ..core.score_test import Level
from ..core.transforms import function_ends
from ..core.weaknesses import has_interval
from ..design import GOAL_ALPHA, reaches_goal
from ..kernels import each
from ..kernels.arithmetic import stored
from ..results.replications import DESIGN, interval_ends
from ..sampling.target import Target


class Outcome(NamedTuple):
    """A replication's results. Each field leads with an axis of arms.

    The arms are the design, the baseline of uniform labelling, and any further estimators. Along
    the last axis, any quantities follow the parameters. In a look, which is the fit after one wave
    of a study that may stop early, the targets follow those.
    """

    estimate: Array
    se: Array
    freedom: Array
    labels: Array
    status: Array
    uninformed_waves: Array  # waves left uniform because the fit before them failed
    ends: Array | None = None  # (arms, levels, 2, d) of calibrated intervals
    warned: Array | None = None  # (arms, d) whether an interval has any of the `Weaknesses`
    stated: Array | None = None  # (arms, 2, d) the ends that a rival gave in place of an error
    cost: Array | None = None  # of the labels, if the design has costs


Chunk = tuple[np.ndarray, Outcome]  # the numbers of some replications, and their results


@dataclass(frozen=True)
class Reporter:
    """What is reported of each fit in one replication."""

    labels: Array  # how many the fit has
    levels: Level | None  # of its intervals, if they are calibrated
    quantities: Callable[[Array], Array] | None  # functions of the parameters
    target: Target | None  # in a look

    def wald(self, params: Array, covariance: Array, freedom: Array, status: Array) -> Outcome:
        """The estimates and their standard errors, with the delta method for the quantities."""
        errors = jnp.sqrt(jnp.diag(covariance))
        outcome = Outcome(params, errors, freedom, self.labels, status, jnp.int32(0))
        if self.quantities is not None:
            values, rows = self.quantities(params), jax.jacfwd(self.quantities)(params)
            is_sound = jnp.isfinite(values) & jnp.isfinite(rows).all(axis=1) & rows.any(axis=1)
            outcome = _extended(outcome, jnp.where(is_sound, values, jnp.nan), rows, covariance)
        if self.target is not None:
            rows = self.target.jacobian(params)
            outcome = _extended(outcome, rows @ params, rows, covariance)
        return outcome

    def __call__(self, fit: Analysed) -> Outcome:
        """The outcome of one of our own fits."""
        result, terms, warned = fit
        outcome = self.wald(result.params, result.covariance, result.freedom, result.status)
        rows = [jax.jacfwd(self.quantities)(result.params)] if self.quantities else []
        rows += [self.target.jacobian(result.params)] if self.target else []
        doubted = jnp.concatenate([warned, *(((r != 0) & warned[None]).any(axis=1) for r in rows)])
        if self.levels is None:
            return outcome._replace(warned=doubted if self.target else None)
        is_reported, fit = has_interval(result, terms), fit._replace(terms=stored(terms))
        return outcome._replace(
            status=jnp.where(is_reported, jnp.int32(Status.OK), result.status),
            ends=each(lambda level: self._ends(fit, level), self.levels),
            warned=doubted,
        )

    def _ends(self, fit: Analysed, level: Level) -> Array:
        terms, params = fit.terms, fit.result.params
        ends = [level.ends(terms, params)]
        if self.quantities is not None:
            ends.append(function_ends(self.quantities, terms, params, level))
        if self.target is not None:
            # Stopping goes by first-order intervals. A target that is one parameter has its range.
            rows = self.target.jacobian(params)
            is_parameter = (jnp.sum(rows != 0, axis=1) == 1) & (rows.sum(axis=1) == 1)
            combined = level.ends(terms.combined(rows), rows @ params)
            ends.append(jnp.where(is_parameter[None], ends[0][:, rows.argmax(axis=1)], combined))
        return jnp.concatenate(ends, axis=1)


def _extended(outcome: Outcome, values: Array, rows: Array, covariance: Array) -> Outcome:
    """The outcome with further values, whose derivatives in the parameters are `rows`."""
    errors = jnp.sqrt(jnp.diag(rows @ covariance @ rows.T))
    freedom = jnp.where(rows != 0, outcome.freedom[None, : len(covariance)], jnp.inf).min(axis=1)
    return outcome._replace(
        estimate=jnp.concatenate([outcome.estimate, values]),
        se=jnp.concatenate([outcome.se, errors]),
        freedom=jnp.concatenate([outcome.freedom, freedom]),
    )


def with_arms(arms: Outcome, more: list[Outcome]) -> Outcome:
    """A stack of arms, followed by further ones. What an arm lacks is NaN, or else false."""
    if any(arm.stated is not None for arm in more):
        count, size = arms.estimate.shape
        arms = arms._replace(stated=jnp.full((count, 2, size), jnp.nan))

    def joined(stack: Array | None, *values: Array | None) -> Array | None:
        if stack is None:
            return None
        blank = jnp.full_like(stack[0], jnp.nan if stack.dtype.kind == "f" else 0)
        filled = [blank if v is None else blank.at[_corner(v)].set(v) for v in values]
        return jnp.concatenate([stack, *(each[None] for each in filled)])

    return Outcome._make(map(joined, arms, *more))


def _corner(values: Array) -> tuple[slice, ...]:
    return tuple(slice(length) for length in values.shape)


def at_the_stop(looks: Outcome, goal: float, reported: int) -> Outcome:
    """Each replication's first look at which all targets are as narrow as `goal`, or its last.

    The arrays of `looks` lead with (replications, looks), and the targets follow the first
    `reported` values. The last level of calibrated intervals is the goal's.
    """
    ours = jax.tree.map(lambda values: values[:, :, DESIGN], looks)
    with np.errstate(invalid="ignore"):
        lower, upper = interval_ends(ours, GOAL_ALPHA / 2, level=-1)
        stops = reaches_goal((upper - lower)[..., reported:], ours.warned[..., reported:], goal)
    stops &= ours.status == Status.OK
    stops[:, -1] = True
    last = jax.tree.map(lambda values: values[np.arange(len(stops)), stops.argmax(axis=1)], looks)
    last = last._replace(warned=None) if last.ends is None else last
    return jax.tree.map(lambda a: a[..., :reported] if a.ndim > 2 else a, last)
