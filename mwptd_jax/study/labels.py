"""`StudyLabels`: all of a study that needs no model, and so loads no JAX."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, fields, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..arguments import FilePath, between, whole_number
from ..design import Design
from ..errors import InputError, listed, unknown_name, warn
from ..files.round_trip import UnitId
from ..storage import Event, Ledger, LedgerStatus, Receipt
from ..storage.answer_log import PYTHON, Entry
from ..storage.changes import plain_id
from .blinding import HIDDEN, SHOWN
from .gold_columns import Levels
from .intake import Labels
from .interrater import all_ratings
from .opinions import answers_table, opinions_of
from .recorder import Recorder
from .schedule import EXTENSION, STOPPED, WIDTH, Extension, Width
from .settings import Settings
from .state import StudyState, as_written
from .status import StudyStatus
from .team import TEAM, Team
from .weighting import known_rows, weights_at, with_gold

if TYPE_CHECKING:
    from ..results import Estimates

QUESTION = "question"  # the name of the amendment
NOT_RETURNED = "not returned before its wave was closed"


class StudyLabels:
    """A study without its model: it takes labels in, counts them, and gives the record out.

    Every change is stored whole, or refused whole.
    """

    def __init__(self, ledger: Ledger) -> None:
        self._state = StudyState(ledger)
        self._recorder = Recorder(self._state)

    @staticmethod
    def open(path: FilePath) -> "StudyLabels":
        """Open a study file without its model, to record labels or see its progress.

        The result cannot draw a wave or fit. `Study.load` gives a study that can.
        """
        return StudyLabels(Ledger.open(path))

    @property
    def ledger(self) -> Ledger:
        """The study's file, or its stand-in in memory."""
        return self._state.ledger

    @property
    def settings(self) -> Settings:
        """What was fixed when the study began."""
        return self._state.settings

    @property
    def path(self) -> Path | None:
        """The file that the study lives in, or None if it is only in memory."""
        return self.ledger.path

    @property
    def done(self) -> bool:
        """Whether the study has stopped at its width, or has drawn and labelled every wave."""
        return self._state.counts().done

    @property
    def waves(self) -> pd.DataFrame:
        """A table with one row for each wave drawn so far, as in `StudyStatus.waves`."""
        return self._state.counts().table()

    def status(self) -> StudyStatus:
        """How far the study has come: its counts, its width, and what a goal still needs.

        Print the result for a summary. Finding the width takes one fit after each change of the
        labels.

        A correction does not undo a stop at the goal. If the model or the design is Python code,
        `mwptd record` cannot fit, so the stop comes with the next `mwptd next`.
        """
        status, rows, team = self.ledger.status(), opinions_of(self.ledger), self.team
        return replace(
            StudyStatus.of(status, self.settings, self._width(status)),
            question=self.question,
            people=list(team.people) if team else [],
            twice=team.twice if team else 0.0,
            agreement=[each.summary() for each in all_ratings(rows, self.ledger.current_gold())],
            disagreements=sum(row.is_disputed for row in rows.values()),
        )

    def extend(
        self, budget: float, waves: int = 1, *, stop_at_width: float | None = None
    ) -> StudyStatus:
        """Add more labels to a running or finished study, after the waves that are planned.

        Each call adds to the study and shows in its history. If you extend because of where the
        estimate lies, report `conf_int(sequential=True)`. A study that stopped at its width gives
        up its remaining waves and that goal, and goes on with the new waves alone.

        A new wave's share of the paper's weights is in proportion to its budget.

        Args:
            budget: The number of further labels, or their cost if the design has costs.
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
            schedule = self._state.schedule(status)
            extension = Extension(
                after=len(status.waves if schedule.stopped else schedule.waves),
                budgets=list(added.budgets),
                stop_at_width=added.stop_at_width or (None if schedule.stopped else schedule.goal),
            )
            self._state.check_room(replace(schedule, extensions=(*schedule.extensions, extension)))
            self.ledger.amend(f"{EXTENSION}{len(schedule.extensions) + 1}", extension._asdict())
            if schedule.stopped:
                self.ledger.amend(STOPPED, None)
        self._check_width()
        return self._state.counts()

    @property
    def id_column(self) -> str:
        """The name of the ids in sheets and in the export."""
        return self._state.id_column

    @property
    def weight_column(self) -> str:
        """The name of the weights: "weight", or "study_weight" if the data have that one."""
        return self._state.own_column("weight")

    def pending(self) -> pd.DataFrame:
        """The cheap columns of the rows that are drawn and await a label. This draws nothing."""
        snapshot = self._state.snapshot()
        rows = snapshot.table.iloc[snapshot.pending].copy()
        for name, column in self._state.unstored.items():
            rows[name] = column.array[snapshot.pending]
        return rows

    def proxy_of(self, gold: str) -> pd.Series | None:
        """The values of the proxy of the column named `gold`: the first of several, or None."""
        return self._state.proxy_of(gold)

    def sheet(self) -> pd.DataFrame:
        """The pending rows as they are shown to those who label.

        Cells are as the data file wrote them, and hidden columns are left out. `write_sheets` puts
        these rows in a file.
        """
        snapshot = self._state.snapshot()
        return as_written(self.ledger, snapshot.table.drop(columns=self.hidden), snapshot.pending)

    @property
    def hidden(self) -> list[str]:
        """The columns that sheets and the page leave out, as set by `hide`."""
        return self.ledger.amended(HIDDEN, [])

    def hide(self, columns: Iterable[str] = (), *, show: Iterable[str] = ()) -> None:
        """Leave columns off the page and every later sheet, so that labellers cannot see them.

        Args:
            columns: The names of cheap columns to hide, such as the proxies.
            show: The names of hidden columns to put back. The page then never hides them itself.
        """
        columns = [columns] if isinstance(columns, str) else list(columns)
        show = [show] if isinstance(show, str) else list(show)
        for name in (*columns, *show):
            if name not in self.ledger.column_names:
                raise unknown_name("column", name, self.ledger.column_names)
        with self.ledger.atomically():
            hidden = {*self.hidden, *columns} - {*show}
            if hidden != set(self.hidden):
                self.ledger.amend(HIDDEN, sorted(hidden))
            shown = self.ledger.amended(SHOWN, [])
            if (wanted := sorted({*shown, *show} - hidden)) != shown:
                self.ledger.amend(SHOWN, wanted)

    @property
    def question(self) -> str | None:
        """What those who label are asked, as set by `ask`."""
        return self.ledger.amended(QUESTION)

    def ask(self, question: str) -> None:
        """Set the question that the page shows above each row, and that the report quotes."""
        if not isinstance(question, str) or not question.strip():
            raise InputError("The question must be some text.")
        if question.strip() != self.question:
            self.ledger.amend(QUESTION, question.strip())

    @property
    def team(self) -> Team | None:
        """The people who label, as set by `set_team` or by splitting sheets."""
        return Team.stored(self.ledger)

    def set_team(self, people: Sequence[str], twice: float = 0.0) -> None:
        """Name the people who label. Rows that await an answer are dealt among them anew.

        Args:
            people: Their names, of letters, digits, _ and -.
            twice: The share of rows, or of clusters, that goes to two of them.
        """
        if (team := Team.named(people, twice)) != self.team:
            self.ledger.amend(TEAM, asdict(team))

    def answers(self) -> pd.DataFrame:
        """A table of every answer, from the page, sheets and Python, oldest first.

        Its columns are the id, the gold columns, the `person`, the `time` in UTC, the `note`, the
        `kind`, the way (`via`) that it came, and whether it was `undone`. The kinds are "label",
        "cannot tell", a "note" alone, and a "decision", which corrects or settles a row.

        A sheet is a team member's if its name ends as `write_sheets` made it. Otherwise the file's
        name stands for the person. Notes come from a column that was added as `note` or `comment`.
        """
        return answers_table(self.ledger, self.id_column)

    def agreement(self, scale: str | None = None) -> "Estimates":
        """How well people agree, on the rows that two or more of them labelled.

        Each person's first answer counts, unless they undid it, so settling a row changes nothing.
        "Cannot tell" counts as no answer. The rows are not weighted, and a design that seeks out
        hard rows will show less agreement than the whole table would. Intervals come from a
        Bayesian bootstrap of rows or clusters, with Jeffreys' prior.

        Args:
            scale: "nominal", "ordinal" or "interval", for Krippendorff's alpha. By default it is
                "interval" for measurements, and "nominal" for words and grades.

        Returns:
            The share of pairs of answers in "agreement", Cohen's "kappa" if there are just two
            people, and Krippendorff's "alpha". The last two are NaN if all answers are the same.
            With several gold columns, the names are as in "tone:kappa".
        """
        from ..results.resampled import Resampled  # JAX

        gold = self.ledger.current_gold()
        if not (found := all_ratings(opinions_of(self.ledger), gold, scale)):
            raise InputError("No row has been labelled by two people, so there is no agreement.")
        names, values, draws = [], list[float](), []
        for each in found:
            cluster = self.settings.cluster
            clusters = (
                self._state.table[cluster].loc[each.units].tolist() if cluster else each.units
            )
            names += [f"{each.column}:{n}" if len(gold) > 1 else n for n in each.statistics]
            values += each.statistics.values()
            draws.append(each.draws(clusters))
        return Resampled.of(names, np.array(values), np.hstack(draws))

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
        return self._store(labels, self.ledger.record, trust_ids, replaces=False)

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
        write = partial(self.ledger.correct, reason=reason, add_new=add_new)
        return self._store(labels, write, trust_ids, replaces=True)

    def declare_levels(self, levels: Levels) -> None:
        """Say which values gold columns may take from now on.

        Args:
            levels: For each column, a list that includes every label so far, as in
                `{"win": [0, 0.5, 1]}`. `"any"` allows any number although the proxy is 0 or 1.
        """
        self._recorder.declare_levels(levels)

    def declare_unmeasurable(
        self, units: UnitId | Iterable[UnitId], reason: str, *, withdraw: bool = False
    ) -> Receipt:
        """Give up on drawn rows that cannot be labelled, so that the study can go on.

        Fits pass their weight to similar rows, and give worst-case bounds for a bounded outcome. A
        label that turns up later can still be recorded.

        Similar rows are found by splitting the drawn rows again and again on the cheap column, or
        the cluster's size, that best tells unmeasurable rows from the others. That goes on while
        chance cannot explain the difference and each side keeps five labels. With no such pattern,
        all rows form one group.

        Args:
            units: The ids of the rows, or one id.
            reason: Why they cannot be labelled. The history and the notes of a fit give it.
            withdraw: Also take back labels that these rows have. By default such rows are refused.
        """
        units = units if isinstance(units, Iterable) and not isinstance(units, str) else [units]
        receipt = self._give_up(list(map(plain_id, units)), reason, withdraw=withdraw)
        self._check_width()
        return receipt

    def close_wave(self, reason: str = NOT_RETURNED) -> Receipt:
        """Declare every pending row unmeasurable, when the last of a wave will not come back.

        If people left out the hard rows, the estimate can be biased: see the fit's `worst_case`.
        A label that turns up later can still be recorded.

        Args:
            reason: Why they have no label. The history and the notes of a fit give it.
        """
        receipt = self._close_wave(reason)
        if not receipt.changed:
            warn("No row is pending, so there was no wave to close.")
        self._check_width()
        return receipt

    def _close_wave(self, reason: str = NOT_RETURNED) -> Receipt:
        with self.ledger.atomically():
            pending, rows = list(self.ledger.pending()), opinions_of(self.ledger)
            if disputed := [unit for unit in pending if rows[unit].is_disputed]:
                raise InputError(
                    f"People disagree on ids {listed(map(repr, disputed), 20)}. Such rows are "
                    "seldom like the others, so settle them first, or declare them unmeasurable "
                    "by id. The wave was not closed."
                )
            return self._give_up(pending, reason, withdraw=False)

    def _give_up(self, units: list[UnitId], reason: str, *, withdraw: bool) -> Receipt:
        """Declare rows unmeasurable. For one that has answers, that is the decision on it."""
        with self.ledger.atomically():
            rows, before = opinions_of(self.ledger), self.ledger.outcomes()
            answered = [
                unit
                for unit in dict.fromkeys(units)
                if rows[unit].latest and (unit not in before or before[unit].reason != reason)
            ]
            if answered:
                self.ledger.log()
            receipt = self.ledger.declare_unmeasurable(units, reason, withdraw=withdraw)
            if answered:
                self.ledger.log(Entry(u, "decision", None, PYTHON, note=reason) for u in answered)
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
        snapshot, stage = self._state.stage(waves)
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
        snapshot, stage = self._state.stage(None)
        frame = with_gold(snapshot, self.settings, None).rename_axis(self.id_column)
        frame[self._state.own_column("wave")] = snapshot.wave_of_row
        for wave in snapshot.waves:
            frame[self._state.own_column(f"p{wave.number}")] = wave.probabilities.copy()
        frame[self.weight_column] = weights_at(stage, snapshot, self.settings).values
        if len(known := known_rows(snapshot)):
            frame[self._state.own_column("known")] = np.isin(np.arange(len(frame)), known)
        if snapshot.unmeasurable:
            reasons = pd.Series(snapshot.unmeasurable).reindex(range(len(frame)))
            frame[self._state.own_column("unmeasurable")] = reasons.array
        return frame.copy()

    def save(self, path: FilePath) -> None:
        """Move the study to a file, where every later change is stored at once.

        A file already there is replaced only if it is an earlier state of this study.
        """
        self._state.ledger = self.ledger.save(path)

    def __repr__(self) -> str:
        return repr(self.status())

    def _store(
        self,
        labels: Labels,
        write: Callable[[pd.DataFrame], Receipt],
        trust_ids: bool,
        *,
        replaces: bool,
    ) -> Receipt:
        """Check labels, hand them to `write`, and then stop the study if it is at its goal."""
        batch = self._recorder.batch(labels)
        if not trust_ids:
            self._recorder.check_ids(batch)
        receipt = self._recorder.store(batch, write, replaces=replaces)
        self._check_width()
        return receipt

    def _width(self, status: LedgerStatus) -> Width | None:
        """The width that `status` shows. Without a model, that is only a recorded one."""
        return Width.stored(status)

    def _fit_width(self, status: LedgerStatus) -> Width | None:
        """The width after the complete waves; None if that needs code that is not at hand."""
        from .fits import Fitter  # JAX, which only a study with a goal needs here

        try:
            return Fitter.recovered(self._state).width(status)
        except InputError:
            return None

    def _check_width(self) -> None:
        """Between the waves of a study with a goal, record its width, and stop if it is reached."""
        while True:
            status = self.ledger.status()
            schedule, stored = self._state.schedule(status), Width.stored(status)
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
