"""A study's waves as they stand: the design's, after any earlier sample and before extensions."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ...design import Design
from ...storage import LedgerStatus, Snapshot, StudyFileError
from .spending import wave_budget

KNOWN, STOPPED, EXTENSION = "known", "stopped", "extension/"  # the names of amendments


class Extension(NamedTuple):
    after: int  # the waves that it follows; any others had been given up at a stop
    budgets: list[float]
    stop_at_width: float | None  # from then on


@dataclass(frozen=True)
class Schedule:
    design: Design  # as the study began
    known_as: str | None = None
    known_units: int = 0
    extensions: tuple[Extension, ...] = ()
    stopped: bool = False  # at its width

    @classmethod
    def of(cls, design: Design, record: LedgerStatus | Snapshot) -> "Schedule":
        facts = record.amendments
        try:
            known = facts.get(KNOWN, {"as": None, "units": 0})
            added = (Extension(**facts[name]) for name in facts if name.startswith(EXTENSION))
            return cls(design, known["as"], known["units"], tuple(added), bool(facts.get(STOPPED)))
        except (TypeError, LookupError) as error:
            raise StudyFileError("The study is damaged: its schedule cannot be read.") from error

    @property
    def earlier_pilot(self) -> tuple[float, ...]:
        """The size of the first wave, if it was labelled before the study."""
        return (float(self.known_units),) if self.known_as == "uniform" else ()

    @property
    def plans(self) -> list[tuple[float, ...]]:
        """The waves' budgets as first planned, then those of each extension."""
        added = (tuple(extension.budgets) for extension in self.extensions)
        return [self.earlier_pilot + self.design.budgets, *added]

    @property
    def waves(self) -> list[tuple[int, float]]:
        """For each wave that stands, the number of its plan and its budget."""
        waves = [(0, budget) for budget in self.plans[0]]
        for number, extension in enumerate(self.extensions, 1):
            waves = waves[: extension.after] + [(number, budget) for budget in extension.budgets]
        return waves

    @property
    def budgets(self) -> tuple[float, ...]:
        return tuple(budget for _, budget in self.waves)

    @property
    def kept(self) -> list[int]:
        """How many waves of each plan stand."""
        numbers = [number for number, _ in self.waves]
        return [numbers.count(number) for number in range(len(self.plans))]

    @property
    def budget(self) -> float:
        """New labels alone."""
        if not self.extensions:
            return self.design.budget
        total = round(sum(self.budgets[len(self.earlier_pilot) :]), 9)
        return int(total) if total.is_integer() else total

    @property
    def goal(self) -> float | None:
        return (self.extensions[-1] if self.extensions else self.design).stop_at_width

    def is_over(self, waves: int) -> bool:
        """Whether no wave follows the `waves` that are drawn."""
        return self.stopped or waves >= len(self.waves)

    def as_design(self) -> Design:
        """With every wave that stands. The c_k of added waves follow their budgets."""
        design, budgets = self.design, self.budgets
        if not (self.extensions or self.earlier_pilot):
            return design
        weights = None
        if design.wave_weights is not None:
            own = range(len(self.earlier_pilot), self.kept[0])
            given = dict(zip(own, design.shares, strict=False))
            weights = [given.get(k, n / design.budget) for k, n in enumerate(budgets)]
        waves: dict[str, Any] = {"budget": None, "waves": None, "wave_budgets": budgets}
        pilot = min(design.pilot, 0.5)  # it is idle here, but 1 is refused with several waves
        return replace(design, **waves, pilot=pilot, wave_weights=weights, stop_at_width=self.goal)

    def next_budget(self, drawn: list[int]) -> float:
        """Of the wave after those that drew so many. Each plan absorbs its own overspend."""
        number = self.waves[len(drawn)][0]
        own = self.plans[number][: self.kept[number]]
        return wave_budget(Design(wave_budgets=own), drawn[sum(self.kept[:number]) :])
