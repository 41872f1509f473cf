"""The built-in losses, as functions of a linear predictor."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..catalogue import FAMILIES
from ..core.linalg import inverse
from ..core.objective import PseudoRows
from ..core.rows import Columns, block_sum
from ..formulas.terms import Product
from ..kernels import weighted_quantile
from ..kernels.arithmetic import outer_sum, softplus

OUTCOME = "~outcome"  # no factor's text can start with "~"


def _squared(eta: Array, y: Array, _: float) -> Array:
    return (y - eta) ** 2 / 2


def _logistic(eta: Array, y: Array, _: float) -> Array:
    return softplus(eta) - y * eta


def _poisson(eta: Array, y: Array, _: float) -> Array:
    return jnp.exp(eta) - y * eta


def _multinomial(eta: Array, y: Array, _: float) -> Array:
    """The multinomial logit's loss. `y` indicates every level but the first, the reference."""
    return jax.nn.logsumexp(jnp.append(eta, 0.0)) - jnp.vdot(y, eta)


def _huber(eta: Array, y: Array, delta: float) -> Array:
    size = jnp.abs(y - eta)
    return jnp.where(size <= delta, (y - eta) ** 2 / 2, delta * (size - delta / 2))


def _pinball(eta: Array, y: Array, q: float) -> Array:
    return (y - eta) * jnp.where(y <= eta, q - 1, q)


LOSSES: dict[str, Callable[[Array, Array, float], Array]] = {
    "mean": _squared,
    "ols": _squared,
    "logit": _logistic,
    "poisson": _poisson,
    "mnlogit": _multinomial,
    "huber": _huber,
    "quantile": _pinball,
    "quantreg": _pinball,
}
INVERSE_LINKS: dict[str, Callable[[Array], Array]] = {
    "logit": jax.nn.sigmoid,
    "poisson": jnp.exp,
    "mnlogit": lambda eta: jax.nn.softmax(jnp.append(0.0, eta)),
}


@dataclass(frozen=True)
class LinearPredictor:
    """xᵀθ for one row. Interactions are formed here, so imputed entries pass through them."""

    products: tuple[Product, ...]
    offsets: tuple[str, ...] = ()

    @property
    def width(self) -> int:
        return sum(len(product.positions) for product in self.products)

    def __call__(self, coefficients: Array, row: Columns) -> Array:
        terms = [row[entry] for entry in self.offsets]
        for entries, positions, scale in self.products:
            values = [row[entry] for entry in reversed(entries)]
            if len(positions) == 1:
                term = reduce(jnp.multiply, values, coefficients[positions[0]])
            else:
                columns = reduce(jnp.kron, map(jnp.atleast_1d, values))
                term = columns @ coefficients[_as_index(positions)]
            terms.append(term if scale == 1 else scale * term)
        return reduce(jnp.add, terms) if terms else jnp.zeros(())


@dataclass(frozen=True)
class LinearLoss:
    """A built-in loss of the linear predictor and the outcome."""

    family: str
    option: float
    predictor: LinearPredictor

    @property
    def is_quadratic(self) -> bool:
        return FAMILIES[self.family].is_quadratic

    def __call__(self, theta: Array, row: Columns) -> Array:
        return LOSSES[self.family](self._linear(theta, row), row[OUTCOME], self.option)

    def _linear(self, theta: Array, row: Columns) -> Array:
        if FAMILIES[self.family].has_level_predictors:
            theta = theta.reshape(-1, self.predictor.width).T
        return self.predictor(theta, row)


@dataclass(frozen=True)
class LinearPrediction(LinearLoss):
    """What the model expects of a row's outcome, as a vector."""

    def __call__(self, theta: Array, row: Columns) -> Array:
        eta = self._linear(theta, row)
        return jnp.atleast_1d(
            INVERSE_LINKS[self.family](eta) if self.family in INVERSE_LINKS else eta
        )


def _as_index(positions: tuple[int, ...]) -> slice | np.ndarray:
    """A slice if one will do, as its gradient is much cheaper than a gather's."""
    first, last = positions[0], positions[-1]
    return slice(first, last + 1) if last - first + 1 == len(positions) else np.array(positions)


@dataclass(frozen=True)
class ExactQuantile:
    """The minimiser of a lone quantile's loss, found without a solver."""

    level: float

    def __call__(self, columns: Columns, weights: Array) -> Array:
        return weighted_quantile(columns[OUTCOME], weights, self.level)[None]


# --------------------------------------------------------------------------------------------------
# Firth's (1993) correction of a logistic regression, as pseudo-observations.
#
# Each row gains a success and a failure of weight h/2, where h is its hat value. They carry the
# row's own weight, so a group that was labelled heavily is not shrunk as if it had few labels.


@dataclass(frozen=True)
class Firth:
    """The `pseudo_rows` of a logistic regression with Firth's correction."""

    predictor: Callable[[Array, Columns], Array]  # a row's log odds

    def __call__(self, theta: Array, columns: Columns, weights: Array, block: int) -> PseudoRows:
        def linear(columns: Columns) -> tuple[Array, Array, Array]:
            each = jax.vmap(jax.value_and_grad(self.predictor), (None, 0), (0, 1))
            odds, terms = each(theta, columns)
            return jax.nn.sigmoid(odds), jax.nn.sigmoid(-odds), terms

        def information(columns: Columns, weights: Array) -> Array:
            success, failure, terms = linear(columns)
            return outer_sum(terms, weights * success * failure)

        bread = inverse(block_sum(information, columns, weights, block))

        def pseudo(columns: Columns, weights: Array) -> PseudoRows:
            success, failure, terms = linear(columns)
            hat = weights * success * failure * jnp.sum(terms * (bread @ terms), axis=0)
            halves = weights * hat / 2
            return PseudoRows(
                terms @ (halves * (success - failure)),
                outer_sum(terms, weights * halves * (success**2 + failure**2)),
            )

        return block_sum(pseudo, columns, weights, block)
