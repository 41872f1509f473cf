"""How far a study has come."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import NotRequired, TypedDict

import pandas as pd

from ..errors import counted
from ..storage import LedgerStatus
from .interrater import agreement_sentences
from .schedule import Schedule, Width
from .settings import Settings


class WaveCounts(TypedDict):
    """One wave of a study.

    Attributes:
        wave: Its number, from 1.
        planned: Its budget in the design, which is a cost if the design has costs.
        expected: The sum of its probabilities, which is less than planned after an overspend.
        drawn: The number that it drew.
        labelled: Its rows that have a label.
        unmeasurable: Its rows that were declared unmeasurable.
        pending: Its rows that await a label.
        rule: The rule that set its probabilities.
        cost: What its units cost, if the design has costs.
    """

    wave: int
    planned: float
    expected: float
    drawn: int
    labelled: int
    unmeasurable: int
    pending: int
    rule: str
    cost: NotRequired[float]


@dataclass(frozen=True, repr=False)
class StudyStatus:
    """How far a study has come. Print it for a summary.

    With clusters, `units`, `budget`, `known`, `labels_needed` and a wave's `planned`, `expected`
    and `drawn` count clusters. `labelled`, `unmeasurable` and `pending` always count rows.

    Attributes:
        model: The model, as text.
        units: The number of rows, or of clusters, in the data.
        clustered: Whether whole clusters are drawn.
        budget: The number of new labels that are planned, or their cost, with `extensions`.
        planned_waves: The number of waves, including those of `extensions`.
        completed_waves: The number of waves in which no row awaits a label.
        done: Whether nothing is left to draw or to label.
        labelled: The number of rows with a label, including the `known` ones.
        unmeasurable: The number of rows that were declared unmeasurable.
        pending: The number of rows that are drawn and await a label.
        corrections: The number of times that a label was changed.
        waves: The counts of each wave so far.
        warnings: What went wrong in drawing a wave, such as a failed fit that made it uniform.
        known: The number of labels from before the study.
        known_as: How those count, "chosen" or "uniform", if there are any.
        extensions: The budget of each extension.
        stop_at_width: The goal for the interval's width, if there is one.
        stopped: Whether the study ended because it reached that goal.
        width: The width of the widest target's 95% interval after the complete waves, if known.
        labels_needed: About how many more labels the goal needs. It is infinite if labelling
            every row would not do.
        question: What those who label are asked, if the study has been told.
        people: The names of its team.
        twice: The share of rows that two of them label.
        agreement: For each gold column with rows that several people labelled: the `column`, the
            numbers of `rows` and `people`, and the estimates of `Study.agreement`.
        disagreements: The number of rows on which people differ, and that nobody has settled.
        cost: The column in whose units the budgets are, if the design has costs.
        spent: What the rows drawn so far cost, if it has.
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
    waves: list[WaveCounts]
    warnings: list[str]
    known: int = 0
    known_as: str | None = None
    extensions: list[float] = field(default_factory=list)
    stop_at_width: float | None = None
    stopped: bool = False
    width: float | None = field(default=None, compare=False)
    labels_needed: float | None = field(default=None, compare=False)
    question: str | None = None
    people: list[str] = field(default_factory=list)
    twice: float = 0.0
    agreement: list[dict[str, object]] = field(default_factory=list)
    disagreements: int = 0
    cost: str | None = None
    spent: float | None = None

    @classmethod
    def of(
        cls, status: LedgerStatus, settings: Settings, width: Width | None = None
    ) -> "StudyStatus":
        """Work it out from a study's record. Users get one from `Study.status`."""
        schedule, needed = Schedule.of(settings.budget_design, status), None
        waves = [
            WaveCounts(
                wave=wave.number,
                planned=wave.planned,
                expected=wave.expected,
                drawn=wave.notes["units"],
                labelled=wave.labelled,
                unmeasurable=wave.unmeasurable,
                pending=wave.pending,
                rule=wave.notes["rule"],
            )
            for wave in status.waves
        ]
        cost, spent = schedule.design.cost, None
        if cost is not None:
            for counts, wave in zip(waves, status.waves, strict=True):
                counts["cost"] = wave.notes["cost"]
            spent = sum(counts["cost"] for counts in waves[len(schedule.earlier_pilot) :])
        if width and schedule.goal:
            drawn = sum(wave["drawn"] for wave in waves[: width.waves])
            needed = width.labels_needed(
                schedule.goal, drawn, settings.units - schedule.chosen_units
            )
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
            waves=waves,
            warnings=[text for wave in status.waves if (text := wave.notes["warning"])],
            known=schedule.known_units,
            known_as=schedule.known_as,
            extensions=[round(sum(each.budgets), 9) for each in schedule.extensions],
            stop_at_width=schedule.goal,
            stopped=schedule.stopped,
            width=width.widest if width else None,
            labels_needed=needed,
            cost=cost,
            spent=spent,
        )

    def table(self) -> pd.DataFrame:
        """`waves` as a table, with one row for each wave."""
        columns = [name for name in WaveCounts.__annotations__ if name != "cost" or self.cost]
        return pd.DataFrame(self.waves, columns=columns).set_index("wave")

    def to_dict(self) -> dict[str, object]:
        """The attributes as plain values, as `mwptd status --json` prints them."""
        return asdict(self)

    def __repr__(self) -> str:
        unit = "clusters" if self.clustered else "rows"
        budget = f"{self.budget:,.0f} out of {self.units:,} {unit}"
        if self.cost is not None:
            budget = (
                f"{self.budget:,.6g} in {self.cost} for {self.units:,} {unit}; those drawn so far "
                f"cost {self.spent:,.6g}"
            )
        lines = [
            f"Study of {self.model}: a budget of {budget}",
            f"{self.completed_waves} of {self.planned_waves} waves complete. Rows: "
            f"{self.labelled:,} labelled, {self.pending:,} pending, {self.unmeasurable:,} "
            f"unmeasurable. Corrections: {self.corrections:,}.",
            *self._additions(unit),
            *self._teamwork(),
            *self.width_summary(),
        ]
        if self.waves:
            table = self.table().reset_index()
            lines += ["", table.to_string(index=False, float_format="{:.1f}".format)]
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])

    def _additions(self, unit: str) -> Iterator[str]:
        """The summary's sentences on known labels and on extensions."""
        if self.known:
            role = "serve as wave 1" if self.known_as == "uniform" else "stand for themselves only"
            yield f"{self.known:,} {unit} were known before. They cost no budget, and {role}."
        if self.extensions:
            amounts = (f"{n:,.6g}" if self.cost else f"{n:,.0f}" for n in self.extensions)
            measure = f"in {self.cost}" if self.cost else unit
            yield f"Extended by {', then '.join(amounts)} {measure}."

    def _teamwork(self) -> Iterator[str]:
        """The summary's sentences on the question, the team and its agreement."""
        if self.question:
            yield f"Question: {self.question}"
        if self.people:
            shared = f"; {100 * self.twice:g}% of rows go to two people" if self.twice else ""
            yield f"Team: {', '.join(self.people)}{shared}."
        yield from self.agreement_summary()
        if self.disagreements:
            yield f"Still to settle: {counted(self.disagreements, 'disagreement')}."

    def agreement_summary(self) -> list[str]:
        """The summary's sentences on how well people agree, where rows were labelled twice."""
        return list(agreement_sentences(self.agreement))

    def width_summary(self) -> list[str]:
        """The summary's sentences on the interval's width and on its goal, where there are any."""
        return list(self._precision("clusters" if self.clustered else "rows"))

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
            yield f"That is within the goal of {goal:g}, but the fit warns that it is unreliable."
