"""A study's fits."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from ..design import Design
from ..errors import FitError, InputError, MwptdWarning, listed
from ..fitting import fit
from ..models import BaseModel
from ..preparation.problem import has_unlike_proxy
from ..results import FitResult
from ..results.labelled import LabelledColumn
from ..results.sequential import Looks
from ..storage import LedgerStatus, Snapshot
from ..survey import Survey
from ..tables.spellings import meanings
from .fit_options import CommonFitOptions
from .labels import StudyLabels
from .scheduling.notes import schedule_notes
from .scheduling.schedule import Schedule
from .scheduling.targets import width_of
from .scheduling.width import Width
from .weights.weighting import Nonresponse, Stage, Weights, weights_at, with_gold
from .weights.worst_case import with_worst_case
from .wording import words_for


class StudyFits(StudyLabels):
    """The part of a study that estimates."""

    model: BaseModel
    design: Design
    status_refits = True  # else `status` gives a width only if the record holds one
    _last_width: Width | None = None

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

    def fit(
        self,
        model: BaseModel | None = None,
        *,
        waves: int | None = None,
        outcome_range: Sequence[float] | None = None,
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
            **options: Those of `mw.fit`, such as `tuning` and `interval`. The study sets the data,
                the weights and the clusters.
        """
        if fixed := options.keys() & {"data", "weights", "expensive", "cluster", "strata"}:
            raise InputError(
                f"The study sets {listed(sorted(fixed))}. Call mw.fit on study.labelled_data()."
            )
        (snapshot, stage), status = self._stage(waves), self._counts()
        if not (used := stage.probabilities.shape[1]):
            raise InputError(
                f"There is nothing to fit until the first wave is complete. It has "
                f"{sum(wave['labelled'] for wave in status.waves)} labels, and {status.pending} "
                "rows are pending."
            )
        model, schedule = self.model if model is None else model, self._schedule(snapshot)
        weights, nonresponse = self._weights(snapshot, stage)
        fit_to = partial(self._fit_to, model, **options)
        result = fit_to(with_gold(snapshot, self.settings, stage.usable), weights)
        with quietly():
            bounded = with_worst_case(
                _with_nonresponse(replace(result, notes=()), nonresponse),
                model,
                fit_to,
                snapshot=snapshot,
                settings=self.settings,
                stage=stage,
                outcome_range=outcome_range,
            )
        interim = used < len(snapshot.waves) or not schedule.is_over(used)
        on_schedule = schedule_notes(
            schedule, used, interim, "clusters" if self.cluster else "rows"
        )
        looks = Looks.after(schedule.plans, used, schedule.kept)
        return replace(
            bounded,
            interim=interim,
            notes=(*bounded.notes, *on_schedule, *status.warnings, *result.notes),
            labels_only=replace(result.labels_only, _looks=looks),
            labelled=tuple(map(self._worded, result.labelled)),
            _looks=looks,
        )

    def _in_own_words(self, name: str, labels: object) -> pd.Categorical | None:
        """Labels that are stored as 1 and 0, as the user calls them, if there are such words."""
        gold = next((each for each in self.ledger.current_gold() if each.name == name), None)
        words = {} if gold is None else words_for(self.ledger, gold, self.proxy_of(name))
        if not words or not isinstance(labels, np.ndarray):
            return None
        codes = np.nan_to_num(labels.astype(float), nan=-1)
        if not np.isin(codes[~pd.isna(labels)], (0, 1)).all():
            return None
        return pd.Categorical.from_codes(codes.astype(int), pd.Index([words[0.0], words[1.0]]))

    def _worded(self, column: LabelledColumn) -> LabelledColumn:
        words = self._in_own_words(column.name, column.labels)
        is_pair = words is not None and meanings(words.categories) == [0, 1]
        return column._replace(labels=words) if is_pair else column

    def _weights(self, snapshot: Snapshot, stage: Stage) -> Weights:
        if not (stage.usable & ~stage.chosen).any():
            known = " The known labels stand for themselves only." if stage.chosen.any() else ""
            raise FitError(
                f"There is nothing to fit, as no drawn unit could be measured.{known} Label "
                "another wave."
            )
        return weights_at(stage, snapshot, self.settings)

    def _fit_to(
        self,
        model: BaseModel,
        data: pd.DataFrame,
        weights: np.ndarray,
        /,
        **options: Unpack[CommonFitOptions],
    ) -> FitResult:
        design, data = self.design, data.assign(**{self.weight_column: weights})
        named = filter(model.words_for, self.expensive) if isinstance(model, BaseModel) else ()
        for name in named:  # as in I(y == 'fail')
            if (words := self._in_own_words(name, data[name].to_numpy())) is not None:
                data[name] = words
        own = ("proxies", "seed", "cluster", "survey", "population")
        defaults = {name: getattr(self, name) for name in own}
        if options.get("control") != "proxy" and (
            design.method == "efficient"
            or (design.auxiliary and has_unlike_proxy(model, data, self.settings.roles))
        ):
            learning = {"auxiliary": design.auxiliary, "learner": design.learner}
            defaults |= {"control": "learned", **learning}
        chosen: dict[str, Any] = {**defaults, **options}
        expensive = None if chosen["proxies"] else self.expensive
        return fit(model, data, weights=self.weight_column, expensive=expensive, **chosen)

    def _width(self, status: LedgerStatus) -> Width | None:
        stored = Width.stored(status)
        return stored or (
            self._fit_width(status) if self.status_refits and status.complete else None
        )

    def _fit_width(self, status: LedgerStatus) -> Width:
        if self._last_width is None or not self._last_width.is_of(status):
            snapshot, stage = self._stage(status.complete)
            data = with_gold(snapshot, self.settings, stage.usable)
            try:
                with quietly():
                    weights = self._weights(snapshot, stage).values
                    result = self._fit_to(self.model, data, weights)
                    width = width_of(result, self.design, status, self.settings.roles.finite)
            except InputError:  # too few labels yet, or none of a target's level
                width = Width(
                    status.complete, status.checksum, widths=[], floors=[], reliable=False
                )
            self._last_width = width
        return self._last_width


def _with_nonresponse(result: FitResult, nonresponse: Nonresponse | None) -> FitResult:
    if nonresponse is None:
        return result
    facts = replace(
        result.diagnostics,
        unmeasurable=nonresponse.lost,
        drawn=nonresponse.drawn,
        weighting_classes=nonresponse.classes,
        weighting_columns=nonresponse.columns,
    )
    return replace(result, diagnostics=facts, notes=(*result.notes, nonresponse.note))


@contextmanager
def quietly() -> Iterator[None]:
    """For fits that the user did not ask for."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MwptdWarning)
        yield
