"""How wide the targets' intervals are, and how many more labels would narrow them to a goal."""

import math
from dataclasses import dataclass

from ...design import reaches_goal
from ...storage import LedgerStatus, StudyFileError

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
        """The one in the record, if it still holds."""
        try:
            width = cls(**status.amendments[WIDTH]) if WIDTH in status.amendments else None
        except TypeError as error:
            raise StudyFileError("The study is damaged: its width cannot be read.") from error
        return width if width and width.is_of(status) else None

    def is_of(self, status: LedgerStatus) -> bool:
        return (self.waves, self.checksum) == (status.complete, status.checksum)

    @property
    def widest(self) -> float | None:
        return max(self.widths, default=None)

    def reaches(self, goal: float) -> bool:
        return bool(self.widths and reaches_goal(self.widths, not self.reliable, goal))

    def labels_needed(self, goal: float, labels: int, units: int) -> float | None:
        """How many more, if they are as useful as those so far. Infinite if all would not do."""
        if not self.widths or not math.isfinite(max(self.widths)):
            return None
        most = 0.0
        for width, floor in zip(self.widths, self.floors, strict=True):
            if width > goal:
                # Above its floor, the variance is in proportion to 1 / labels - 1 / units.
                room = (goal / width) ** 2 - floor
                if room <= 0:
                    return math.inf
                total = 1 / (1 / units + (1 / labels - 1 / units) * room / (1 - floor))
                most = max(most, total - labels)
        return math.ceil(most)
