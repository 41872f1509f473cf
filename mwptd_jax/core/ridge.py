"""The ridge regressions by which gold values are predicted from the cheap columns."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .phases import Predictors
from .rows import gather

# --------------------------------------------------------------------------------------------------
# The terms that the imputation models regress on.

CLIP = 4.0  # standard deviations; beyond them only the linear terms extrapolate
MOST_WITH_ALL_PRODUCTS = 8  # columns; their products grow as the square, and labels are few


class Group(IntEnum):
    """Terms whose coefficients have one prior."""

    CONSTANT = 0
    PROXY = 1
    LINEAR = 2
    SIZE = 3  # absolute values
    PRODUCT = 4
    COMPONENT = 5  # principal components of an embedding
    COMPONENT_BY_PROXY = 6  # where in the embedding the proxy can be believed


class Regressors(NamedTuple):
    """The regressors of some rows, which lie along the last axis."""

    dense: Array  # (terms, rows); the second is the first proxy
    codes: Array  # (categories, rows), of those with too many levels for indicators


@dataclass(frozen=True)
class RegressorBasis:
    """How `Predictors` become terms."""

    distinct: tuple[int, ...]  # each numeric column's number of values, counted up to four
    proxies: int  # how many of the first columns are the proxy or transforms of it
    components: int = 0
    levels: tuple[int, ...] = ()

    def _sized(self) -> list[int]:
        """The columns whose absolute value is a term."""
        # With three values, a column and its square already say everything.
        return [column for column, count in enumerate(self.distinct) if count > 3]

    def _pairs(self) -> list[tuple[int, int]]:
        """All products of the first few columns, and all squares."""
        count = len(self.distinct)
        few = count if count <= MOST_WITH_ALL_PRODUCTS else MOST_WITH_ALL_PRODUCTS // 2
        products = [(i, j) for j in range(few) for i in range(j)]
        return products + [(i, i) for i in range(count) if self.distinct[i] > 2]

    @property
    def groups(self) -> np.ndarray:
        """Each term's group."""
        linear = len(self.distinct) - self.proxies
        curved = len(self._sized()), len(self._pairs())
        return np.repeat(list(Group), [1, self.proxies, linear, *curved, *[self.components] * 2])

    def terms(self, predictors: Predictors, xp: ModuleType = jnp) -> Regressors:
        columns, components = predictors.numbers.T, predictors.components.T
        clipped = xp.clip(columns, -CLIP, CLIP)
        left, right = np.array(self._pairs(), int).reshape(-1, 2).T
        parts = [
            xp.ones_like(columns[:1]),
            columns,
            xp.abs(clipped[np.array(self._sized(), int)]),
            clipped[left] * clipped[right] / 2,
            components,
            components * clipped[:1],
        ]
        return Regressors(xp.concatenate(parts), predictors.codes.T)


# --------------------------------------------------------------------------------------------------
# Ridge regressions that choose their own penalties by maximising the evidence (MacKay 1992).
#
# A penalty is the inverse of a coefficient's prior variance. A category with many levels has an
# effect and a slope on the proxy for each level, fitted in turn with the other terms.

POOLING = 0.5  # how many terms' worth of its group's variance a term's own is drawn toward
SPREAD_OVER = 4  # a group of more terms than this shares out the prior variance of this many
LARGEST_VARIANCE = 50.0  # separated data would take a logistic model's to infinity
EFFECT_AND_SLOPE = np.array([1.0, 0.2])  # their prior variances, relative to `Prior.levels`
# A fixed number of steps needs no test of convergence, and a rough fit only costs efficiency.
STEPS, LOGIT_STEPS = 6, 8
LEAST_NOISE = 1e-10  # of standardised values; an exact fit would else get infinite weights
LARGEST_SIZE = 6.0  # of a residual, over its predicted size, so that no outlier sets the scale
LEAST_DISPERSION = 0.3  # of those ratios; normal errors give 0.57, and few labels can give far less
DAMPING = 0.1  # a logistic weight's floor, over its residual; a confident mistake would overshoot
JITTER = 1e-10  # of the diagonal, so that collinear terms still have a Cholesky factor
LOG_SCALE_RANGE = -3, 2.5  # a row's scale stays between a twentieth and twelve times the typical
LEAST_SHARE = 1e-6  # of a coefficient, that the data decide; rounding could make it negative


