"""How far a study has come."""

from dataclasses import asdict, dataclass
from typing import Any

import pandas as pd

from ..storage import Status
from .settings import Settings

_COLUMNS = ["wave", "planned", "expected", "drawn", "labelled", "unmeasurable", "pending", "rule"]


@dataclass(frozen=True, repr=False)
class StudyStatus:
    """Counts for the study and for each wave so far.

    With clusters, `units`, `budget` and a wave's `planned`, `expected` and `drawn` count
    clusters. `labelled`, `unmeasurable` and `pending` always count rows.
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

    @classmethod
    def of(cls, status: Status, settings: Settings) -> "StudyStatus":
        design = settings.schedule
        completed = len(status.waves) - bool(status.pending)
        waves = [
            {"wave": wave.number, **vars(wave), **wave.notes, "drawn": wave.notes["units"]}
            for wave in status.waves
        ]
        return cls(
            model=settings.model_name,
            units=settings.units,
            clustered=settings.cluster is not None,
            budget=design.budget,
            planned_waves=design.waves,
            completed_waves=completed,
            done=completed == design.waves,
            labelled=status.labelled,
            unmeasurable=status.unmeasurable,
            pending=status.pending,
            corrections=status.corrections,
            waves=[{name: wave[name] for name in _COLUMNS} for wave in waves],
            warnings=[wave["warning"] for wave in waves if wave["warning"]],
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
        ]
        if self.waves:
            table = self.table().reset_index()
            lines += ["", table.to_string(index=False, float_format="{:.1f}".format)]
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])
