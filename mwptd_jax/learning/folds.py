"""Cross-fitting: what is learned about a unit comes from the labels of the other folds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core import Labelled
from ..core.rows import gather
from ..core.sample import Predictors, Sample
from ..core.weights import is_drawn
from .basis import Group, RegressorBasis, Regressors
from .ridge import Coefficients, Ridge, predict_by_fold

Fitted = TypeVar("Fitted")


class Learner(Protocol):
    """A user's model of one gold number. Its prediction becomes one more term."""

    def __call__(
        self, raw: Array, fold: Array, rows: Array, mask: Array, values: Array, folds: int, /
    ) -> tuple[Array, Array]:
        """Learn `values` from the `mask` ones of `rows`.

        Returns each row's prediction without its fold, and for each fold the predictions at
        `rows` that use neither that fold nor the row's own.
        """


def fold_of_unit(sample: Sample, count: int) -> Array:
    order = jnp.arange(sample.cheap.units) if sample.order is None else sample.order
    return jnp.int32(order % count)


@dataclass(frozen=True)
class Folds:
    """The terms of all rows and of the labelled ones, and the fold of each.

    A single fold stands for no cross-fitting: it learns from every label.
    """

    count: int
    basis: RegressorBasis
    everywhere: Regressors
    known: Regressors
    of_row: Array
    masks: Array  # (folds, labelled rows): what each fold learns from
    ask: Callable[[Array], tuple[Array, Array]] | None

    @classmethod
    def of(
        cls,
        count: int,
        basis: RegressorBasis,
        learner: Learner | None,
        sample: Sample,
        predictors: Predictors,
        labelled: Labelled,
        units: Array,
    ) -> "Folds":
        cheap = sample.cheap
        of_row, rows = cheap.spread(fold_of_unit(sample, count)), cheap.locate(units)[0]
        mask = labelled.gold.spread(jnp.where(is_drawn(labelled.weights), 1.0, 0.0))
        held_out = (of_row[rows][None] == jnp.arange(count)[:, None]) & (count > 1)

        def ask(values: Array) -> tuple[Array, Array]:
            assert learner is not None
            return learner(predictors.raw, of_row, rows, mask, values, count)

        terms = basis.terms(predictors), basis.terms(gather(predictors, rows))
        masks = mask[None] * ~held_out
        return cls(count, basis, *terms, of_row, masks, None if learner is None else ask)

    def fit(
        self, work: Callable[[Ridge], Fitted], values: Array, as_term: Callable[[Array], Array]
    ) -> tuple[Fitted, Callable[[Coefficients], Array]]:
        """Run `work` for each fold. Also gives the function that predicts from its stacked fits.

        `as_term` puts a user's prediction of `values` on the scale of a standardised term.
        """
        groups, everywhere = self.basis.groups, self.everywhere
        inner = jnp.zeros((self.count, 0, len(values)))
        if self.ask is not None:
            outer, inner = map(as_term, self.ask(values))
            groups, inner = np.append(groups, Group.PROXY), inner[:, None]
            everywhere = _with(everywhere, outer[None])

        def one(mask: Array, more: Array) -> Fitted:
            return work(Ridge(_with(self.known, more), mask, groups, self.basis.levels))

        fitted = lax.map(lambda fold: one(*fold), (self.masks, inner))
        return fitted, lambda fits: predict_by_fold(fits, everywhere, self.of_row)

    def by_row(self, per_fold: Array) -> Array:
        """From (folds, k) to (k, rows)."""
        return gather(per_fold, self.of_row).T


def _with(terms: Regressors, more: Array) -> Regressors:
    return terms._replace(dense=jnp.concatenate([terms.dense, more]))
