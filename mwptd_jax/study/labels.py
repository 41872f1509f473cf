"""The part of a study that needs no model: labels in, progress and the record out."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ..checks import whole_number
from ..errors import InputError, unknown_name
from ..files.returned import ReturnedSheet
from ..storage import Event, Gold, Ledger, Receipt, Snapshot
from ..storage.ledger import FilePath
from .checking.answers import Value
from .checking.expectations import Proxy
from .checking.recording import Batch, check_alignment, store_reviewed
from .checking.relevelling import declare_levels
from .gold_columns import Levels, checked_levels
from .intake import as_labels, unused_name
from .progress import StudyProgress
from .verbatim import as_written
from .weights.weighting import Stage, known_rows, stage_after, weights_at, with_gold


class StudyLabels(StudyProgress):
    """A study's labels and progress. Every change is stored whole, or refused whole."""

    def __init__(self, ledger: Ledger) -> None:
        super().__init__(ledger)
        self._cached: Snapshot | None = None
        self._unstored: dict[str, pd.Series] = {}

    @staticmethod
    def open(path: FilePath) -> "StudyLabels":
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
        """A gold column's first proxy, if it has one."""
        return self._table().get(self.settings.roles.proxies.get(gold))

    def sheet(self) -> pd.DataFrame:
        """The pending rows for those who label: as their file wrote them, less hidden columns."""
        snapshot = self._snapshot()
        return as_written(self.ledger, snapshot.table.drop(columns=self.hidden), snapshot.pending)

    @property
    def hidden(self) -> list[str]:
        """The columns that sheets leave out."""
        return self.ledger.amended("hidden", [])

    def hide(self, columns: Iterable[str] = (), *, show: Iterable[str] = ()) -> None:
        """Leave `columns` out of every later sheet, and put those in `show` back."""
        columns, show = ([each] if isinstance(each, str) else [*each] for each in (columns, show))
        for name in (*columns, *show):
            if name not in self.ledger.column_names:
                raise unknown_name("column", name, self.ledger.column_names)
        with self.ledger.atomically():
            hidden = {*self.hidden, *columns} - {*show}
            if hidden != set(self.hidden):
                self.ledger.amend("hidden", sorted(hidden))

    def record(self, labels: Any, *, trust_ids: bool = False) -> Receipt:
        """Add labels for some or all of the pending rows.

        `labels` holds the gold columns, indexed by unit id or with the id column. Blank rows and
        repeats are skipped. An id that was not drawn, an impossible value or a conflicting one
        refuses them all. So do cheap columns that belong to other rows, unless `trust_ids`.
        """
        receipt = self._store(self._batch(labels), self.ledger.record, trust_ids, replaces=False)
        self._look()
        return receipt

    def correct(
        self, labels: Any, reason: str, *, add_new: bool = False, trust_ids: bool = False
    ) -> Receipt:
        """Change labels, with the checks of `record`. The history keeps the old ones and why.

        A row that has no label yet is refused, unless `add_new` records it.
        """
        store = partial(self.ledger.correct, reason=reason, add_new=add_new)
        receipt = self._store(self._batch(labels), store, trust_ids, replaces=True)
        self._look()
        return receipt

    def declare_levels(self, levels: Levels) -> None:
        """Say which values gold columns may take from now on: a list of them, or "any"."""
        levels = checked_levels(levels, self.settings.roles)
        declare_levels(self.ledger, self.settings, levels, self._rehearse)

    def declare_unmeasurable(
        self, units: Iterable[Any], reason: str, *, withdraw: bool = False
    ) -> Receipt:
        """Settle drawn rows that cannot be labelled. `withdraw` also takes their labels back.

        Fits pass their weight to like rows, and give worst-case bounds for a bounded outcome.
        """
        units = [units] if np.isscalar(units) else units
        receipt = self.ledger.declare_unmeasurable(units, reason, withdraw=withdraw)
        self._look()
        return receipt

    def history(self) -> pd.DataFrame:
        """Every wave, label, correction, declaration and amendment, oldest first."""
        events = [vars(event) for event in self.ledger.history()]
        columns = [field.name for field in fields(Event)]
        return pd.DataFrame(events, columns=columns, dtype=object).set_index("revision")

    def labelled_data(self, waves: int | None = None) -> pd.DataFrame:
        """What a fit uses: every row's cheap columns, gold columns and `weight_column`.

        Labels are those of the first `waves` waves; by default, of all the complete ones.
        """
        return self._weighted(waves)[0]

    def export(self) -> pd.DataFrame:
        """The whole record, indexed by id: cheap and gold columns, wave, p1 to pK, and weight.

        `wave` is 0 for a row never drawn. Labels of a wave under way have weight 0. Further
        columns mark any rows that were `known` before the study, and say why any is `unmeasurable`.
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

    def _snapshot(self) -> Snapshot:
        # Another process may have changed the file.
        if self._cached is None or self._cached.revision != self.ledger.status().revision:
            self._cached = self.ledger.snapshot(self._cached)
        return self._cached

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

    def _weighted(self, waves: int | None) -> tuple[pd.DataFrame, int, tuple[str, ...]]:
        """The labelled data, the number of waves in them, and what their weights assume."""
        snapshot, stage = self._stage(waves)
        frame = with_gold(snapshot, self.settings, stage.usable).copy()
        frame[self.weight_column], notes = weights_at(stage, snapshot, self.settings)
        return frame, stage.probabilities.shape[1], notes

    def _table(self) -> pd.DataFrame:
        return (self._cached or self._snapshot()).table  # it never changes

    @cached_property
    def _proxies(self) -> dict[str, Proxy]:
        return {name: Proxy(self.proxy_of(name)) for name in self.settings.expensive}

    def _batch(self, labels: Any) -> Batch:
        if isinstance(labels, ReturnedSheet):
            return Batch(labels.cells, labels)
        return Batch(as_labels(labels, self.settings.expensive, self.id_column))

    def _store(
        self, batch: Batch, store: Callable[[pd.DataFrame], Receipt], trust: bool, *, replaces: bool
    ) -> Receipt:
        if not trust:
            table = self._table().drop(columns=list(self._unstored), errors="ignore")
            check_alignment(batch, self.ledger, table)
        return store_reviewed(
            batch,
            self.ledger,
            self.settings,
            self._proxies,
            self._rehearse,
            store,
            replaces=replaces,
        )

    def _rehearse(self, gold: Gold, values: Sequence[Value]) -> None:
        from .setup.opening import (
            rehearse_labels,  # JAX, which only a change of kind or levels needs
        )

        rehearse_labels(self.settings, self._table(), self.ledger.current_gold(), gold, values)
