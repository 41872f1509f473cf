"""Interval width and power against budget."""

import html
import math
import textwrap
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize, special

from ..arguments import between
from ..errors import InputError, counted, unknown_name
from . import plots
from .fit import Text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LABELLINGS = ("uniform", "adaptive")
ONE_WAVE = "one wave"
RANGE_ERRORS = 1.645  # standard errors of a pilot's forecast, to each side: a 90% range
AS_GOOD = 1.05  # a width within this factor of another is about the same


class Scale(NamedTuple):
    """What a width measures. By default it is in the target's own units."""

    ratio: str | None = None  # the name of the target's exponential
    is_share: bool = False
    units: str | None = None  # the column whose units it has

    def sentence(self, target: str, width: float) -> str:
        start = "A width runs from the lower end to the upper"
        if self.ratio:
            return (
                f"{start}, on the scale of the log {self.ratio}. At {width:.3g}, the upper end of "
                f"the {self.ratio} is {math.exp(min(width, 700)):.3g} times the lower."
            )
        if self.is_share:
            return (
                f"{start}, as a share. So {width:.3g} is about ±{50 * width:.2g} percentage points."
            )
        units = f"the units of {self.units}" if self.units else f"the units of {target} itself"
        return f"{start}, in {units}. So {width:.3g} is about ±{width / 2:.3g}."


