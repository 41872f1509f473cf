"""Cells with a discrete outcome: `mw.fit` gets every sample, and each is weighed exactly."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special, stats

import mwptd_jax as mw
from mwptd_jax.results import Estimates

LABELS, ROWS = (50, 100, 300, 1000), 5000
NEGLIGIBLE = 1e-4  # the chance of a sample that is left out
Sample = tuple[float, Callable[[], Estimates]]  # its chance, and its fit


class ExactCell(NamedTuple):
    name: str
    labels: int
    parameter: str
    truth: float
    samples: Callable[[], Iterator[Sample]]


def _first(count: int, length: int) -> np.ndarray:
    return 1.0 * (np.arange(length) < count)


def _likely(chances: np.ndarray) -> Iterator[tuple[int, float]]:
    return ((count, chance) for count, chance in enumerate(chances) if chance > NEGLIGIBLE)


def _two_counts(n: int, first: float, second: float) -> Iterator[tuple[int, int, float]]:
    """A multinomial sample's two rare classes."""
    for a, chance in _likely(stats.binom.pmf(np.arange(n + 1), n, first)):
        given = stats.binom.pmf(np.arange(n - a + 1), n - a, second / (1 - first))
        yield from ((a, b, both) for b, both in _likely(chance * given))


def proportion(model: object, n: int, rate: float) -> Iterator[Sample]:
    for events, chance in _likely(stats.binom.pmf(np.arange(n + 1), n, rate)):
        yield chance, partial(mw.fit, model, {"y": _first(events, n)})


def finite_proportion(n: int, rate: float) -> Iterator[Sample]:
    """Half of the rows are labelled."""
    for events, chance in _likely(stats.hypergeom.pmf(np.arange(n + 1), 2 * n, rate * 2 * n, n)):
        data = {"y": np.append(_first(events, n), np.full(n, np.nan))}
        yield chance, partial(mw.fit, mw.mean("y"), data, population="finite")


def pairs(n: int, gained: float, lost: float) -> Iterator[Sample]:
    """Two models answer the same questions."""
    for gains, losses, chance in _two_counts(n, gained, lost):
        old, new = _first(n // 2, n), _first(n // 2, n)
        new[:losses], new[n - gains :] = 0, 1
        data = {"ok": np.append(old, new), "new": 1 - _first(n, 2 * n)}
        yield chance, partial(mw.fit, mw.ols("ok ~ new"), data, cluster=np.arange(2 * n) % n)


def recall(n: int, omissions: int) -> Iterator[Sample]:
    """A map finds 74 plots among 100 that are all labelled, and n of the others are."""
    others = ROWS - 100
    for met, chance in _likely(stats.hypergeom.pmf(np.arange(n + 1), others, omissions, n)):
        crop = np.concatenate([_first(74, 100), _first(met, n), np.full(others - n, np.nan)])
        model, data = mw.classification("crop", "map"), {"crop": crop, "map": _first(100, ROWS)}
        yield chance, partial(mw.fit, model, data, strata="map", population="finite")


def judge(n: int, misses: float, alarms: float) -> Iterator[Sample]:
    """A judge flags 30% of the rows and of the labelled ones; it errs at these rates."""
    flagged = round(0.3 * n)
    verdict = np.append(_first(flagged, n), _first(round(0.3 * ROWS) - flagged, ROWS - n))
    kinds = ((flagged, round(0.3 * ROWS), alarms), (n - flagged, round(0.7 * ROWS), misses))
    chances = (stats.hypergeom.pmf(np.arange(k + 1), rows, r * ROWS, k) for k, rows, r in kinds)
    for (false, one), (missed, other) in product(*map(_likely, chances)):
        if one * other > NEGLIGIBLE:
            y = np.append(verdict[:n], np.full(ROWS - n, np.nan))
            y[:false], y[n - missed : n] = 0, 1
            data, options = {"y": y, "judge": verdict}, {"strata": "judge", "population": "finite"}
            yield one * other, partial(mw.fit, mw.mean("y"), data, {"y": "judge"}, **options)


def exact_cells() -> Iterator[ExactCell]:
    def cell(samples: Callable, label: str, name: str, truth: float, *values: float) -> ExactCell:
        words = " ".join(["exact", label, *map(str, values[::-1])])
        return ExactCell(words, values[0], name, truth, partial(samples, *values))

    for n, rate in product(LABELS, (0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.3, 0.5)):
        yield cell(partial(proportion, mw.mean("y")), "proportion", "y", rate, n, rate)
    for n, rate in product(LABELS, (0.01, 0.03, 0.1, 0.5)):
        logit = partial(proportion, mw.logit("y ~ 1"))
        yield cell(logit, "logit", "Intercept", special.logit(rate), n, rate)
        yield cell(finite_proportion, "finite", "y", rate, n, rate)
    for n, rates in product(LABELS[:3], ((0.01, 0.01), (0.025, 0.025), (0.01, 0), (0.04, 0.01))):
        yield cell(pairs, "pairs", "new", rates[0] - rates[1], n, *rates)
    for n, omissions in product(LABELS, (3, 8, 15, 40, 100)):
        yield cell(recall, "recall", "recall", 74 / (74 + omissions), n, omissions)
    for n, rates in product(LABELS[:3], ((0.005, 0.005), (0.02, 0), (0.002, 0.03), (0.03, 0.03))):
        yield cell(judge, "judge", "y", 0.3 + rates[0] - rates[1], n, *rates)
