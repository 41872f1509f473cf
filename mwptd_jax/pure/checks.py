"""The checks of a custom loss that `fit` makes in Python, as a status that JAX can compute."""

from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import Objective, Rows, Status
from ..core.rows import Columns, gather
from ..core.solution import first_failure
from ..errors import InputError
from ..models import BaseModel, Encoded, Model
from ..models.indexing import overruns, points_near
from ..models.inspection import ROWS, WEIGHTED_ROWS, has_hidden_slope, weighting_faults
from ..models.tracing import Traced
from ..preparation.conditioning import MOST_ROWS, hides_a_kink
from .doubles import without_derivative


def checked_model(model: BaseModel, function: str, instead: str) -> Model:
    if not isinstance(model, Model):
        raise InputError(
            f"{function} takes a mw.Model, whose parameters are known before the data are. For "
            f"{model!r}, write its loss, or use {instead}."
        )
    return model


@dataclass(frozen=True)
class LossChecks:
    """What has to be true of a custom loss on the data, for its intervals to hold."""

    objective: Objective
    start: tuple[float, ...]
    may_be_kinked: bool  # and is fitted as if it were smooth

    @classmethod
    def of(cls, encoded: Encoded) -> "LossChecks":
        if encoded.refusal is not None:
            raise InputError(encoded.refusal)
        objective = encoded.objective
        if encoded.may_be_kinked and objective.has_row_hessians and objective.solver == "newton":
            objective = replace(objective, solver="bfgs")  # as `settle_smoothness` does
        return cls(objective, tuple(encoded.start.tolist()), encoded.may_be_kinked)

    @property
    def is_open(self) -> bool:
        """Whether the user's code reads a tracer from outside."""
        parts = self.objective.loss, self.objective.curvature
        return any(isinstance(part, Traced) and part.is_open for part in parts)

    def __call__(self, gold: Columns, proxy: Columns | None, weights: Array) -> Array:
        """The status for every row's gold values, which count by `weights`, and its proxies."""
        return without_derivative(lambda: self._status(gold, proxy, weights))

    def _status(self, gold: Columns, proxy: Columns | None, weights: Array) -> Array:
        objective, start = self.objective.as_written(), np.array(self.start)
        loss = objective.loss
        assert isinstance(loss, Traced)
        points = jax.vmap(objective.clip)(jnp.asarray(points_near(start)))
        sides = [gold] if proxy is None else [gold, proxy]
        is_faulty = is_kinked = jnp.bool_(False)

        def labelled(count: int) -> tuple[Array, Array]:
            """Some labelled rows, repeated if need be; and the weight of each."""
            labels = jnp.maximum(jnp.sum(weights > 0), 1)
            places = jnp.arange(count) * jnp.maximum(labels, count) // count
            rows = jnp.argsort(weights <= 0)[places % labels]
            return rows, jnp.where(places < labels, weights[rows], 0.0)

        if loss.indexes:
            for columns in sides:
                even = jnp.full(Rows(columns).length, 1 / Rows(columns).length)
                is_faulty |= (
                    overruns(loss, points, columns, even)
                    if objective.rows_interact
                    else jax.vmap(partial(overruns, loss, points))(columns).any()
                )
        if "stop_gradient" in loss.operations:
            some = gather(gold, labelled(ROWS)[0])
            is_faulty |= has_hidden_slope(objective, points[1], some).any()
        if objective.rows_interact:
            some = gather(gold, labelled(WEIGHTED_ROWS)[0])
            is_faulty |= weighting_faults(objective, points[1], some).any()
        if self.may_be_kinked:
            rows, shares = labelled(min(len(weights), MOST_ROWS))
            stacked = jax.tree.map(lambda *each: jnp.stack(each), *gather(sides, rows))
            shares /= shares.sum()
            is_kinked = hides_a_kink(self.objective, stacked, shares, jnp.asarray(start))
        return first_failure((is_faulty, Status.FAULTY_LOSS), (is_kinked, Status.KINKED))