OWN_UNITS = Scale()


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """A forecast of one quantity's interval for any budget.

    Budgets are totals, pilot included. A width is that from the lower end to the upper. The
    argument `labelling` is "adaptive" for the planned design, "uniform" for equal chances, or
    "one wave" for the whole budget spent as the design spends its first wave.

    The adaptive forecast scores each pilot row without that row's own label, and does not count on
    what later waves will learn. Its waves keep the design's proportions at every budget.

    Attributes:
        target: the name of the quantity.
        estimate: its estimate from the pilot's labels alone.
        units: the rows, or clusters, that the planned study will have.
        pilot_labels: how many labels the forecast rests on; 0 if it rests on an assumption.
        alpha: intervals are at level 1 - alpha.
        rule: the rule of the adaptive design.
        uncertainty: the relative standard error of a forecast width.
        waves: the number of the design's waves.
        assumption: what was assumed of the proxy, in words, if there was no pilot.
        cost: the column in whose units the budgets are, if they are not numbers of labels.
    """

    target: str
    estimate: float
    units: int
    pilot_labels: int
    alpha: float
    rule: str
    uncertainty: float
    _budgets: np.ndarray
    _errors: np.ndarray  # (budgets, labellings) standard errors, with one wave's last
    _floor: float
    _calibrated: np.ndarray | None = None  # (2, budgets, labellings) such intervals' reaches
    waves: int = 1
    assumption: str | None = None
    _others: tuple[tuple[float, "Plan"], ...] = ()  # for so many times the assumed noise
    _scale: Scale = OWN_UNITS
    cost: str | None = None
    _mean_cost: float = 1.0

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
        if labelling not in (ways := (*LABELLINGS, ONE_WAVE)):
            raise unknown_name("labelling", labelling, ways)
        low, high = self._budgets[[0, -1]]
        if not low <= between(budget, "budget", 0, math.inf) <= high:
            raise InputError(f"The plan covers budgets from {low:g} to {high:g}, not {budget:g}.")
        logs = np.log(values[:, ways.index(labelling)])
        return float(np.exp(np.interp(np.log(budget), np.log(self._budgets), logs)))

    def se(self, budget: float, labelling: str = "adaptive") -> float:
        """The standard error that this budget would give."""
        return self._at(self._errors, budget, labelling)

    def width(self, budget: float, labelling: str = "adaptive") -> float:
        """The width of the interval that this budget would give."""
        return self._at(self._reaches.sum(axis=0), budget, labelling)

    @cached_property
    def _variants(self) -> list["Plan"]:
        """This plan, and those that bound its range."""
        if self.assumption is not None:
            return [self, *(other for _, other in self._others)]
        factors = np.exp(RANGE_ERRORS * self.uncertainty * np.array([-1, 0, 1]))
        return [
            replace(self, _errors=f * self._errors, _calibrated=f * self._reaches) for f in factors
        ]

    def width_range(self, budget: float, labelling: str = "adaptive") -> tuple[float, float]:
        """The least and the greatest width to expect of this budget.

        From a pilot, this is a 90% range for the pilot's own chance. From an assumption, it spans
        proxies with two thirds of the assumed noise, and with half as much again.
        """
        widths = [each.width(budget, labelling) for each in self._variants]
        return min(widths), max(widths)

    def budget_range(
        self,
        width: float | None = None,
        *,
        power: float | None = None,
        effect: float | None = None,
        labelling: str = "adaptive",
    ) -> tuple[float, float]:
        """The least and the greatest `budget_for` over the range of `width_range`.

        The greatest is infinite if the goal may be out of reach.
        """
        budgets: list[float] = [
            self.budget_for(width, power=power, effect=effect, labelling=labelling)
        ]
        for each in self._variants:
            budgets.append(math.inf)
            with suppress(InputError):
                budgets[-1] = each.budget_for(
                    width, power=power, effect=effect, labelling=labelling
                )
        return min(budgets), max(budgets)

    def one_wave_will_do(self, budget: float) -> bool:
        """Whether one wave would give an interval at most 5% wider than the design's waves."""
        return self.width(budget, ONE_WAVE) <= AS_GOOD * self.width(budget)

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
    ) -> float:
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
            return self._rounded_up(self._budgets[0])
        bracket = self._budgets[first - 1 : first + 1]
        return self._rounded_up(optimize.brentq(shortfall, *bracket))

    def _rounded_up(self, budget: float) -> float:
        """A whole budget; but a small cost keeps three digits."""
        places = 0 if self.cost is None else 2 - math.floor(math.log10(budget))
        return math.ceil(budget) if places <= 0 else math.ceil(budget * 10**places) / 10**places

    def curve(self, budgets: ArrayLike | None = None, effect: float | None = None) -> pd.DataFrame:
        """A table of widths by budget, for uniform and for adaptive labelling.

        Args:
            budgets: those to show. By default, round numbers over the plan's range.
            effect: a true difference from the null value, against which to add the power.
        """
        if budgets is None:
            labels = max(self.pilot_labels / 2, 10) if self.pilot_labels else 100
            low, high = min(labels, self.units / 10) * self._mean_cost, self._budgets[-1]
            powers = range(1, 10) if self.cost is None else range(-9, 15)
            rounded = [step * 10**power for power in powers for step in (1, 2, 5)]
            within = [b for b in rounded if max(low, self._budgets[0]) <= b <= high]
            budgets = within or [int(high) if self.cost is None else high]
        budgets = np.atleast_1d(budgets)
        table = {f"{way}_width": [self.width(b, way) for b in budgets] for way in LABELLINGS}
        if effect is not None:
            for way in LABELLINGS:
                table[f"{way}_power"] = [self.power(b, effect, way) for b in budgets]
        return pd.DataFrame(table, pd.Index(budgets, name="budget"))

    def _heading(self) -> str:
        design = f"the planned design, in {counted(self.waves, 'wave')}"
        measure = "" if self.cost is None else f" Budgets are in the units of {self.cost}."
        return (
            f"Plan for {self.target}: {100 * (1 - self.alpha):g}% {self.interval} intervals on "
            f"{self.units:,} units; adaptive means {design}.{measure}"
        )

    def _table(self, budgets: ArrayLike | None, effect: float | None) -> pd.DataFrame:
        """`curve`, with the range of the adaptive width and the width after one wave."""
        table = self.curve(budgets, effect)
        ranges = ["{:.3g} to {:.3g}".format(*self.width_range(b)) for b in table.index]
        table.insert(2, "adaptive_range", ranges)
        if self.waves > 1:
            table.insert(3, "one_wave_width", [self.width(b, ONE_WAVE) for b in table.index])
        return table

    def _remarks(self, table: pd.DataFrame) -> list[str]:
        """The sentences below the summary's table."""
        remarks = [
            self._scale.sentence(self.target, table.adaptive_width.iloc[0]),
            f"The floor, with every unit labelled, is {self.floor:.4g}.",
        ]
        if self.assumption is None:
            remarks.append(
                f"From {self.pilot_labels:,} labels, widths are uncertain by about "
                f"{self.uncertainty:.0%} (one standard error). The range is a 90% one."
            )
        else:
            factors = [1, *(factor for factor, _ in self._others)]
            remarks.append(
                f"{self.assumption} The range is for a proxy with {min(factors):.2g} to "
                f"{max(factors):.2g} times that noise. Plan again after the first wave."
            )
        if self.waves > 1:
            enough = [f"{budget:,g}" for budget in table.index if self.one_wave_will_do(budget)]
            some = "" if len(enough) == len(table) else f" for a budget of {' or '.join(enough)}"
            remarks.append(
                f"One wave would do about as well as {self.waves}{some}: its interval is at most "
                "5% wider."
                if enough
                else f"The {self.waves} waves pay: after one, the interval would be over 5% wider."
            )
        return remarks

    def summary(self, budgets: ArrayLike | None = None, effect: float | None = None) -> str:
        """The table of `curve` as text, with ranges, the scale, and whether the waves pay."""
        table = self._table(budgets, effect)
        text = table.reset_index().to_string(float_format="{:.4g}".format, index=False)
        remarks = (
            textwrap.fill(each, 100, subsequent_indent="  ") for each in self._remarks(table)
        )
        return Text("\n\n".join([self._heading(), text, "\n".join(remarks)]))

    def plot(self) -> "Figure":
        """Width against budget. Returns a matplotlib figure."""
        shown = self._budgets[self._budgets >= self.curve().index[0]]
        return plots.planning_curve(self.curve(shown), self.floor, self.target, self.uncertainty)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        table = self._table(None, None)
        above, *below = (
            f"<p>{html.escape(t)}</p>" for t in (self._heading(), *self._remarks(table))
        )
        return above + table.to_html(float_format="{:.4g}".format, border=0) + "".join(below)
