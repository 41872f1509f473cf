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
    """The part of a study that counts its waves, stops it at its width, and extends it."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self.settings = Settings.of(ledger)

    @property
    def path(self) -> Path | None:
        """The file that the study lives in, or None if it is only in memory."""
        return self.ledger.path

    @property
    def done(self) -> bool:
        """Whether the study has stopped at its width, or has drawn and labelled every wave."""
        return self._counts().done

    @property
    def waves(self) -> pd.DataFrame:
        """A table with one row for each wave drawn so far, as in `StudyStatus.waves`."""
        return self._counts().table()

    def status(self) -> StudyStatus:
        """How far the study has come: its counts, its width, and what a goal still needs.

        Print the result for a summary. Finding the width takes one fit after each change of the
        labels.
        """
        status = self.ledger.status()
        return StudyStatus.of(status, self.settings, self._width(status))

    def extend(
        self, budget: float, waves: int = 1, *, stop_at_width: float | None = None
    ) -> StudyStatus:
        """Add more labels to a running or finished study, after the waves that are planned.

        Each call adds to the study and shows in its history. If you extend because of where the
        estimate lies, report `conf_int(sequential=True)`. A study that stopped at its width gives
        up its remaining waves and that goal, and goes on with the new waves alone.

        Args:
            budget: The number of further labels.
            waves: The number of equal waves to spend them in.
            stop_at_width: A new goal for the width of the target's 95% interval.

        Returns:
            The status of the extended study.
        """
        budget, waves = between(budget, "budget", 0, float("inf")), whole_number(waves, "waves", 1)
        exact = self.settings.budget_design.exact
        added = Design(budget, waves, 1 / waves, exact=exact, stop_at_width=stop_at_width)
        self._check_width()
        with self.ledger.atomically():
            status = self.ledger.status()
            schedule = self._schedule(status)
            extension = Extension(
                after=len(status.waves if schedule.stopped else schedule.waves),
                budgets=list(added.budgets),
                stop_at_width=added.stop_at_width or (None if schedule.stopped else schedule.goal),
            )
            self._check_room(replace(schedule, extensions=(*schedule.extensions, extension)))
            self.ledger.amend(f"{EXTENSION}{len(schedule.extensions) + 1}", extension._asdict())
            if schedule.stopped:
                self.ledger.amend(STOPPED, None)
        self._check_width()
        return self._counts()

    def __repr__(self) -> str:
        return repr(self.status())

    def _schedule(self, record: LedgerStatus | Snapshot) -> Schedule:
        return Schedule.of(self.settings.budget_design, record)

    def _counts(self) -> StudyStatus:
        """The status, as far as it needs no fit."""
        status = self.ledger.status()
        return StudyStatus.of(status, self.settings, Width.stored(status))

    def _check_room(self, schedule: Schedule) -> None:
        try:
            schedule.as_design().check_fits(self.settings.units - schedule.chosen_units)
        except InputError as error:
            counted = "This counts every wave, and leaves out units that were labelled by choice."
            raise InputError(f"{error} {counted} Nothing was changed.") from None

    def _width(self, status: LedgerStatus) -> Width | None:
        return Width.stored(status)

    def _fit_width(self, status: LedgerStatus) -> Width | None:
        """The width after the complete waves; None if that needs code that is not at hand."""
        from .api import Study  # JAX, which only a study with a goal needs here

        try:
            study = Study._of(self.ledger)
        except InputError:
            return None
        return study._fit_width(status)

    def _check_width(self) -> None:
        """Between the waves of a study with a goal, record its width, and stop if it is reached."""
        while True:
            status = self.ledger.status()
            schedule, stored = self._schedule(status), Width.stored(status)
            if schedule.goal is None or status.pending or not status.waves:
                return
            width = stored or self._fit_width(status)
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
