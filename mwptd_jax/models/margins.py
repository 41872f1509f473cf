"""Average marginal effects, as equations stacked on a regression's own.

An effect is then one more parameter, so its average over rows is weighted and debiased like any
other, and its variance holds the noise of the coefficients, of the rows and of the labels.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import Equations
from ..core.objective import PseudoRows
from ..core.rows import Columns
from ..errors import InputError, unknown_name
from ..formulas.covariates import Covariate, Covariates
from ..formulas.factors import Coded
from ..kernels.compiling import compiled
from ..tables import Table, Views
from .base import BaseModel, Encoded, Remedies
from .builtin import FormulaModel
from .outcomes import Regression
from .parameters import named_layout

MARGIN = "margin of "  # sets an effect's name apart from its coefficient's


class Move(NamedTuple):
    """What one covariate does to a row's entries. Values lead with an axis of its levels."""

    is_slope: bool
    constant: tuple[tuple[str, tuple[object, ...]], ...]
    varying: tuple[tuple[str, str], ...]  # an entry, and the entry that holds its values


@dataclass(frozen=True)
class RowEffects:
    """One row's marginal effects: the slopes and the differences of its prediction."""

    prediction: Callable[[Array, Columns], Array]
    moves: tuple[Move, ...]

    def __call__(self, theta: Array, row: Columns) -> Array:
        """The effects as a vector, by level of the outcome and within that by covariate."""

        def predict(entries: Columns) -> Array:
            return self.prediction(theta, row | entries)

        effects = []
        for is_slope, constant, varying in self.moves:
            values = {entry: jnp.array(each) for entry, each in constant}
            values |= {entry: row[source] for entry, source in varying}
            if is_slope:
                here, along = {e: row[e] for e in values}, {e: v[0] for e, v in values.items()}
                effects.append(jax.jvp(predict, (here,), (along,))[1][None])
            else:
                predictions = jax.vmap(predict)(values)
                effects.append(predictions[1:] - predictions[:1])
        return jnp.concatenate(effects).T.ravel()


@dataclass(frozen=True)
class Stacked:
    """A row's equations: the regression's gradient, then each margin less the row's effect."""

    loss: Callable[[Array, Columns], Array]
    size: int  # of the regression's own parameters, which come first
    effects: RowEffects

    def __call__(self, parameters: Array, row: Columns) -> Array:
        theta, margins = parameters[: self.size], parameters[self.size :]
        return jnp.append(jax.grad(self.loss)(theta, row), margins - self.effects(theta, row))


@dataclass(frozen=True)
class _OfCoefficients:
    """A regression's pseudo-observations, which steady its coefficients and enter no margin."""

    pseudo_rows: Callable[[Array, Columns, Array, int], PseudoRows]
    size: int

    def __call__(self, theta: Array, columns: Columns, weights: Array, block: int) -> PseudoRows:
        own = self.pseudo_rows(theta[: self.size], columns, weights, block)
        return PseudoRows(*(jnp.pad(part, (0, len(theta) - self.size)) for part in own))


class Effects(NamedTuple):
    """A regression on a table, with all that its marginal effects need."""

    regression: Regression
    of_row: RowEffects
    names: tuple[str, ...]
    entries: dict[str, Coded]  # further ones that the rows need

    def as_contrasts(self) -> np.ndarray | None:
        """The effects as fixed combinations of the coefficients, if that is all they are."""
        encoded, terms = self.regression.encoded, self.regression.terms
        interact = any(len(product.entries) > 1 for product in terms.products)
        if not self.regression.is_linear or interact or self.entries or terms.offsets:
            return None
        row = {entry: values[0] for entry, values in encoded.cheap.items()}
        return _jacobian(self.of_row, encoded.start, row)


@compiled("effects")
def _jacobian(effects: RowEffects, theta: Array, row: Columns) -> Array:
    return jax.jacfwd(effects)(theta, row)


@dataclass(frozen=True, eq=False)
class Margins(BaseModel):
    """A regression with its average marginal effects. `fitted` holds its coefficients."""

    model: FormulaModel
    fitted: np.ndarray
    chosen: tuple[str, ...] = ()

    def columns(self, table: Table) -> list[str]:
        return self.model.columns(table)

    def spec(self) -> dict[str, object]:
        return {"family": "margins", "of": self.model.spec()}

    @property
    def remedies(self) -> Remedies:
        return self.model.remedies

    def _covariates(self, every: list[Covariate]) -> list[Covariate]:
        names = [covariate.name for covariate in every]
        for name in self.chosen:
            if name not in names:
                raise unknown_name("covariate", name, names)
        if not every:
            raise InputError(f"{self.model!r} has no covariate, and so no marginal effect.")
        return [every[names.index(name)] for name in self.chosen] or every

    def effects(self, views: Views) -> Effects:
        regression = self.model.regression(views, packs=False)
        covariates = Covariates(regression.terms, views)
        moves, entries, names = [], {}, list[str]()
        for covariate in self._covariates([each for each in covariates if each.effects]):
            constant, varying = [], []
            for entry, values in covariates.moves(covariate).items():
                if isinstance(values, Coded):
                    entries[source := f"~{entry} by {covariate.name}"] = values
                    varying.append((entry, source))
                else:
                    rows = values.tolist()
                    constant.append((entry, tuple(map(tuple, rows) if values.ndim > 1 else rows)))
            moves.append(Move(covariate.rows is None, tuple(constant), tuple(varying)))
            names += covariate.effects
        names = [f"{level}:{name}" for level in regression.levels for name in names] or names
        return Effects(
            regression, RowEffects(regression.prediction, tuple(moves)), tuple(names), entries
        )

    def encode(self, views: Views) -> Encoded:
        regression, of_row, names, entries = self.effects(views)
        own, objective = regression.encoded, regression.encoded.objective
        if not objective.smooth:
            raise InputError(
                "A quantile regression has marginal effects here only if each covariate enters as "
                "it is, with no interaction or transform."
            )
        size, total = objective.size, objective.size + len(names)
        # The probabilities of an outcome's levels add up to one, so their changes add up to zero.
        per_level = len(names) // len(regression.levels) if regression.levels else 0
        sums = tuple(tuple(range(size + k, total, per_level)) for k in range(per_level))
        stacked = Equations(
            Stacked(objective.loss, size, of_row),
            total,
            pseudo_rows=objective.pseudo_rows and _OfCoefficients(objective.pseudo_rows, size),
            sums=sums,
        )
        gold = {entry: values.gold for entry, values in entries.items() if values.gold is not None}
        estimated = {entry: v.estimated for entry, v in entries.items() if v.estimated is not None}
        return replace(
            own,
            objective=stacked,
            layout=named_layout((*own.layout.names, *(MARGIN + name for name in names))),
            start=np.append(self.fitted, np.zeros(len(names))),
            cheap=own.cheap | {entry: values.cheap for entry, values in entries.items()},
            gold=own.gold | gold,
            unimputed=tuple(gold),
            estimated=own.estimated | estimated,
            bookkeeping=tuple(entries),
            may_be_kinked=False,
        )
