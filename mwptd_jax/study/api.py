"""`Study`: draw a wave, label it, draw the next, and fit."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..checks import whole_number
from ..design import Design
from ..engine.waves import draw_wave
from ..errors import InputError, listed, warn
from ..models import BaseModel
from ..storage import Ledger, Snapshot, Wave
from ..storage.ledger import FilePath
from ..survey import Survey
from .fits import StudyFits
from .gold_columns import Levels
from .intake import as_frame, indexed_by_id
from .scheduling.schedule import Schedule
from .setup.opening import recover_design, recover_model
from .setup.starting import start_ledger
from .weights.weighting import stage_after, unit_of_row, with_gold


class Study(StudyFits):
    """A labelling study in waves, which can last weeks and outlive any process.

    Args:
        model: what to estimate.
        data: every row's cheap columns. Gold columns, if there are any, are dropped: labels
            enter through `record` alone.
        proxies: each gold column's proxy, or a list of them.
        design: how to spend the budget.
        seed: fixes the draws.
        expensive: the gold columns, when there are no proxies.
        id: the column of unit ids. By default the data's index.
        cluster: a column whose equal values are drawn together. Budgets then count clusters.
        levels: the only values that a gold column may take, such as `{"ok": [0, 1]}`; text
            levels keep their order. `"any"` allows any number although the proxy is 0 or 1.
        verbatim: `data` as its file wrote it, from `files.read_verbatim`, for `sheet` to show.
        path: a file to keep the study in. If it holds this very study, that is resumed.
        known: labels from before the study, as `record` takes them. They are never drawn, and
            are outside the budget.
        known_as: "chosen" rows stand for themselves only, however they were picked. A "uniform"
            random sample of the data is the pilot, and the design's waves follow it.
        survey, population: how the rows came about, and what they stand for, as in `fit`.
    """

    def __init__(
        self,
        model: BaseModel,
        data: Any,
        proxies: Mapping[str, str | Sequence[str]] | None = None,
        *,
        design: Design,
        seed: int = 0,
        expensive: Sequence[str] | None = None,
        id: str | None = None,
        cluster: str | None = None,
        levels: Levels | None = None,
        verbatim: pd.DataFrame | None = None,
        path: FilePath | None = None,
        known: Any = None,
        known_as: str = "chosen",
        survey: Survey | None = None,
        population: str | None = None,
    ) -> None:
        ledger, unstored = start_ledger(
            model,
            indexed_by_id(as_frame(data, path), id),
            proxies,
            design=design,
            seed=seed,
            expensive=expensive,
            levels=levels,
            cluster=cluster,
            verbatim=verbatim,
            path=path,
            known=known,
            known_as=known_as,
            survey=survey,
            population=population,
        )
        super().__init__(ledger)
        self.model, self.design, self._unstored = model, design, unstored
        self._look()

    @classmethod
    def load(
        cls, path: FilePath, model: BaseModel | None = None, design: Design | None = None
    ) -> "Study":
        """Continue the study in a file. Opening it runs no code.

        A custom `model`, and a `design` with a Python rule or target, must be passed again, and
        are checked against what the study began with.
        """
        return cls._of(Ledger.open(path), model, design)

    @classmethod
    def _of(
        cls, ledger: Ledger, model: BaseModel | None = None, design: Design | None = None
    ) -> "Study":
        study = cls.__new__(cls)
        StudyFits.__init__(study, ledger)
        snapshot = study._snapshot()
        study.model = recover_model(model, study.settings, snapshot, study.ledger.gold)
        study.design = recover_design(design, study.settings, study.model)
        return study

    def next_wave(self) -> pd.DataFrame:
        """The cheap columns of the rows to label, indexed by unit id.

        While rows are pending it returns those, and draws nothing. A wave that draws no row is
        passed over, so the result is empty only when the study is done.
        """
        while True:
            snapshot = self._snapshot()
            self._look()
            if self.ledger.status().revision != snapshot.revision:
                continue
            if len(snapshot.pending) or self._schedule(snapshot).is_over(len(snapshot.waves)):
                return self.pending()
            wave = self._draw(snapshot)
            if self.ledger.add_wave(wave, revision=snapshot.revision) and wave.notes["warning"]:
                warn(wave.notes["warning"])

    def run(
        self,
        labeller: Callable[[pd.DataFrame], Any],
        *,
        batch_size: int | None = None,
        trust_ids: bool = False,
    ) -> "Study":
        """Record `labeller(rows)` until the study is done, and return the study.

        With `batch_size` the labeller gets that many rows at a time, so a failure loses one batch
        at most. After a failure, call `run` again.
        """
        size = None if batch_size is None else whole_number(batch_size, "batch_size", 1)
        while len(rows := self.next_wave()):
            step = size or len(rows)
            for start in range(0, len(rows), step):
                labels = labeller(rows.iloc[start : start + step].copy())
                if labels is not None:
                    self.record(labels, trust_ids=trust_ids)
            if len(self.ledger.pending()) == len(rows):
                raise InputError(
                    f"The labeller gave no label for units {listed(map(repr, rows.index))}. All "
                    "other labels are kept. Label these, or declare them unmeasurable, and run "
                    "again."
                )
        return self

    def _draw(self, snapshot: Snapshot) -> Wave:
        earlier, schedule = len(snapshot.waves), Schedule.of(self.design, snapshot)
        stage = stage_after(snapshot, self.settings, earlier)
        data = with_gold(snapshot, self.settings, stage.usable)
        wave = draw_wave(
            self.model,
            data,
            self.settings.roles,
            schedule.as_design(),
            stage.probabilities,
            stage.wave,
            seed=self.seed,
            budget=schedule.next_budget([each.notes["units"] for each in snapshot.waves]),
            cluster=self.cluster,
            chosen=stage.chosen,
        )
        drawn = np.flatnonzero(wave.drawn)
        units = len(np.unique(unit_of_row(snapshot, self.settings)[drawn]))
        notes = {"units": units, "rule": wave.rule, "warning": wave.warning}
        planned = schedule.budgets[earlier]
        return Wave(earlier + 1, wave.probabilities, drawn, planned, wave.expected, notes)
