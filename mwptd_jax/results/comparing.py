"""The part of any estimates that compares them with one another: ranks, and plots on one axis."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from ..checks import between
from ..tables.views import as_names
from . import comparison_plots
from .ranks import Ranked, rank_intervals

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .estimates import Estimates

Names = str | Sequence[str] | None


class Comparing:
    def _ranked(self, parameters: Names) -> tuple[list[str], Ranked]:
        own = cast("Estimates", self)
        every = [*own.layout.names, *filter(None, [own.layout.reference])]
        places = [
            place
            for name in as_names(parameters, "parameters")
            for place in (
                [len(every) - 1] if name == own.layout.reference else own.layout.positions(name)
            )
        ] or list(range(len(every)))
        ranked = Ranked(own._values, own._correlation(), own._uncertainty, places)
        return [every[place] for place in places], ranked

    def ranks(self, alpha: float = 0.05, parameters: Names = None) -> pd.DataFrame:
        """Each parameter's `rank`, where 1 is the largest, and its interval `lower` to `upper`.

        With probability 1 - alpha or more, all the true ranks lie in their intervals at once.
        `parameters` ranks only some. A Bradley-Terry model's reference is ranked too, and is last.
        """
        names, ranked = self._ranked(parameters)
        table = rank_intervals(ranked, between(alpha, "alpha"))
        return table.set_axis(pd.Index(names, name="parameter"))

    def _intervals(self, alpha: float, parameters: Names) -> pd.DataFrame:
        names, ranked = self._ranked(parameters)
        lower, upper = ranked.ends(between(alpha, "alpha") / 2)
        return pd.DataFrame({"estimate": ranked.estimates(), "lower": lower, "upper": upper}, names)

    def plot_ranks(self, alpha: float = 0.05, parameters: Names = None) -> "Figure":
        """A leaderboard: the estimates with their intervals, beside the rank intervals."""
        intervals, ranks = self._intervals(alpha, parameters), self.ranks(alpha, parameters)
        return comparison_plots.leaderboard(intervals, ranks, 1 - alpha)

    def plot_intervals(self, alpha: float = 0.05, parameters: Names = None) -> "Figure":
        """Intervals on one axis, for quantities in one unit: margins, metrics, means or shares."""
        return comparison_plots.forest(self._intervals(alpha, parameters), 1 - alpha)

    def plot_ratios(self, alpha: float = 0.05, parameters: Names = None) -> "Figure":
        """The exponentials of the slopes on a log axis: odds, hazard or rate ratios."""
        parameters = parameters or cast("Estimates", self).layout.slopes
        ratios = self._intervals(alpha, parameters).clip(-700, 700).apply(np.exp)
        return comparison_plots.forest(ratios, 1 - alpha, as_ratios=True)

    def plot(self, alpha: float = 0.05, parameters: Sequence[str] | None = None) -> "Figure":
        """The same as `plot_intervals`."""
        return self.plot_intervals(alpha, parameters)
