"""Ridge regressions that choose their own penalties by maximising the evidence (MacKay 1992).

A penalty is the inverse of a coefficient's prior variance. A category with many levels has an
effect and a slope on the proxy for each level, fitted in turn with the other terms.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.rows import gather
from .basis import Group, Regressors

POOLING = 0.5  # how many terms' worth of its group's variance a term's own is drawn toward
SPREAD_OVER = 4  # a group of more terms than this shares out the prior variance of this many
LARGEST_VARIANCE = 50.0  # separated data would take a logistic model's to infinity
EFFECT_AND_SLOPE = np.array([1.0, 0.2])  # their prior variances, relative to `Prior.levels`


class Prior(NamedTuple):
    """Variances before any label, of coefficients of standardised terms."""

    groups: tuple[float, ...]  # one for each `Group`
    levels: float


# The proxy is expected to matter, other columns a little, and curvature hardly at all.
MEAN = Prior((100, 1, 0.1, 0.02, 0.02, 0.3, 0.05), 0.1)
LOG_SCALE = Prior((100, 0.03, 0.03, 0.03, 0.03, 0.05, 0.01), 0.03)
LOGIT = Prior((10, 4, 0.7, 0.1, 0.1, 1, 0.3), 0.3)


class Coefficients(NamedTuple):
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
    return jnp.sum(gather(effects, codes) * _multipliers(terms), axis=1)


def predict(fit: Coefficients, terms: Regressors) -> Array:
    pairs = zip(fit.effects, terms.codes, strict=True)
    return sum((_level_part(*pair, terms) for pair in pairs), fit.dense @ terms.dense)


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
            noise = jnp.maximum(residual @ residual / jnp.maximum(self.mask.sum() - used, 1), 1e-10)
            return Working(1 / noise, residual / noise, noise)

        return self._fit(working, MEAN, 6)

    def log_scale(self, sizes: Array) -> Coefficients:
        """Gamma regression, with a log link, of absolute residuals whose mean is one."""

        def working(predicted: Array, _: Array) -> Working:
            # Capping the ratio keeps one outlier from setting the scale.
            surprise = self.mask * (jnp.minimum(sizes * jnp.exp(-predicted), 6.0) - 1)
            noise = jnp.maximum(surprise @ surprise / jnp.maximum(self.mask.sum(), 1), 0.3)
            return Working(1 / noise, surprise / noise)

        return self._fit(working, LOG_SCALE, 6)

    def logit(self, outcome: Array) -> Coefficients:
        """Logistic regression of a 0/1 outcome."""

        def working(predicted: Array, _: Array) -> Working:
            chance = jax.nn.sigmoid(predicted)
            # A floor on the weights damps steps that a confident mistake would blow up.
            weights = jnp.maximum(chance * (1 - chance), 0.1 * jnp.abs(outcome - chance))
            return Working(weights, self.mask * (outcome - chance))

        return self._fit(working, LOGIT, 8)

    def _fit(
        self, working: Callable[[Array, Array], Working], prior: Prior, steps: int
    ) -> Coefficients:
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
        gram + jnp.diag(1 / variances + 1e-10 * jnp.diag(gram)), symmetrize_input=False
    )
    root = jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(gram)), lower=True)
    return root.T @ (root @ target), jnp.maximum(1 - jnp.sum(root**2, axis=0) / variances, 1e-6)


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
    first, second = mass + 1 / variances[0], squares + 1 / variances[1]
    determinant = (first * second - mixed**2)[:, None]
    up, tilt = (scores[k] - effects[:, k] / variances[k] for k in (0, 1))
    effects += jnp.stack([second * up - mixed * tilt, first * tilt - mixed * up], 1) / determinant
    uncertain = jnp.stack([second, first], axis=1) / determinant
    used = jnp.sum(1 - uncertain / variances[None], axis=0)
    before = left.unexplained * prior * EFFECT_AND_SLOPE
    variances = (jnp.sum(effects**2, axis=0) + before) / (used + 1)
    return effects, jnp.minimum(variances, LARGEST_VARIANCE), used.sum()
