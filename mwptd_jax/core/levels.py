"""The ends of calibrated intervals inside a compiled program, which has no Student's quantile."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import profile
from .rows import Values
from .score_test import ScoreTest
from .terms import Terms

INVERSE_FREEDOM = np.linspace(0, 1, 1025)  # so close that interpolating keeps six digits


class Level(NamedTuple):
    """A confidence level, as its critical values for each of `INVERSE_FREEDOM`."""

    table: Values

    @property
    def normal(self) -> Values:
        return self.table[..., 0]

    def student(self, freedom: Array) -> Array:
        place = (len(INVERSE_FREEDOM) - 1) / jnp.maximum(freedom, 1)
        before = jnp.minimum(place.astype(jnp.int32), len(INVERSE_FREEDOM) - 2)
        low, high = jnp.asarray(self.table)[jnp.stack([before, before + 1])]
        return low * (high / low) ** (place - before)

    def reach(self, test: ScoreTest) -> Array:
        return test.reach(self.normal, self.student(test.freedom))

    def ends(self, terms: Terms, estimate: Array) -> Array:
        """The lower and upper ends, within the limits."""
        if (table := terms.errors.profile) is None:
            below, above = self.reach(ScoreTest.of(terms))
        else:
            each = jax.vmap(jax.vmap(profile.steps_to), (0, None))
            steps = each(table, self.student(terms.design_freedom))
            below, above = steps * jnp.sqrt(jnp.diag(profile.step_covariance(terms)))[None]
        low, high = terms.limits
        centre = jnp.clip(estimate, low, high)
        return jnp.stack([jnp.maximum(centre - below, low), jnp.minimum(centre + above, high)])