class Prior(NamedTuple):
    """Variances before any label, of coefficients of standardised terms."""

    groups: tuple[float, ...]  # one for each `Group`
    levels: float


# The proxy is expected to matter, other columns a little, and curvature hardly at all.
MEAN = Prior((100, 1, 0.1, 0.02, 0.02, 0.3, 0.05), 0.1)
LOG_SCALE = Prior((100, 0.03, 0.03, 0.03, 0.03, 0.05, 0.01), 0.03)
LOGIT = Prior((10, 4, 0.7, 0.1, 0.1, 1, 0.3), 0.3)


class Coefficients(NamedTuple):
    """One fitted ridge regression."""

    dense: Array
    effects: tuple[Array, ...]  # (levels, 2) for each category


class Working(NamedTuple):
    """The quadratic approximation of a likelihood at the current predictions."""

    weights: Array  # one a row, or one for all
    score: Array
    unexplained: Array | float = 1.0  # scales the prior of all but the proxy's terms


def _multipliers(terms: Regressors) -> Array:
    return jnp.stack([terms.dense[0], terms.dense[1]], axis=1)


def _level_part(effects: Array, codes: Array, terms: Regressors) -> Array:
    """What one category adds to each row's prediction: its level's effect and slope."""
    return jnp.sum(gather(effects, codes) * _multipliers(terms), axis=1)


def predict(fit: Coefficients, terms: Regressors) -> Array:
    pairs = zip(fit.effects, terms.codes, strict=True)
    return sum((_level_part(*pair, terms) for pair in pairs), fit.dense @ terms.dense)


def relative_scale(log_scale: Array, xp: ModuleType = jnp) -> Array:
    """A row's scale over the typical one, from the prediction of a fit by `log_scale`."""
    return xp.exp(xp.clip(log_scale, *LOG_SCALE_RANGE))


def predict_by_fold(fits: Coefficients, terms: Regressors, fold: Array) -> Array:
    """Each row's prediction by the fit of its fold. The fits are stacked."""
    own = fold[None] == jnp.arange(len(fits.dense))[:, None]
    total = jnp.sum(jnp.where(own, fits.dense @ terms.dense, 0.0), axis=0)
    for effects, codes in zip(fits.effects, terms.codes, strict=True):
        total += _level_part(effects.reshape(-1, 2), fold * effects.shape[1] + codes, terms)
    return total


