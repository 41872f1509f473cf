"""Hansen's (1982) test that equations hold although they outnumber the parameters."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from ..core import Rows
from ..core.frames import Frame
from ..core.moments import Overidentified, squared_length
from ..core.phases import Phases, TwoPhases
from ..diagnosis.cautions import Caution
from ..kernels.compiling import compiled
from ..preparation.problem import Problem
from ..results import WaldTest

REJECTED_BELOW = 0.01


@compiled("objective")
def _statistic(
    objective: Overidentified,
    phases: Phases,
    rows: Rows,
    slots: Array,
    weights: Array,
    theta: Array,
) -> tuple[Array, Array, Array]:
    """The statistic, how many extra equations it tests, and its variance's degrees of freedom.

    It takes the combinations of the equations that no parameter moves, over their covariance under
    the design. With all rows labelled and independent, that is N ḡᵀS⁻¹ḡ.
    """
    gold, units = rows.take(slots), rows.units

    def by_unit(theta: Array) -> Array:
        equations = objective.equations(theta, gold.columns)
        return gold.collect(
            equations * objective.weighted(gold.columns, jnp.ones(gold.length))[None]
        )

    shares = objective.weighted(gold.columns, gold.spread(weights))
    at_first = by_unit(objective.first_step(gold.columns, shares / shares.sum()))
    scale = jnp.sqrt(at_first**2 @ weights)
    jacobian, means = jax.jacfwd(lambda t: (by_unit(t) @ weights / units,) * 2, has_aux=True)(theta)
    extra = jnp.linalg.qr(jacobian / scale[:, None], "complete")[0][:, len(theta) :].T / scale[None]
    terms = extra @ at_first
    covariance = TwoPhases(phases, slots, weights, units, units).parts(terms, 0 * terms, None)
    statistic = squared_length(extra @ means, covariance.covariance)
    return statistic, jnp.int32(len(extra)), phases.frame.freedom()


def tested(
    problem: Problem, slots: np.ndarray, weights: np.ndarray, theta: Array
) -> WaldTest | None:
    """The test on the labels at `slots`, whose own fit is `theta`; None with no extra equation."""
    if not isinstance(problem.objective, Overidentified):
        return None
    phases, encoded = problem.phases, problem.encoded
    if phases.frame.is_finite:  # no table meets its equations exactly, but what made it can
        phases = phases._replace(frame=Frame())
    rows = problem.units.rows(encoded.cheap | encoded.gold)
    found = _statistic(problem.objective, phases, rows, slots, weights, theta)
    statistic, count, freedom = float(found[0]), int(found[1]), float(found[2])
    if np.isinf(freedom):
        return WaldTest(statistic, count, float(special.chdtrc(count, statistic)))
    left = freedom - count + 1  # Hotelling's, as few primary units make the covariance noisy
    pvalue = special.fdtrc(count, left, statistic * left / (count * freedom))
    return WaldTest(statistic, count, float(pvalue))


def notes(test: WaldTest | None) -> Iterator[str]:
    if test is not None:
        extra = f"{test.df} extra equation{'s' * (test.df > 1)}"
        result = f"gives J = {test.statistic:.3g}, with p = {test.pvalue:.2g}"
        result = "needs more labels or primary units" if np.isnan(test.pvalue) else result
        yield f"The fit is two-step GMM. Hansen's test of the {extra} {result}."


def warnings(test: WaldTest | None) -> Iterator[Caution]:
    """A warning that doubts the model. The intervals still hold for its best compromise."""
    if test is not None and test.pvalue < REJECTED_BELOW:
        message = (
            f"The labels contradict the equations (Hansen's test, p = {test.pvalue:.2g}), as when "
            "an instrument is not valid. The estimate is then a compromise between them, and may "
            "not be the quantity that you mean."
        )
        yield Caution(message, False)
