"""The part of a study that needs no model: labels in, progress and the record out."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import fields, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from ..arguments import FilePath
from ..checks import whole_number
from ..errors import InputError, unknown_name, warn
from ..files.ids import UnitId
from ..files.returned import ReturnedSheet
from ..storage import Event, Gold, Ledger, Receipt, Snapshot
from .checking.agreement import SheetReceipt
from .checking.answers import Value
from .checking.expectations import Proxy
from .checking.recording import Batch, check_alignment, store_reviewed
from .checking.relevelling import declare_levels
from .gold_columns import Levels, checked_levels
from .intake import Labels, as_labels, unused_name
from .overruled import OverruledAnswers, note_disagreements
from .progress import StudyProgress
from .verbatim import as_written
from .weights.weighting import Stage, known_rows, stage_after, weights_at, with_gold
from .wording import keep_words


class StudyLabels(StudyProgress):
    """The part of a study that needs no model. Every change is stored whole, or refused whole."""

    def __init__(self, ledger: Ledger) -> None:
        super().__init__(ledger)
        self._cached: Snapshot | None = None
        self._unstored: dict[str, pd.Series] = {}

    @staticmethod
    def open(path: FilePath) -> "StudyLabels":
        """Open a study file without its model, to record labels or see its progress.

        The result cannot draw a wave or fit. `Study.load` gives a study that can.
        """
        return StudyLabels(Ledger.open(path))

    @property
    def id_column(self) -> str:
        """The name of the ids in sheets and in the export."""
        return self.ledger.id_name or self._own_column("id")

    @property
    def weight_column(self) -> str:
        """The name of the weights: "weight", or "study_weight" if the data have that one."""
        return self._own_column("weight")

    def pending(self) -> pd.DataFrame:
        """The cheap columns of the rows that are drawn and await a label. This draws nothing."""
        snapshot = self._snapshot()
        rows = snapshot.table.iloc[snapshot.pending].copy()
        for name, column in self._unstored.items():
            rows[name] = column.array[snapshot.pending]
        return rows

    def proxy_of(self, gold: str) -> pd.Series | None:
        """The values of the proxy of the column named `gold`: the first of several, or None."""
        return self._table().get(self.settings.roles.proxies.get(gold))

    def sheet(self) -> pd.DataFrame:
        """The pending rows as they are shown to those who label.

        Cells are as the data file wrote them, and hidden columns are left out. `write_sheets` puts
        these rows in a file.
        """
        snapshot = self._snapshot()
        return as_written(self.ledger, snapshot.table.drop(columns=self.hidden), snapshot.pending)

    @property
    def hidden(self) -> list[str]:
        """The columns that sheets leave out, as set by `hide`."""
        return self.ledger.amended("hidden", [])

    def hide(self, columns: Iterable[str] = (), *, show: Iterable[str] = ()) -> None:
        """Leave columns out of every later sheet, so that those who label cannot see them.

        Args:
            columns: The names of cheap columns to hide, such as the proxies.
            show: The names of hidden columns to put back.
        """
        columns = [columns] if isinstance(columns, str) else list(columns)
        show = [show] if isinstance(show, str) else list(show)
        for name in (*columns, *show):
            if name not in self.ledger.column_names:
                raise unknown_name("column", name, self.ledger.column_names)
        with self.ledger.atomically():
            hidden = {*self.hidden, *columns} - {*show}
            if hidden != set(self.hidden):
                self.ledger.amend("hidden", sorted(hidden))

    def record(self, labels: Labels, *, trust_ids: bool = False) -> Receipt:
        """Add labels for some or all of the pending rows.

        Blank rows and labels that the study already has are skipped. An id that was not drawn, an
        impossible value or a conflict with a recorded label refuses the whole batch. A value that
        is possible but surprising is recorded with a warning.

        Args:
            labels: A table of the gold columns, indexed by id or with the id column. A pandas
                Series will do for one gold column.
            trust_ids: Skip the check that any cheap columns in `labels` are those of their ids,
                which catches a column that was sorted apart from the rest.

        Returns:
            What was stored, and how many rows are still pending.
        """
        receipt = self._store(self._batch(labels), self.ledger.record, trust_ids, replaces=False)
        self._check_width()
        return receipt

    def correct(
        self, labels: Labels, reason: str, *, add_new: bool = False, trust_ids: bool = False
    ) -> Receipt:
        """Change recorded labels, with the checks of `record`.

        Later fits use the new labels. Waves that are already drawn keep their probabilities.

        Args:
            labels: The right labels, as `record` takes them.
            reason: Why they changed. The history keeps it beside the old labels.
            add_new: Also record rows that have no label yet. By default these refuse the batch.
            trust_ids: As in `record`.
        """
        store = partial(self.ledger.correct, reason=reason, add_new=add_new)
        receipt = self._store(self._batch(labels), store, trust_ids, replaces=True)
        self._check_width()
        return receipt

    def declare_levels(self, levels: Levels) -> None:
        """Say which values gold columns may take from now on.

        Args:
            levels: For each column, a list that includes every label so far, as in
                `{"win": [0, 0.5, 1]}`. `"any"` allows any number although the proxy is 0 or 1.
        """
        levels = checked_levels(levels, self.settings.roles)
        with self.ledger.atomically():
            declare_levels(self.ledger, self.settings, levels, self._rehearse)
            self._keep_words(levels)

    def declare_unmeasurable(
        self, units: UnitId | Iterable[UnitId], reason: str, *, withdraw: bool = False
    ) -> Receipt:
        """Give up on drawn rows that cannot be labelled, so that the study can go on.

        Fits pass their weight to similar rows, and give worst-case bounds for a bounded outcome. A
        label that turns up later can still be recorded.

        Args:
            units: The ids of the rows, or one id.
            reason: Why they cannot be labelled. The history and the notes of a fit give it.
            withdraw: Also take back labels that these rows have. By default such rows are refused.
        """
        units = units if isinstance(units, Iterable) and not isinstance(units, str) else [units]
        receipt = self.ledger.declare_unmeasurable(units, reason, withdraw=withdraw)
        self._check_width()
        return receipt

    def history(self) -> pd.DataFrame:
        """A table of every wave, label, correction, declaration and amendment, oldest first.

        Its columns are the `time` in UTC, the `action`, the id of the `unit`, the `old` and `new`
        values, and the `reason`.
        """
        events = [vars(event) for event in self.ledger.history()]
        columns = [field.name for field in fields(Event)]
        return pd.DataFrame(events, columns=columns, dtype=object).set_index("revision")

    def labelled_data(self, waves: int | None = None) -> pd.DataFrame:
        """The table that a fit uses: every row's cheap columns, gold columns and weight.

        Rows without a label have weight 0. The weights are in the column named `weight_column`.

        Args:
            waves: Use the labels of the first so many waves. By default, of all the complete ones.
        """
        snapshot, stage = self._stage(waves)
        frame = with_gold(snapshot, self.settings, stage.usable).copy()
        frame[self.weight_column] = weights_at(stage, snapshot, self.settings).values
        return frame

    def export(self) -> pd.DataFrame:
        """The whole record, by id: cheap and gold columns, `wave`, `p1` to `pK`, and `weight`.

        `wave` is the wave that drew the row, or 0 if none did, and `pk` is its probability in wave
        k. Labels of a wave under way have weight 0. Further columns mark any rows that were `known`
        before the study, and say why any is `unmeasurable`. `files.export_table` writes this for R
        or Stata.
        """
        snapshot, stage = self._stage(None)
        frame = with_gold(snapshot, self.settings, None).rename_axis(self.id_column)
        frame[self._own_column("wave")] = snapshot.wave_of_row
        for wave in snapshot.waves:
            frame[self._own_column(f"p{wave.number}")] = wave.probabilities.copy()
        frame[self.weight_column] = weights_at(stage, snapshot, self.settings).values
        if len(known := known_rows(snapshot)):
            frame[self._own_column("known")] = np.isin(np.arange(len(frame)), known)
        if snapshot.unmeasurable:
            reasons = pd.Series(snapshot.unmeasurable).reindex(range(len(frame)))
            frame[self._own_column("unmeasurable")] = reasons.array
        return frame.copy()

    def save(self, path: FilePath) -> None:
        """Move the study to a file, where every later change is stored at once.

        A file already there is replaced only if it is an earlier state of this study.
        """
        self.ledger = self.ledger.save(path)

    def _keep_words(self, levels: Levels) -> None:
        """Have sheets offer these levels as they are written, where 1 and 0 are stored for them."""
        for gold in self.ledger.current_gold():
            if gold.name in levels:
                keep_words(self.ledger, gold, self.proxy_of(gold.name), levels[gold.name])

    def _snapshot(self) -> Snapshot:
        # Another process may have changed the file.
        if self._cached is not None and self._cached.revision == self.ledger.status().revision:
            return self._cached
        snapshot = self.ledger.snapshot(self._cached)
        # A change that is undone passes its revision on to the next, so only the table would hold.
        self._cached = replace(snapshot, revision=-1) if self.ledger.in_transaction else snapshot
        return snapshot

    def _own_column(self, name: str) -> str:
        taken = [*self.ledger.column_names, *self.settings.expensive, *self._unstored]
        return unused_name(name, [*taken, self.ledger.id_name or ""])

    def _stage(self, waves: int | None) -> tuple[Snapshot, Stage]:
        snapshot = self._snapshot()
        complete = len(snapshot.waves) - bool(len(snapshot.pending))
        waves = complete if waves is None else whole_number(waves, "waves", 1)
        if waves > complete:
            raise InputError(f"Wave {waves} is not complete; {complete} waves are.")
        return snapshot, stage_after(snapshot, self.settings, waves)

    def _table(self) -> pd.DataFrame:
        return (self._cached or self._snapshot()).table  # it never changes

    @cached_property
    def _proxies(self) -> dict[str, Proxy]:
        return {name: Proxy(self.proxy_of(name)) for name in self.settings.expensive}

    def _batch(self, labels: Labels) -> Batch:
        if isinstance(labels, ReturnedSheet):
            return Batch(labels.cells, labels)
        return Batch(as_labels(labels, self.settings.expensive, self.id_column))

    def _store(
        self, batch: Batch, store: Callable[[pd.DataFrame], Receipt], trust: bool, *, replaces: bool
    ) -> Receipt:
        if not trust:
            table = self._table().drop(columns=list(self._unstored), errors="ignore")
            check_alignment(batch, self.ledger, table)
        reviewed = partial(
            store_reviewed,
            batch,
            self.ledger,
            self.settings,
            self._proxies,
            self._rehearse,
            replaces=replaces,
        )
        if batch.sheet is None:
            return reviewed(store)
        guarded = OverruledAnswers(self.ledger, batch.sheet, store, replaces=replaces)
        with self.ledger.atomically() if batch.sheet.has_several_sources else nullcontext():
            receipt = reviewed(guarded)
            if isinstance(receipt, SheetReceipt):
                note_disagreements(self.ledger, receipt.disagreements)
        if guarded.passed_over:
            warn(guarded.warning())
        return receipt

    def _rehearse(self, gold: Gold, values: Sequence[Value]) -> None:
        from .setup.opening import (
            rehearse_labels,  # JAX, which only a change of kind or levels needs
        )

        rehearse_labels(self.settings, self._table(), self.ledger.current_gold(), gold, values)
