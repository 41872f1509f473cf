"""The way by which labels enter a study: every check, and then the ledger."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import cached_property, partial

import pandas as pd

from ..errors import warn
from ..files.returned import ReturnedSheet
from ..messages import option
from ..storage import Gold, Receipt
from .checking.agreement import SheetReceipt
from .checking.answers import Value
from .checking.expectations import Proxy
from .checking.recording import Batch, check_alignment, store_reviewed
from .checking.relevelling import declare_levels
from .gold_columns import Levels, checked_levels
from .intake import Labels, as_labels
from .overruled import OverruledAnswers, note_disagreements
from .state import StudyState
from .wording import keep_words


class Recorder:
    """Checks and stores the labels of one study."""

    def __init__(self, state: StudyState) -> None:
        self.state = state

    @cached_property
    def proxies(self) -> dict[str, Proxy]:
        """What each gold column's proxy says of the labels to expect."""
        return {name: Proxy(self.state.proxy_of(name)) for name in self.state.settings.expensive}

    def batch(self, labels: Labels) -> Batch:
        """Labels in any form that `record` takes, as a table by id."""
        if isinstance(labels, ReturnedSheet):
            return Batch(labels.cells, labels)
        return Batch(as_labels(labels, self.state.settings.expensive, self.state.id_column))

    def check_ids(self, batch: Batch, way_out: str | None = None) -> None:
        """Refuse labels whose other columns are not those of their ids."""
        table = self.state.table.drop(columns=list(self.state.unstored), errors="ignore")
        way_out = way_out or f"use {option('trust_ids', True)}"
        check_alignment(batch, self.state.ledger, table, way_out)

    def store(
        self, batch: Batch, write: Callable[[pd.DataFrame], Receipt], *, replaces: bool
    ) -> Receipt:
        """Review the labels, and hand those that pass to `write`, a method of the ledger."""
        ledger, settings = self.state.ledger, self.state.settings
        reviewed = partial(
            store_reviewed, batch, ledger, settings, self.proxies, self._rehearse, replaces=replaces
        )
        if batch.sheet is None:
            return reviewed(write)
        guarded = OverruledAnswers(ledger, batch.sheet, write, replaces=replaces)
        with ledger.atomically() if batch.sheet.has_several_sources else nullcontext():
            receipt = reviewed(guarded)
            if isinstance(receipt, SheetReceipt):
                note_disagreements(ledger, receipt.disagreements)
        if guarded.passed_over:
            warn(guarded.warning())
        return receipt

    def declare_levels(self, levels: Levels) -> None:
        """Sheets then offer the levels as they are written, also where 1 and 0 are stored."""
        ledger, settings = self.state.ledger, self.state.settings
        levels = checked_levels(levels, settings.roles)
        with ledger.atomically():
            declare_levels(ledger, settings, levels, self._rehearse)
            for gold in ledger.current_gold():
                if gold.name in levels:
                    keep_words(ledger, gold, self.state.proxy_of(gold.name), levels[gold.name])

    def _rehearse(self, gold: Gold, values: Sequence[Value]) -> None:
        from .setup.opening import rehearse_labels  # JAX, which only new kinds of label need

        state = self.state
        rehearse_labels(state.settings, state.table, state.ledger.current_gold(), gold, values)
