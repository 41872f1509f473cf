"""The linear hypotheses of a joint test, as rows of weights."""

from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..models.parameters import Layout

IMPLIED_BELOW = 1e-10  # of a quantity's variance is left, given the others
AGREES_WITHIN = 1e-4  # so that null values may be rounded, as a third is to 0.33333
Contrast = str | Mapping[str, float] | ArrayLike  # a name, or weights by name or in order
Hypothesis = Contrast | Sequence[Contrast]


def contrast_rows(hypothesis: Hypothesis, layout: Layout) -> np.ndarray:
    if isinstance(hypothesis, str):
        return layout.rows(hypothesis)
    if isinstance(hypothesis, Sequence | np.ndarray) and not all(
        isinstance(item, Real) for item in hypothesis
    ):
        return np.concatenate([layout.rows(item) for item in hypothesis])
    return layout.rows(hypothesis)


def without_implied(
    rows: np.ndarray, covariance: np.ndarray, values: np.ndarray, null: ArrayLike
) -> tuple[np.ndarray, ArrayLike]:
    """Distinct contrasts and their null values, less those that the others settle exactly.

    The last of some shares that add up to one is such a contrast.
    """
    moment = rows @ covariance @ rows.T
    errors = np.sqrt(np.abs(moment.diagonal()))
    is_distinct = errors.all() and np.linalg.matrix_rank(rows) == len(rows)
    if not is_distinct or np.size(null) not in (1, len(rows)):
        return rows, null  # for the test to refuse
    nulls = np.broadcast_to(np.asarray(null, float).ravel(), len(rows))
    correlation, gaps = moment / np.outer(errors, errors), rows @ values - nulls
    kept = [0]
    for k in range(1, len(rows)):
        slopes = np.linalg.solve(correlation[np.ix_(kept, kept)], correlation[kept, k])
        parts = slopes * errors[k] / errors[kept]
        # Terms that are merely close to collinear have no such whole-number relation.
        is_sum = np.allclose(parts, np.round(parts), rtol=0, atol=1e-6)
        if 1 - slopes @ correlation[kept, k] > IMPLIED_BELOW or not is_sum:
            kept.append(k)
        elif abs(missed := gaps[k] - parts @ gaps[kept]) > AGREES_WITHIN:
            raise InputError(
                "These quantities have a fixed sum, as shares do, and the values to test miss it "
                f"by {abs(missed):.3g}."
            )
    return rows[kept], nulls[kept]
