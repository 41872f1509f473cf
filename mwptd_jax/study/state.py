"""A study as it stands: its ledger, read in the terms that the rest of this package uses."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ..arguments import whole_number
from ..errors import InputError
from ..files.writing import printed
from ..storage import Ledger, LedgerStatus, Snapshot
from .intake import unused_name
from .schedule import Schedule, Width
from .settings import Settings
from .status import StudyStatus
from .weighting import Stage, stage_after

_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,14}")


def as_written(ledger: Ledger, table: pd.DataFrame, positions: np.ndarray) -> pd.DataFrame:
    """These rows of the cheap table. A column whose values print otherwise becomes text."""
    rows = table.iloc[positions].copy()
    for name, spelt in ledger.spellings(positions.tolist()).items():
        if name in rows:
            usual = zip(positions.tolist(), printed(rows[name]), strict=True)
            texts = [spelt.get(position, text) for position, text in usual]
            cells: list[object] = [text or None for text in texts]
            # Whole numbers with gaps are held as floats, and need not go out as text for that.
            if rows[name].dtype.kind == "f" and all(map(_WHOLE.fullmatch, filter(None, texts))):
                cells = [int(text) if text else None for text in texts]
            rows[name] = pd.Series(cells, index=rows.index, dtype=object)
    return rows


class StudyState:
    """Reads a study's ledger, and notices when another process has changed it."""

    def __init__(self, ledger: Ledger, unstored: dict[str, pd.Series] | None = None) -> None:
        """Read `ledger`. `unstored` holds the cheap columns that a file cannot."""
        self.ledger, self.settings, self.unstored = ledger, Settings.of(ledger), unstored or {}
        self._cached: Snapshot | None = None

    def snapshot(self) -> Snapshot:
        """The table, the waves and the labels, as of now."""
        if self._cached is not None and self._cached.revision == self.ledger.status().revision:
            return self._cached
        snapshot = self.ledger.snapshot(self._cached)
        # A change that is undone passes its revision on to the next, so only the table would hold.
        self._cached = replace(snapshot, revision=-1) if self.ledger.in_transaction else snapshot
        return snapshot

    @property
    def table(self) -> pd.DataFrame:
        """The cheap columns, which never change."""
        return (self._cached or self.snapshot()).table

    def proxy_of(self, gold: str) -> pd.Series | None:
        return self.table.get(self.settings.roles.proxies.get(gold))

    def own_column(self, name: str) -> str:
        """A name like this for a column that the study adds, which none of the user's has."""
        taken = [*self.ledger.column_names, *self.settings.expensive, *self.unstored]
        return unused_name(name, [*taken, self.ledger.id_name or ""])

    @property
    def id_column(self) -> str:
        return self.ledger.id_name or self.own_column("id")

    def stage(self, waves: int | None) -> tuple[Snapshot, Stage]:
        """The study after its first `waves`, or after all that are complete."""
        snapshot = self.snapshot()
        complete = len(snapshot.waves) - bool(len(snapshot.pending))
        waves = complete if waves is None else whole_number(waves, "waves", 1)
        if waves > complete:
            raise InputError(f"Wave {waves} is not complete; {complete} waves are.")
        return snapshot, stage_after(snapshot, self.settings, waves)

    def schedule(self, record: LedgerStatus | Snapshot) -> Schedule:
        """The waves' budgets, for which no code of the user's is needed."""
        return Schedule.of(self.settings.budget_design, record)

    def counts(self) -> StudyStatus:
        """The status, as far as it needs no fit."""
        status = self.ledger.status()
        return StudyStatus.of(status, self.settings, Width.stored(status))

    def cost_of(self, rows: np.ndarray | slice) -> float | None:
        """What the rows at these positions cost to label, if the design has costs."""
        name = self.settings.budget_design.cost
        return None if name is None else float(self.table[name].to_numpy(float)[rows].sum())

    def check_room(self, schedule: Schedule) -> None:
        """Refuse a schedule that the study's units cannot fill."""
        cost = self.cost_of(slice(None))
        room = self.settings.units if cost is None else cost
        try:
            chosen = schedule.known_spending if schedule.chosen_units else 0
            schedule.as_design().check_fits(room - chosen)
        except InputError as error:
            counted = "This counts every wave, and leaves out units that were labelled by choice."
            raise InputError(f"{error} {counted} Nothing was changed.") from None
