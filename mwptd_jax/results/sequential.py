"""Intervals that hold at every wave at once, by alpha spending (Lan and DeMets 1983).

Each look may be the first to miss with some part of alpha. The estimates at the looks are taken to
be correlated as means of nested samples are, and each boundary follows by numerical integration.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy import special

RESERVE = 0.2  # of alpha is kept for extensions; each takes half of what is left of it
CELLS = 400
FARTHEST = 8.0  # standard deviations


class Looks(NamedTuple):
    """A study's complete waves, of which the last gave the fit."""

    labels: tuple[float, ...]  # planned, up to each wave
    spent: tuple[float, ...]  # the share of alpha, up to each wave

    @classmethod
    def after(
        cls, plans: Sequence[Sequence[float]], waves: int, kept: Sequence[int] | None = None
    ) -> "Looks":
        """The first `waves` looks. `plans` holds the waves' budgets, then each extension's.

        `kept` says how many waves of each plan stand, if a stop cut one short. A look depends on
        no later plan, so an extension changes no interval that has been seen.
        """
        budgets: list[float] = []
        spent = [0.0]
        for number, plan in enumerate(plans):
            before, left = spent[-1], 1 - RESERVE / 2**number - spent[-1]
            stands = plan[: kept[number]] if kept else plan
            budgets += stands
            # This curve gives nearly equal boundaries, like Pocock's.
            shares = (math.log1p((math.e - 1) * n / sum(plan)) for n in accumulate(stands))
            spent += [before + left * share for share in shares]
        return cls(tuple(accumulate(budgets[:waves])), tuple(spent[1 : waves + 1]))

    def tail(self, alpha: float, sides: int = 2) -> float:
        """The tail that the last look's interval leaves beyond each end."""
        return float(special.ndtr(-_boundary(self, alpha, sides)))


@lru_cache(maxsize=256)
def _boundary(looks: Looks, alpha: float, sides: int) -> float:
    """In standard errors. The paths of a random walk that have not crossed are kept in cells."""
    points, mass, boundary = np.zeros(1), np.ones(1), np.inf
    steps, parts = (np.diff(totals, prepend=0) for totals in looks)
    for labels, step, part in zip(looks.labels, np.sqrt(steps), alpha * parts, strict=True):
        scale = math.sqrt(labels)
        # If no path had crossed before, this would be the boundary; else it is nearer.
        low, boundary = -FARTHEST, -special.ndtri(max(part / sides, 1e-300))
        for _ in range(50):
            middle = (low + boundary) / 2
            crossing = sides * mass @ special.ndtr((points - middle * scale) / step)
            low, boundary = (middle, boundary) if crossing > part else (low, middle)
        top = min(boundary, FARTHEST)
        edges = scale * np.linspace(-top if sides == 2 else -FARTHEST, top, CELLS + 1)
        mass = mass @ np.diff(special.ndtr((edges[None] - points[:, None]) / step), axis=1)
        points = (edges[1:] + edges[:-1]) / 2
    return boundary
