"""Ridge regressions that choose their own penalties by maximising the evidence (MacKay 1992)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

CLIP = 4.0  # standard deviations; beyond them only the linear terms extrapolate
MOST_WITH_ALL_PRODUCTS = 8
POOLING = 0.5  # how strongly a term's penalty is drawn toward its group's


def _pairs(count: int) -> list[tuple[int, int]]:
    """All products of the first few columns, which are the proxies, and all squares."""
    few = min(count, MOST_WITH_ALL_PRODUCTS if count <= MOST_WITH_ALL_PRODUCTS else 4)
    return [(i, j) for j in range(count) for i in range(j + 1) if j < few or i == j]


def expand(features: Array) -> Array:
    """From (F, N) standardised columns: a constant, them, their sizes and their products."""
    tame = jnp.clip(features, -CLIP, CLIP)
    left, right = map(np.array, zip(*_pairs(len(features)), strict=True))
    constant = jnp.ones((1, features.shape[1]))
    return jnp.concatenate([constant, features, jnp.abs(tame), tame[left] * tame[right] / 2])


def _groups(count: int) -> np.ndarray:
    """(3, terms) membership of the linear terms, the sizes and the products."""
    group = np.repeat([-1, 0, 1, 2], [1, count, count, len(_pairs(count))])
    return (group[None] == np.arange(3)[:, None]).astype(float)


def _solve(gram: Array, pull: Array, penalty: Array, columns: int) -> tuple[Array, Array, Array]:
    """Coefficients, the penalties that they suggest, and the effective number of terms."""
    groups = jnp.asarray(_groups(columns))
    factor = jnp.linalg.cholesky(gram + jnp.diag(penalty + 1e-10 * jnp.diag(gram)))
    root = jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(gram)), lower=True)
    beta = root.T @ (root @ pull)
    used = jnp.maximum(1 - penalty * jnp.sum(root**2, axis=0), 1e-6)
    typical = (groups @ beta**2 / (groups @ used)) @ groups
    suggested = (used + POOLING) / (beta**2 + POOLING * typical + 1e-8)
    return beta, suggested.at[0].set(penalty[0]), used.sum()


def _first_penalty(columns: int, linear: float, other: float) -> Array:
    return (jnp.array([linear, other, other]) @ _groups(columns)).at[0].set(1e-2)


def fit_mean(terms: Array, values: Array, weights: Array, columns: int) -> Array:
    """Weighted least squares of standardised `values`."""
    gram, pull = (terms * weights[None]) @ terms.T, terms @ (weights * values)
    total, count = values**2 @ weights, jnp.sum(weights > 0)

    def step(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        penalty, noise = carry[1:]
        beta, penalty, used = _solve(gram / noise, pull / noise, penalty, columns)
        left = total - 2 * beta @ pull + beta @ gram @ beta
        return beta, penalty, jnp.maximum(left / jnp.maximum(count - used, 1), 1e-10)

    first = (jnp.zeros(len(terms)), _first_penalty(columns, 4.0, 50.0), jnp.float64(0.5))
    return lax.fori_loop(0, 6, step, first)[0]


def fit_log_scale(terms: Array, sizes: Array, mask: Array, columns: int) -> Array:
    """Gamma regression, with a log link, of absolute residuals whose mean is one."""
    gram, count = (terms * mask[None]) @ terms.T, jnp.maximum(mask.sum(), 1)

    def step(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        beta, penalty = carry
        # Capping the ratio keeps one outlier from setting the scale.
        surprise = mask * (jnp.minimum(sizes * jnp.exp(-beta @ terms), 6.0) - 1)
        noise = jnp.maximum(surprise @ surprise / count, 0.3)
        return _solve(gram / noise, (gram @ beta + terms @ surprise) / noise, penalty, columns)[:2]

    first = (jnp.zeros(len(terms)), _first_penalty(columns, 30.0, 30.0))
    return lax.fori_loop(0, 6, step, first)[0]


def fit_logit(terms: Array, outcome: Array, mask: Array, columns: int) -> Array:
    """Logistic regression of a 0/1 outcome."""

    def step(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        beta, penalty = carry
        chance = jax.nn.sigmoid(beta @ terms)
        # A floor on the weights damps steps that a confident mistake would blow up.
        weights = mask * jnp.maximum(chance * (1 - chance), 0.1 * jnp.abs(outcome - chance))
        gram = (terms * weights[None]) @ terms.T
        pull = gram @ beta + terms @ (mask * (outcome - chance))
        beta, penalty = _solve(gram, pull, penalty, columns)[:2]
        return beta, penalty.at[1:].max(0.02)  # separated data would take it to zero

    first = (jnp.zeros(len(terms)), _first_penalty(columns, 1.0, 3.0).at[0].set(0.1))
    return lax.fori_loop(0, 8, step, first)[0]
