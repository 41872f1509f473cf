"""How far a study has come."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

import pandas as pd

from ..storage import LedgerStatus
from .scheduling.schedule import Schedule
from .scheduling.width import Width
from .settings import Settings

_COLUMNS = ["wave", "planned", "expected", "drawn", "labelled", "unmeasurable", "pending", "rule"]


@dataclass(frozen=True, repr=False)
class StudyStatus:
    """Counts for the study and for each wave so far.

    With clusters, `units`, `budget`, `known`, `labels_needed` and a wave's `planned`, `expected`
    and `drawn` count clusters. `labelled`, `unmeasurable` and `pending` always count rows.

    Attributes:
        budget: new labels, with those of `extensions`.
        known: the labels from before the study. `labelled` includes them.
        stopped: whether the study ended because its interval reached `stop_at_width`.
        width: of the widest target's 95% interval after the complete waves, if it is known.
        labels_needed: about how many more `stop_at_width` needs; infinite if all would not do.
    """

    model: str
    units: int
    clustered: bool
    budget: float
    planned_waves: int
    completed_waves: int
    done: bool
    labelled: int
    unmeasurable: int
    pending: int
    corrections: int
    waves: list[dict[str, Any]]
    warnings: list[str]
    known: int = 0
    known_as: str | None = None
    extensions: list[float] = field(default_factory=list)
    stop_at_width: float | None = None
    stopped: bool = False
    width: float | None = field(default=None, compare=False)
    labels_needed: float | None = field(default=None, compare=False)

    @classmethod
    def of(
        cls, status: LedgerStatus, settings: Settings, width: Width | None = None
    ) -> "StudyStatus":
        schedule, needed = Schedule.of(settings.schedule, status), None
        waves = [
            {"wave": wave.number, **vars(wave), **wave.notes, "drawn": wave.notes["units"]}
            for wave in status.waves
        ]
        if width and schedule.goal:
            drawn = sum(wave["drawn"] for wave in waves[: width.waves])
            chosen = schedule.known_units if schedule.known_as == "chosen" else 0
            needed = width.labels_needed(schedule.goal, drawn, settings.units - chosen)
        return cls(
            model=settings.model_name,
            units=settings.units,
            clustered=settings.cluster is not None,
            budget=schedule.budget,
            planned_waves=len(schedule.waves),
            completed_waves=status.complete,
            done=schedule.is_over(status.complete),
            labelled=status.labelled,
            unmeasurable=status.unmeasurable,
            pending=status.pending,
            corrections=status.corrections,
            waves=[{name: wave[name] for name in _COLUMNS} for wave in waves],
            warnings=[wave["warning"] for wave in waves if wave["warning"]],
            known=schedule.known_units,
            known_as=schedule.known_as,
            extensions=[round(sum(each.budgets), 9) for each in schedule.extensions],
            stop_at_width=schedule.goal,
            stopped=schedule.stopped,
            width=width.widest if width else None,
            labels_needed=needed,
        )

    def table(self) -> pd.DataFrame:
        """One row a wave."""
        return pd.DataFrame(self.waves, columns=_COLUMNS).set_index("wave")

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __repr__(self) -> str:
        unit = "clusters" if self.clustered else "rows"
        lines = [
            f"Study of {self.model}: a budget of {self.budget:,.0f} out of {self.units:,} {unit}",
            f"{self.completed_waves} of {self.planned_waves} waves complete. Rows: "
            f"{self.labelled:,} labelled, {self.pending:,} pending, {self.unmeasurable:,} "
            f"unmeasurable. Corrections: {self.corrections:,}.",
            *self._additions(unit),
            *self._precision(unit),
        ]
        if self.waves:
            table = self.table().reset_index()
            lines += ["", table.to_string(index=False, float_format="{:.1f}".format)]
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])

    def _additions(self, unit: str) -> Iterator[str]:
        if self.known:
            role = "serve as wave 1" if self.known_as == "uniform" else "stand for themselves only"
            yield f"{self.known:,} {unit} were known before. They cost no budget, and {role}."
        if self.extensions:
            yield f"Extended by {', then '.join(f'{n:,.0f}' for n in self.extensions)} {unit}."

    def _precision(self, unit: str) -> Iterator[str]:
        goal, needed = self.stop_at_width, self.labels_needed
        if self.width is not None:
            yield f"The 95% interval's width is {self.width:.3g} after wave {self.completed_waves}."
        if goal is None:
            return
        if self.stopped:
            yield f"The study stopped, as it reached its goal of a width of {goal:g}."
        elif needed is None:
            yield f"The goal is a width of {goal:g}."
        elif math.isinf(needed):
            yield f"The goal of {goal:g} seems out of reach, even with all {unit} labelled."
        elif needed:
            yield f"The goal of {goal:g} needs about {needed:,} more labelled {unit}."
        else:
            yield f"That is within the goal of {goal:g}, but rests on too few labels to stop."
