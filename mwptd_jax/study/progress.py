"""Where a study stands, and the two decisions that change its course: to stop and to extend."""

from dataclasses import asdict, replace
from pathlib import Path

import pandas as pd

from ..checks import between, whole_number
from ..design import Design
from ..errors import InputError
from ..storage import Ledger, LedgerStatus, Snapshot
from .scheduling.schedule import EXTENSION, STOPPED, Extension, Schedule
from .scheduling.width import WIDTH, Width
from .settings import Settings
from .status import StudyStatus


class StudyProgress:
    """The base of `StudyLabels`."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self.settings = Settings.of(ledger)

    @property
    def path(self) -> Path | None:
        """The file that the study lives in, or None if it is only in memory."""
        return self.ledger.path

    @property
    def done(self) -> bool:
        """Whether the study has stopped at its width, or every wave is drawn and settled."""
        return self._counts().done

    @property
    def waves(self) -> pd.DataFrame:
        """Each wave's planned, expected and drawn counts, and what became of its rows."""
        return self._counts().table()

    def status(self) -> StudyStatus:
        """The counts so far, the interval's width, and the labels that a goal still needs."""
        status = self.ledger.status()
        return StudyStatus.of(status, self.settings, self._width(status))

    def extend(
        self, budget: float, waves: int = 1, *, stop_at_width: float | None = None
    ) -> StudyStatus:
        """Add `budget` more labels in `waves` equal waves, after those that are planned.

        A study that stopped at its width goes on with these waves alone, and without that goal.
        `stop_at_width` sets a new one. Each call adds to the study, and shows in its history. If
        you extend because of what the estimate shows, report `conf_int(sequential=True)`.
        """
        budget, waves = between(budget, "budget", 0, float("inf")), whole_number(waves, "waves", 1)
        exact = self.settings.schedule.exact
        added = Design(budget, waves, 1 / waves, exact=exact, stop_at_width=stop_at_width)
        self._look()
        with self.ledger.atomically():
            status = self.ledger.status()
            schedule = self._schedule(status)
            extension = Extension(
                len(status.waves if schedule.stopped else schedule.waves),
                list(added.budgets),
                added.stop_at_width or (None if schedule.stopped else schedule.goal),
            )
            self._check_room(replace(schedule, extensions=(*schedule.extensions, extension)))
            self.ledger.amend(f"{EXTENSION}{len(schedule.extensions) + 1}", extension._asdict())
            if schedule.stopped:
                self.ledger.amend(STOPPED, None)
        self._look()
        return self._counts()

    def __repr__(self) -> str:
        return repr(self.status())

    def _schedule(self, record: LedgerStatus | Snapshot) -> Schedule:
        return Schedule.of(self.settings.schedule, record)

    def _counts(self) -> StudyStatus:
        """The status, as far as it needs no fit."""
        status = self.ledger.status()
        return StudyStatus.of(status, self.settings, Width.stored(status))

    def _check_room(self, schedule: Schedule) -> None:
        chosen = schedule.known_units if schedule.known_as == "chosen" else 0
        try:
            schedule.as_design().check_fits(self.settings.units - chosen)
        except InputError as error:
            counted = "This counts every wave, and leaves out units that were labelled by choice."
            raise InputError(f"{error} {counted} Nothing was changed.") from None

    def _width(self, status: LedgerStatus) -> Width | None:
        return Width.stored(status)

    def _measure(self, status: LedgerStatus) -> Width | None:
        """The width after the complete waves; None if that needs code that is not at hand."""
        from .api import Study  # JAX, which a study without a goal does without

        try:
            study = Study._of(self.ledger)
        except InputError:
            return None
        return study._measure(status)

    def _look(self) -> None:
        """Between the waves of a study with a goal, record its width, and stop if that will do."""
        while True:
            status = self.ledger.status()
            schedule, stored = self._schedule(status), Width.stored(status)
            if schedule.goal is None or status.pending or not status.waves:
                return
            width = stored or self._measure(status)
            stops = width is not None and width.reaches(schedule.goal) and not schedule.stopped
            if width is None or (stored and not stops):
                return
            with self.ledger.atomically():
                if self.ledger.status().revision != status.revision:
                    continue  # another process changed the study during the fit
                if not stored:
                    self.ledger.amend(WIDTH, asdict(width))
                if stops:
                    self.ledger.amend(STOPPED, {"after": width.waves, "width": width.widest})
                return
