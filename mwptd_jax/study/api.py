"""`Study`: draw a wave, label it, draw the next, and fit."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, TypedDict, Unpack

import numpy as np
import pandas as pd

from ..arguments import Data, Estimator, FilePath, Proxies, Tuning, checked_seed, whole_number
from ..design import Design
from ..errors import FitError, InputError, listed, warn
from ..fitting.waves import draw_wave
from ..models import BaseModel
from ..preparation.options import Options
from ..results import FitResult, plots, report
from ..results.findings import Findings
from ..results.gate import Gate
from ..results.report.markup import can_draw
from ..storage import Ledger, LedgerStatus, Snapshot, Wave
from ..survey import Survey
from .findings import Subject, findings_of, review_of
from .fits import Fitter, quietly
from .gold_columns import Levels
from .intake import Labels, as_frame, indexed_by_id
from .labels import StudyLabels
from .schedule import Schedule, Width, size_notes, spending
from .settings import LEARN_FROM
from .starting import start_ledger
from .weighting import stage_after, unit_of_row, with_gold

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class CommonFitOptions(TypedDict, total=False):
    """The options of `mw.fit` that a study's fit takes. The study sets the others."""

    proxies: Proxies | None
    tuning: Tuning
    control: str | None
    auxiliary: Sequence[str]
    small_sample: bool
    seed: int
    interval: str
    learner: object
    survey: Survey | None
    population: str | None
    learn_from: object


class StudyFitOptions(CommonFitOptions, total=False):
    """The options of `Study.fit` that its figures and its report pass on."""

    outcome_range: Sequence[float] | None
    where: str | None


