"""A study's waves as they stand, and the width at which it stops."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ..design import Design, reaches_goal
from ..messages import Code, Message
from ..precision import labels_to_narrow
from ..storage import LedgerStatus, Snapshot, StudyFileError
from ..storage.records import WaveNotes

# --------------------------------------------------------------------------------------------------
# A study's waves as they stand: the design's, after any earlier sample and before extensions.

KNOWN, STOPPED, EXTENSION = "known", "stopped", "extension/"  # the names of amendments
SMALLEST_SHARE = 0.5  # of a wave's plan; its c_k is fixed, so its weights at most double


def size_notes(units: int, cost: float | None) -> WaveNotes:
    """The notes on the size of a wave, or of the known labels."""
    return {"units": units} if cost is None else {"units": units, "cost": cost}


def spending(notes: Mapping[str, Any]) -> float:
    """What the units in a wave's or the known labels' notes take from a budget."""
    spent: float = notes.get("cost", notes["units"])
    return spent


class Extension(NamedTuple):
    """Waves that were added to a study after it began."""

    after: int  # the waves that it follows; any others had been given up at a stop
    budgets: list[float]
    stop_at_width: float | None  # from then on


@dataclass(frozen=True)
class Schedule:
    """The waves as they stand. A plan is the design's own waves, or those of one extension."""

    design: Design  # as the study began
    known_as: str | None = None
    known_units: int = 0
    extensions: tuple[Extension, ...] = ()
    stopped: bool = False  # at its width
    known_spending: float = 0  # what the known units would have taken from the budget

    @classmethod
    def of(cls, design: Design, record: LedgerStatus | Snapshot) -> "Schedule":
        facts = record.amendments
        try:
            known = facts.get(KNOWN, {"as": None, "units": 0})
            added = (Extension(**facts[name]) for name in facts if name.startswith(EXTENSION))
            return cls(
                design,
                known_as=known["as"],
                known_units=known["units"],
                extensions=tuple(added),
                stopped=bool(facts.get(STOPPED)),
                known_spending=spending(known),
            )
        except (TypeError, LookupError) as error:
            raise StudyFileError("The study is damaged: its schedule cannot be read.") from error

    @property
    def chosen_units(self) -> int:
        """The units that were labelled by choice before the study, which no wave can draw."""
        return self.known_units if self.known_as == "chosen" else 0

    @property
    def earlier_pilot(self) -> tuple[float, ...]:
        """The size of the first wave, if it was labelled before the study."""
        return (float(self.known_spending),) if self.known_as == "uniform" else ()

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
        """The number or the cost of new labels, without those from before the study."""
        if not self.extensions:
            return self.design.budget
        total = round(sum(self.budgets[len(self.earlier_pilot) :]), 9)
        return int(total) if total.is_integer() else total

    @property
    def goal(self) -> float | None:
        """The width at which the study stops, if any."""
        return (self.extensions[-1] if self.extensions else self.design).stop_at_width

    def is_over(self, waves: int) -> bool:
        """Whether no wave follows the `waves` that are drawn."""
        return self.stopped or waves >= len(self.waves)

    def as_design(self) -> Design:
        """The design with every wave that stands. The c_k of added waves follow their budgets."""
        design, budgets = self.design, self.budgets
        if not (self.extensions or self.earlier_pilot):
            return design
        weights = None
        if design.wave_weights is not None:
            own = range(len(self.earlier_pilot), self.kept[0])
            given = dict(zip(own, design.shares, strict=False))
            weights = [given.get(k, n / design.budget) for k, n in enumerate(budgets)]
        pilot = min(design.pilot, 0.5)  # it is unused here, but 1 is refused with several waves
        # With None, the design works these two out from the waves' budgets.
        unset: dict[str, Any] = {"budget": None, "waves": None}
        return replace(
            design,
            **unset,
            wave_budgets=budgets,
            pilot=pilot,
            wave_weights=weights,
            stop_at_width=self.goal,
        )

    def next_budget(self, drawn: list[float]) -> float:
        """The budget after waves that spent so much. Each plan absorbs its own overspend."""
        number = self.waves[len(drawn)][0]
        own = self.plans[number][: self.kept[number]]
        return wave_budget(Design(wave_budgets=own), drawn[sum(self.kept[:number]) :])


def wave_budget(design: Design, drawn: Sequence[float]) -> float:
    """The next wave's planned budget, less its share of any overspend so far."""
    earlier, later = design.budgets[: len(drawn)], design.budgets[len(drawn) :]
    overspend = max(sum(drawn) - sum(earlier), 0.0)
    return later[0] * max(1 - overspend / sum(later), SMALLEST_SHARE)


# --------------------------------------------------------------------------------------------------
# How wide the targets' intervals are, and how many more labels would narrow them to a goal.

WIDTH = "width"  # the name of the amendment


@dataclass(frozen=True)
class Width:
    """The 95% intervals after some waves. With no `widths`, the fit failed."""

    waves: int
    checksum: int  # of the labels behind it
    widths: list[float]
    floors: list[float]  # the share of each variance that would remain with every unit labelled
    reliable: bool  # the fit warns of none of them

    @classmethod
    def stored(cls, status: LedgerStatus) -> "Width | None":
        """The width that the ledger holds, if it is of the present labels."""
        try:
            width = cls(**status.amendments[WIDTH]) if WIDTH in status.amendments else None
        except TypeError as error:
            raise StudyFileError("The study is damaged: its width cannot be read.") from error
        return width if width and width.is_of(status) else None

    def is_of(self, status: LedgerStatus) -> bool:
        """Whether it was found from the complete waves and the labels of `status`."""
        return (self.waves, self.checksum) == (status.complete, status.checksum)

    @property
    def widest(self) -> float | None:
        return max(self.widths, default=None)

    def reaches(self, goal: float) -> bool:
        return bool(self.widths and reaches_goal(self.widths, not self.reliable, goal))

    def labels_needed(self, goal: float, labels: int, units: int) -> float | None:
        """How many more labels `goal` needs, if as useful as those so far; possibly infinite."""
        if not self.widths or not math.isfinite(max(self.widths)):
            return None
        wide = [(w, floor) for w, floor in zip(self.widths, self.floors, strict=True) if w > goal]
        most = max(
            (labels_to_narrow((goal / w) ** 2, f, labels, units) for w, f in wide), default=0
        )
        return most if math.isinf(most) else math.ceil(most)


# --------------------------------------------------------------------------------------------------
# What the reader of a study's fit has to know of its stops, extensions and earlier labels.


def schedule_notes(schedule: Schedule, used: int, interim: bool, unit: str) -> Iterator[str]:
    """The notes for a fit to the first `used` waves."""
    if interim:
        yield Message(Code.INTERIM, used=used, waves=len(schedule.waves))
    elif schedule.stopped:
        yield (
            f"The study stopped after wave {used} of {len(schedule.waves)}, as the 95% interval "
            f"had narrowed to its goal, a width of {schedule.goal:g}."
        )
    if used > schedule.kept[0]:
        yield Message(Code.EXTENDED, wave=schedule.kept[0])
    count = f"{schedule.known_units:,} {unit} were labelled before the study"
    if schedule.known_as == "chosen":
        yield f"{count}. They stand for themselves only, so how they were picked brings no bias."
    elif schedule.known_as == "uniform":
        yield f"{count}. They count as wave 1, on the word that they were a uniform random sample."
