"""`Study`: draw a wave, label it, draw the next, and fit."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ..arguments import Data, FilePath, Proxies
from ..checks import whole_number
from ..design import Design
from ..engine.waves import draw_wave
from ..errors import InputError, listed, warn
from ..models import BaseModel
from ..storage import Ledger, Snapshot, Wave
from ..survey import Survey
from .figures import StudyFigures
from .gold_columns import Levels
from .intake import Labels, as_frame, indexed_by_id
from .scheduling.schedule import Schedule
from .setup.opening import recover_design, recover_model
from .setup.starting import start_ledger
from .weights.weighting import stage_after, unit_of_row, with_gold


class Study(StudyFigures):
    """A labelling study in waves, which can last weeks and outlive any process.

    Ask for rows with `next_wave`, give their labels to `record`, repeat until the study is `done`,
    and call `fit`. The study keeps the probability with which each row was drawn, and works out the
    weights from them. The model, the data and the design are checked before any row is drawn.

    Args:
        model: What to estimate: a built-in model such as `mw.ols("y ~ x")`, or a `Model`.
        data: The cheap columns of every row. Values in gold columns are never used as labels.
        proxies: Each gold column's proxy, or a list of them, as in `{"z": "z_pred"}`.
        design: The budget, and how to spend it.
        seed: Fixes the draws.
        expensive: The gold columns, when there are no proxies.
        id: The column of ids, all whole numbers or all text. By default it is the data's index.
        cluster: A column whose rows with equal values are drawn together. Budgets then count
            clusters.
        levels: The only values that a gold column may take, such as `{"ok": [0, 1]}`. Text levels
            keep their order. `"any"` allows any number although the proxy is 0 or 1.
        verbatim: `data` as its file wrote it, from `files.read_verbatim`, for sheets to show.
        path: A file in which every change is stored at once. If it already holds this very study,
            that is resumed. Without it, the study is in memory until `save`.
        known: Labels from before the study, as `record` takes them. Their rows are never drawn,
            and cost no budget.
        known_as: "chosen" if the known rows may have been picked in any way, so that they stand
            for themselves only. "uniform" if they were a uniform random sample of `data`; they
            then serve as the first wave, and the design's waves follow it.
        survey: How the rows themselves were sampled, if not independently.
        population: "finite" makes the estimand the fit to these very rows. By default it is the
            fit to the population that they were drawn from.
        overwrite: Replace another study at `path`, if that has drawn no row and has no label.

    Attributes:
        model: The model that the study was begun for.
        design: The design as the study began. `current_design` also has later extensions.
    """

    def __init__(
        self,
        model: BaseModel,
        data: Data,
        proxies: Proxies | None = None,
        *,
        design: Design,
        seed: int = 0,
        expensive: Sequence[str] | None = None,
        id: str | None = None,
        cluster: str | None = None,
        levels: Levels | None = None,
        verbatim: pd.DataFrame | None = None,
        path: FilePath | None = None,
        known: Labels | None = None,
        known_as: str = "chosen",
        survey: Survey | None = None,
        population: str | None = None,
        overwrite: bool = False,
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
            overwrite=overwrite,
        )
        super().__init__(ledger)
        self.model, self.design, self._unstored = model, design, unstored
        self._check_width()

    @classmethod
    def load(
        cls, path: FilePath, model: BaseModel | None = None, design: Design | None = None
    ) -> "Study":
        """Continue the study in a file. Opening it runs no code.

        Python code is never stored, so it has to be passed again. It is checked against what the
        study began with.

        Args:
            path: The study's file.
            model: Needed only if the study has a custom loss.
            design: Needed only if its rule, learner or target is written in Python.
        """
        return cls._of(Ledger.open(path), model, design)

    @classmethod
    def _of(
        cls, ledger: Ledger, model: BaseModel | None = None, design: Design | None = None
    ) -> "Study":
        study = cls.__new__(cls)
        StudyFigures.__init__(study, ledger)
        snapshot = study._snapshot()
        study.model = recover_model(model, study.settings, snapshot, study.ledger.gold)
        study.design = recover_design(design, study.settings, study.model)
        return study

    def next_wave(self) -> pd.DataFrame:
        """Draw the next wave, and return the cheap columns of its rows, indexed by id.

        While rows await a label, it returns those and draws nothing, so it is safe to call again. A
        wave that draws no row is passed over, so the result is empty only when the study is done.
        """
        while True:
            snapshot = self._snapshot()
            self._check_width()
            if self.ledger.status().revision != snapshot.revision:
                continue  # a stop was recorded, or another process changed the study
            if len(snapshot.pending) or self._schedule(snapshot).is_over(len(snapshot.waves)):
                return self.pending()
            wave = self._draw(snapshot)
            if self.ledger.add_wave(wave, revision=snapshot.revision) and wave.notes["warning"]:
                warn(wave.notes["warning"])

    def run(
        self,
        labeller: Callable[[pd.DataFrame], Labels | None],
        *,
        batch_size: int | None = None,
        trust_ids: bool = False,
    ) -> "Study":
        """Label wave after wave with a function until the study is done, and return the study.

        If the function fails, the labels so far are kept. Call `run` again to go on.

        Args:
            labeller: Takes rows as `next_wave` gives them, and returns labels as `record` takes
                them.
            batch_size: The most rows that the labeller gets at a time, and so the most that a
                failure can lose. By default it gets a whole wave.
            trust_ids: As in `record`.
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
        return Wave(
            number=earlier + 1,
            probabilities=wave.probabilities,
            drawn=drawn,
            planned=schedule.budgets[earlier],
            expected=wave.expected,
            notes={"units": units, "rule": wave.rule, "warning": wave.warning},
        )