class Study(StudyLabels):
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
        tuning: The default of the study's fits, and so of the width at which it stops. So are
            `control`, `auxiliary`, `learner`, `small_sample` and `interval`. `mw.fit` describes
            them all. None of them changes the probabilities of a wave.
        question: What those who label are asked, as in `ask`.
        learn_from: An earlier study, or a table like this one with labels of its own. They teach
            the automatic rule, its pilot and the control variate, and never enter the estimate. The
            study keeps a copy of those rows, in the columns that it learns from.
        strata: Is refused, as the design draws the labels. Its rule can be `Stratified`.

    Data:
        Columns that the model does not use appear in `next_wave`. The file keeps mixed values,
        lists and dicts as text, and leaves out other objects. If the data have a column `weight`,
        `wave`, `p1` or `id`, the study's own becomes `study_weight` and so on. Without `path`, a
        table of over 128 MB spills into a temporary file. A category with no proxy needs `levels`.
        A proxy that is empty or free text brings a warning, as it cannot predict a label.

    Known labels:
        They pass the checks of `record`, and can be corrected. A blank or "n/a" counts as never
        labelled, and a cluster must be known whole. Chosen rows have weight 1 and wave 0, and alone
        they give no fit. A uniform sample of m of N rows is wave 1, with probability m / N. To
        resume the study, pass the same known labels, as they were or as corrected.
    """

    status_refits = True  # else `status` gives a width only if the record holds one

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
        tuning: Tuning = "diagonal",
        control: str | None = None,
        auxiliary: Sequence[str] = (),
        learner: Estimator | None = None,
        small_sample: bool = False,
        interval: str = "calibrated",
        strata: None = None,
        question: str | None = None,
        learn_from: "StudyLabels | Data | None" = None,
    ) -> None:
        frame = indexed_by_id(as_frame(data, path), id)
        options = Options(
            proxies=proxies,
            expensive=expensive,
            cluster=cluster,
            survey=survey,
            population=population,
            strata=strata,
            tuning=tuning,
            control=control,
            auxiliary=auxiliary,
            learner=learner,
            small_sample=small_sample,
            interval=interval,
            seed=checked_seed(seed),
            learn_from=learn_from,
        )
        ledger, unstored = start_ledger(
            model,
            frame,
            design,
            options,
            levels=levels,
            verbatim=verbatim,
            path=path,
            known=known,
            known_as=known_as,
            overwrite=overwrite,
        )
        super().__init__(ledger)
        self._state.unstored = unstored
        self._fitter = Fitter(self._state, model, design, learner)
        if question is not None:
            self.ask(question)
        self._check_width()

    @classmethod
    def load(
        cls,
        path: FilePath,
        model: BaseModel | None = None,
        design: Design | None = None,
        *,
        learner: Estimator | None = None,
    ) -> "Study":
        """Continue the study in a file. Opening it runs no code.

        Python code is never stored, so it has to be passed again. It is checked against what the
        study began with.

        Args:
            path: The study's file.
            model: Needed only if the study has a custom loss.
            design: Needed only if its rule, learner or target is written in Python.
            learner: Needed only if the study was begun with one beside its design.
        """
        study = cls.__new__(cls)
        StudyLabels.__init__(study, Ledger.open(path))
        study._fitter = Fitter.recovered(study._state, model, design, learner)
        return study

    @property
    def model(self) -> BaseModel:
        """The model that the study was begun for."""
        return self._fitter.model

    @model.setter
    def model(self, model: BaseModel) -> None:
        self._fitter.model = model

    @property
    def design(self) -> Design:
        """The design as the study began. `current_design` also has later extensions."""
        return self._fitter.design

    @design.setter
    def design(self, design: Design) -> None:
        self._fitter.design = design

    @property
    def proxies(self) -> dict[str, str | list[str]]:
        """Each gold column's proxy, or a list of them."""
        return dict(self.settings.proxies)

    @property
    def expensive(self) -> list[str]:
        """Every gold column, with or without a proxy."""
        return list(self.settings.expensive)

    @property
    def cluster(self) -> str | None:
        """The column whose rows with equal values are drawn together, if there is one."""
        return self.settings.cluster

    @property
    def survey(self) -> Survey | None:
        """How the rows themselves were sampled, if they came from a survey."""
        return self.settings.roles.survey

    @property
    def population(self) -> str:
        """Whether the estimand is that of these rows, "finite", or of their source, "infinite"."""
        return self.settings.population or "infinite"

    @property
    def seed(self) -> int:
        """The seed that fixes the draws."""
        return self.settings.seed

    @property
    def current_design(self) -> Design:
        """`design`, with an earlier uniform sample and the extensions among its waves."""
        return Schedule.of(self.design, self.ledger.status()).as_design()

    def next_wave(self) -> pd.DataFrame:
        """Draw the next wave, and return the cheap columns of its rows, indexed by id.

        While rows await a label, it returns those and draws nothing, so it is safe to call again. A
        wave that draws no row is passed over, so the result is empty only when the study is done.

        After an overspend, the later waves shrink in proportion, each to no less than half its
        plan.
        """
        while True:
            snapshot = self._state.snapshot()
            self._check_width()
            if self.ledger.status().revision != snapshot.revision:
                continue  # a stop was recorded, or another process changed the study
            if len(snapshot.pending) or self._state.schedule(snapshot).is_over(len(snapshot.waves)):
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

    def fit(
        self,
        model: BaseModel | None = None,
        *,
        waves: int | None = None,
        outcome_range: Sequence[float] | None = None,
        where: str | None = None,
        **options: Unpack[CommonFitOptions],
    ) -> FitResult:
        """Fit the study's model, or another, to the labels of the complete waves.

        A fit that leaves out a wave, drawn or still to come, is marked as interim. If what it shows
        decides whether the study goes on, report `conf_int(sequential=True)`.

        Args:
            model: Another model to fit to the same labels. By default it is the study's.
            waves: Use only the first so many waves.
            outcome_range: The lowest and highest values that the outcome can take, for the result's
                `worst_case` when rows are unmeasurable.
            where: Fit only the rows that meet a condition on the cheap columns, such as
                `"region == 'north' and age >= 18"`. They keep their weights.
            **options: Those of `mw.fit`, such as `tuning` and `interval`. The study sets the data,
                the weights and the clusters.
        """
        if fixed := options.keys() & {"data", "weights", "expensive", "cluster", "strata"}:
            raise InputError(
                f"The study sets {listed(sorted(fixed))}. Call mw.fit on study.labelled_data()."
            )
        model = self.model if model is None else model
        return self._fitter.fit(model, waves, outcome_range, options, where)

    def findings(
        self,
        model: BaseModel | None = None,
        *,
        against: "Study | None" = None,
        waves: int | None = None,
        **options: Unpack[StudyFitOptions],
    ) -> Findings:
        """The fit, with all that a gate or a paper's table needs beside it.

        The means or quantiles of groups come with the overall one.

        Args:
            model: Another model to fit to the same labels. By default it is the study's.
            against: An earlier study, to which the same model is fitted with the same options.
            waves: Use only this study's first so many waves.
            **options: Those of `fit`.
        """
        if not isinstance(against, Study | None):
            raise InputError("against must be a Study, as Study.load gives.")
        if against and (against is self or against.ledger.is_same_study(self.ledger)):
            raise InputError("A study cannot be compared with itself, or with a copy of itself.")
        where = options.get("where")
        own = Subject(self._state, partial(self.fit, waves=waves, **options), waves, where)
        earlier = None
        if against is not None:
            earlier = Subject(against._state, partial(against.fit, **options), None, where)
        return findings_of(self.model if model is None else model, own, earlier)

    def plot_widths(
        self,
        model: BaseModel | None = None,
        *,
        alpha: float = 0.05,
        waves: int | None = None,
        **options: Unpack[StudyFitOptions],
    ) -> "Figure":
        """Plot the width of each interval after each complete wave. This needs matplotlib.

        Args:
            model: Another model to fit to the same labels. By default it is the study's.
            alpha: One minus the level of the intervals.
            waves: Use only the first so many waves.
            **options: Those of `fit`.
        """
        last = self._state.stage(waves)[1].probabilities.shape[1]
        widths = _widths_by_wave(lambda k: self.fit(model, waves=k, **options), last, alpha)
        return plots.width_by_wave(widths)

    def plot_weights(self, waves: int | None = None) -> "Figure":
        """Plot each complete wave's probabilities, and the weights. This needs matplotlib.

        Args:
            waves: Use only the first so many waves.
        """
        probabilities = self._state.stage(waves)[1].probabilities
        if not probabilities.size:
            raise InputError("There is nothing to plot until the first wave is complete.")
        weights = self.labelled_data(waves)[self.weight_column].to_numpy()
        return plots.probabilities_and_weights(probabilities, weights)

    def to_html(
        self,
        path: FilePath | None = None,
        model: BaseModel | None = None,
        *,
        alpha: float = 0.05,
        waves: int | None = None,
        sequential: bool = False,
        margins: bool = False,
        ranks: bool = False,
        against: "Study | None" = None,
        require: Sequence[str] = (),
        **options: Unpack[StudyFitOptions],
    ) -> str:
        """One self-contained web page that explains the result and the study to any reader.

        Its figures need matplotlib, and are left out without it.

        Args:
            path: A file to write it to as well. An earlier report is replaced, but no other file.
            model: Another model to fit to the same labels. By default it is the study's.
            alpha: One minus the level of the intervals.
            waves: Use only the first so many waves.
            sequential: Give intervals that hold at every wave at once.
            margins: Add the average marginal effects.
            ranks: Add the ranks. A leaderboard always has them.
            against: An earlier study to compare with, as in `findings`.
            require: Requirements to give the verdicts on, as in `Findings.require`.
            **options: Those of `fit`.
        """
        found = self.findings(model, against=against, waves=waves, **options)
        texts = [require] if isinstance(require, str) else require
        gate = found.require(*texts, alpha=alpha, sequential=sequential) if texts else None
        contents = report.Contents(alpha, sequential, margins, ranks)
        page = self._page(found, gate, contents, model, waves, options)
        if path is not None:
            report.write_page(path, page)
        return page

    def _page(
        self,
        found: Findings,
        gate: Gate | None,
        contents: report.Contents,
        model: BaseModel | None,
        waves: int | None,
        options: StudyFitOptions,
    ) -> str:
        """The report of findings that were made with this model and these options."""
        result, alpha = found.fit, contents.alpha
        snapshot, stage = self._state.stage(waves)
        schedule, last = self._state.schedule(snapshot), stage.probabilities.shape[1]

        def fit_after(wave: int) -> FitResult:
            return result if wave == last else self.fit(model, waves=wave, **options)

        record = report.StudyRecord(
            design=self.design,
            waves=self.waves.iloc[:last],
            history=self.history(),
            probabilities=stage.probabilities,
            weights=self.labelled_data(waves)[self.weight_column].to_numpy(),
            widths=_widths_by_wave(fit_after, last, alpha) if last > 1 and can_draw() else None,
            plans=schedule.plans,
            kept=schedule.kept,
            known=schedule.known_units,
            known_as=schedule.known_as,
            goal=schedule.goal,
            stopped=schedule.stopped and not result.interim,
            units=self.settings.units,
            where=options.get("where"),
            source=self.ledger.amended("source", {}).get("where"),
            review=review_of(self._state),
            is_compared=found.change is not None,
        )
        return report.page(result, contents, record, found._sections(contents, gate))

    def _width(self, status: LedgerStatus) -> Width | None:
        refits = self.status_refits and status.complete
        return Width.stored(status) or (self._fit_width(status) if refits else None)

    def _fit_width(self, status: LedgerStatus) -> Width:
        return self._fitter.width(status)

    def _draw(self, snapshot: Snapshot) -> Wave:
        """Draw the wave that follows the snapshot's, without storing it."""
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
            budget=schedule.next_budget([spending(each.notes) for each in snapshot.waves]),
            cluster=self.cluster,
            chosen=stage.chosen,
            learn_from=self.settings.option(LEARN_FROM),
        )
        drawn = np.flatnonzero(wave.drawn)
        units = len(np.unique(unit_of_row(snapshot, self.settings)[drawn]))
        return Wave(
            number=earlier + 1,
            probabilities=wave.probabilities,
            drawn=drawn,
            planned=schedule.budgets[earlier],
            expected=wave.expected,
            notes={**size_notes(units, wave.cost), "rule": wave.rule, "warning": wave.warning},
        )


def _widths_by_wave(
    fit_after: Callable[[int], FitResult], waves: int, alpha: float
) -> pd.DataFrame:
    """Interval widths after each wave that has enough labels for a fit."""
    rows = []
    for wave in range(1, waves + 1):
        try:
            with quietly():  # early fits rest on few labels
                result = fit_after(wave)
        except FitError:
            continue
        fits = {"width": result, "labels_only": result.labels_only}
        widths = {name: fit.conf_int(alpha).eval("upper - lower") for name, fit in fits.items()}
        rows.append(pd.DataFrame(widths).rename_axis("parameter").reset_index().assign(wave=wave))
    if not rows:
        raise FitError("No wave has enough labels for a fit yet.")
    return pd.concat(rows, ignore_index=True)
