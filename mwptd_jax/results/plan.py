"""Interval width and power against budget."""

import html
import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize, special

from ..arguments import between
from ..errors import InputError, unknown_name
from . import plots
from .fit import Text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LABELLINGS = ("uniform", "adaptive")


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """A forecast of one quantity's interval for any budget.

    Budgets are totals, pilot included. A width is that from the lower end to the upper. The
    argument `labelling` is "adaptive" for the planned design, or "uniform" for equal chances.

    The adaptive forecast scores each pilot row without that row's own label, and does not count on
    what later waves will learn. Its waves keep the design's proportions at every budget.

    Attributes:
        target: the name of the quantity.
        estimate: its estimate from the pilot's labels alone.
        units: the rows, or clusters, that the planned study will have.
        pilot_labels: how many labels the forecast rests on.
        alpha: intervals are at level 1 - alpha.
        rule: the rule of the adaptive design.
        uncertainty: the relative standard error of a forecast width.
    """

    target: str
    estimate: float
    units: int
    pilot_labels: int
    alpha: float
    rule: str
    uncertainty: float
    _budgets: np.ndarray
    _errors: np.ndarray  # (budgets, labellings) standard errors
    _floor: float
    _calibrated: np.ndarray | None = None  # (2, budgets, labellings) such intervals' reaches

    @property
    def interval(self) -> str:
        """The kind of interval that it forecasts: "calibrated", or the paper's "wald"."""
        return "wald" if self._calibrated is None else "calibrated"

    @cached_property
    def _reaches(self) -> np.ndarray:
        """How far the interval reaches below and above the estimate."""
        if self._calibrated is None:
            return np.stack([self._z * self._errors] * 2)
        return self._calibrated

    @property
    def _z(self) -> float:
        return float(-special.ndtri(self.alpha / 2))

    @property
    def floor(self) -> float:
        """The width with every unit labelled. No budget does better."""
        return 2 * self._z * self._floor

    def _at(self, values: np.ndarray, budget: float, labelling: str) -> float:
        """Interpolate (budgets, labellings) `values` at one budget, on logarithmic scales."""
        if labelling not in LABELLINGS:
            raise unknown_name("labelling", labelling, LABELLINGS)
        low, high = self._budgets[[0, -1]]
        if not low <= between(budget, "budget", 0, math.inf) <= high:
            raise InputError(f"The plan covers budgets from {low:g} to {high:g}, not {budget:g}.")
        logs = np.log(values[:, LABELLINGS.index(labelling)])
        return float(np.exp(np.interp(np.log(budget), np.log(self._budgets), logs)))

    def se(self, budget: float, labelling: str = "adaptive") -> float:
        """The standard error that this budget would give."""
        return self._at(self._errors, budget, labelling)

    def width(self, budget: float, labelling: str = "adaptive") -> float:
        """The width of the interval that this budget would give."""
        return self._at(self._reaches.sum(axis=0), budget, labelling)

    def power(self, budget: float, effect: float, labelling: str = "adaptive") -> float:
        """The chance that the two-sided test detects a true difference of `effect`."""
        effect, se = between(effect, "effect", -math.inf, math.inf), self.se(budget, labelling)
        below, above = (self._at(reach, budget, labelling) for reach in self._reaches)
        return float(special.ndtr((effect - below) / se) + special.ndtr((-effect - above) / se))

    def budget_for(
        self,
        width: float | None = None,
        *,
        power: float | None = None,
        effect: float | None = None,
        labelling: str = "adaptive",
    ) -> int:
        """The smallest budget that meets a goal: a width, or else a power.

        Args:
            width: the widest interval that would do.
            power: the wanted chance that the two-sided test detects `effect`.
            effect: the true difference from the null value.
            labelling: "adaptive" or "uniform".
        """
        if (width is None) == (power is None) or (power is not None and not effect):
            raise InputError("Give width=, or else power= and an effect= that is not zero.")
        if width is None:
            wanted = between(power, "power", self.alpha)
            # The width of a normal interval with that power, for the message below.
            width = 2 * self._z * abs(effect or 0) / (self._z + special.ndtri(wanted))
        width = between(width, "width", 0, math.inf)

        def shortfall(budget: float) -> float:
            if power is None:
                return self.width(budget, labelling) - width
            return power - self.power(budget, effect or 0, labelling)

        enough = [shortfall(budget) <= 0 for budget in self._budgets]
        if not any(enough):
            best = min(self.width(budget, labelling) for budget in self._budgets)
            raise InputError(
                f"That needs a width of {width:.3g}, and {labelling} labelling reaches {best:.3g} "
                f"at best. With all {self.units:,} units labelled the floor is {self.floor:.3g}."
            )
        first = enough.index(True)
        if first == 0:
            return math.ceil(self._budgets[0])
        bracket = self._budgets[first - 1 : first + 1]
        return math.ceil(optimize.brentq(shortfall, *bracket))

    def curve(self, budgets: ArrayLike | None = None, effect: float | None = None) -> pd.DataFrame:
        """A table of widths by budget, for uniform and for adaptive labelling.

        Args:
            budgets: those to show. By default, round numbers over the plan's range.
            effect: a true difference from the null value, against which to add the power.
        """
        if budgets is None:
            low, high = min(max(self.pilot_labels / 2, 10), self.units / 10), self._budgets[-1]
            rounded = [step * 10**power for power in range(1, 10) for step in (1, 2, 5)]
            budgets = [b for b in rounded if low <= b <= high] or [int(high)]
        budgets = np.atleast_1d(budgets)
        table = {f"{way}_width": [self.width(b, way) for b in budgets] for way in LABELLINGS}
        if effect is not None:
            for way in LABELLINGS:
                table[f"{way}_power"] = [self.power(b, effect, way) for b in budgets]
        return pd.DataFrame(table, pd.Index(budgets, name="budget"))

    def _lines(self) -> tuple[str, str]:
        """The summary's lines above and below its table."""
        return (
            f"Plan for {self.target}: {100 * (1 - self.alpha):g}% {self.interval} intervals on "
            f"{self.units:,} units; adaptive means {self.rule}.",
            f"The floor, with every unit labelled, is {self.floor:.4g}. From {self.pilot_labels:,} "
            f"labels, widths are uncertain by about {self.uncertainty:.0%} (one standard error).",
        )

    def summary(self, budgets: ArrayLike | None = None, effect: float | None = None) -> str:
        """The table of `curve` as text, with the floor and the forecast's uncertainty."""
        table = self.curve(budgets, effect).reset_index()
        text = table.to_string(float_format="{:.4g}".format, index=False)
        return Text("\n\n".join([self._lines()[0], text, self._lines()[1]]))

    def plot(self) -> "Figure":
        """Width against budget. Returns a matplotlib figure."""
        shown = self._budgets[self._budgets >= self.curve().index[0]]
        return plots.planning_curve(self.curve(shown), self.floor, self.target, self.uncertainty)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        above, below = (f"<p>{html.escape(line)}</p>" for line in self._lines())
        return above + self.curve().to_html(float_format="{:.4g}".format, border=0) + below