class Ridge(NamedTuple):
    """Regressions on the `mask` rows of some terms."""

    terms: Regressors
    mask: Array
    groups: np.ndarray
    levels: tuple[int, ...]

    def mean(self, values: Array) -> Coefficients:
        """Least squares of standardised values."""

        def working(predicted: Array, used: Array) -> Working:
            residual = self.mask * (values - predicted)
            freedom = jnp.maximum(self.mask.sum() - used, 1)
            noise = jnp.maximum(residual @ residual / freedom, LEAST_NOISE)
            return Working(1 / noise, residual / noise, noise)

        return self._fit(working, MEAN, STEPS)

    def log_scale(self, sizes: Array) -> Coefficients:
        """Gamma regression, with a log link, of absolute residuals whose mean is one."""

        def working(predicted: Array, _: Array) -> Working:
            residual = self.mask * (jnp.minimum(sizes * jnp.exp(-predicted), LARGEST_SIZE) - 1)
            labels = jnp.maximum(self.mask.sum(), 1)
            dispersion = jnp.maximum(residual @ residual / labels, LEAST_DISPERSION)
            return Working(1 / dispersion, residual / dispersion)

        return self._fit(working, LOG_SCALE, STEPS)

    def logit(self, outcome: Array) -> Coefficients:
        """Logistic regression of a 0/1 outcome."""

        def working(predicted: Array, _: Array) -> Working:
            chance = jax.nn.sigmoid(predicted)
            weights = jnp.maximum(chance * (1 - chance), DAMPING * jnp.abs(outcome - chance))
            return Working(weights, self.mask * (outcome - chance))

        return self._fit(working, LOGIT, LOGIT_STEPS)

    def _fit(
        self, working: Callable[[Array, Array], Working], prior: Prior, steps: int
    ) -> Coefficients:
        """Alternate penalised Newton steps with updates of the coefficients' prior variances."""
        dense, groups = self.terms.dense, self.groups
        plain_gram = (dense * self.mask[None]) @ dense.T
        alike = (groups[:, None] == groups[None]).astype(float)
        wide = groups >= Group.COMPONENT  # scaled to a total variance of one
        expected = np.array(prior.groups)[groups]
        expected *= np.where(wide, 1, np.minimum(1, SPREAD_OVER / alike.sum(axis=1)))

        def step(_: int, state: _State) -> _State:
            fit, predicted, variances, level_variances, used = state
            weights, score, unexplained = working(predicted, used)
            if weights.ndim:
                gram = (dense * (self.mask * weights)[None]) @ dense.T
            else:
                gram = weights * plain_gram
            beta, share = _solve(gram, gram @ fit.dense + dense @ score, variances)
            # The prior counts as one more term of each group.
            before = jnp.where(groups > Group.PROXY, unexplained, 1.0) * expected
            typical = (alike @ beta**2 + before) / (alike @ share + 1)
            own = jnp.minimum((beta**2 + POOLING * typical) / (share + POOLING), LARGEST_VARIANCE)
            variances = jnp.where(wide, typical, own).at[0].set(expected[0])

            moved, used, levels = (beta - fit.dense) @ dense, share.sum(), []
            for codes, old, spread in zip(
                self.terms.codes, fit.effects, level_variances, strict=True
            ):
                left = Working(
                    self.mask * weights, score - self.mask * weights * moved, unexplained
                )
                new, spread, count = _level_step(codes, self.terms, left, old, spread, prior.levels)
                moved += _level_part(new - old, codes, self.terms)
                used += count
                levels.append((new, spread))
            fit = Coefficients(beta, tuple(effects for effects, _ in levels))
            return _State(fit, predicted + moved, variances, tuple(s for _, s in levels), used)

        blank = Coefficients(jnp.zeros(len(dense)), tuple(jnp.zeros((n, 2)) for n in self.levels))
        spreads = tuple(jnp.array(prior.levels * EFFECT_AND_SLOPE) for _ in self.levels)
        first = _State(
            blank, jnp.zeros_like(self.mask), jnp.array(expected), spreads, jnp.zeros(())
        )
        return lax.fori_loop(0, steps, step, first).fit


class _State(NamedTuple):
    fit: Coefficients
    predicted: Array
    variances: Array
    level_variances: tuple[Array, ...]
    used: Array  # the effective number of coefficients


def _solve(gram: Array, target: Array, variances: Array) -> tuple[Array, Array]:
    """Coefficients, and the share of each that the data rather than the prior decide."""
    factor = lax.linalg.cholesky(
        gram + jnp.diag(1 / variances + JITTER * jnp.diag(gram)), symmetrize_input=False
    )
    root = jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(gram)), lower=True)
    coefficients = root.T @ (root @ target)
    return coefficients, jnp.maximum(1 - jnp.sum(root**2, axis=0) / variances, LEAST_SHARE)


def _level_step(
    codes: Array,
    terms: Regressors,
    left: Working,
    effects: Array,
    variances: Array,
    prior: float,
) -> tuple[Array, Array, Array]:
    """New effects and slopes of one category, their variances, and their effective number."""
    proxy, weights, score = terms.dense[1], left.weights, left.score
    parts = [weights, weights * proxy, weights * proxy**2, score, score * proxy]
    mass, mixed, squares, *scores = jax.ops.segment_sum(jnp.stack(parts, 1), codes, len(effects)).T
    # Each level's Newton step solves two equations, with the matrix [first, mixed; mixed, second].
    first, second = mass + 1 / variances[0], squares + 1 / variances[1]
    determinant = (first * second - mixed**2)[:, None]
    effect_score, slope_score = (scores[k] - effects[:, k] / variances[k] for k in (0, 1))
    steps = [
        second * effect_score - mixed * slope_score,
        first * slope_score - mixed * effect_score,
    ]
    effects += jnp.stack(steps, axis=1) / determinant
    uncertain = jnp.stack([second, first], axis=1) / determinant
    used = jnp.sum(1 - uncertain / variances[None], axis=0)
    before = left.unexplained * prior * EFFECT_AND_SLOPE
    variances = (jnp.sum(effects**2, axis=0) + before) / (used + 1)
    return effects, jnp.minimum(variances, LARGEST_VARIANCE), used.sum()
