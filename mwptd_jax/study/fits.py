"""Fits to a study's labels, and the widths by which it stops."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import Estimator
from ..design import CODE, Design
from ..errors import FitError, InputError, MwptdWarning
from ..fitting import fit_with
from ..models import BaseModel
from ..preparation.options import Options
from ..preparation.problem import has_unlike_proxy
from ..results import FitResult
from ..results.labelled import LabelledColumn
from ..results.sequential import Looks
from ..storage import LedgerStatus, Snapshot
from ..tables.spellings import meanings
from .scheduling.notes import schedule_notes
from .scheduling.targets import width_of
from .scheduling.width import Width
from .setup.opening import recover_design, recover_model
from .state import StudyState
from .weights.weighting import Nonresponse, Stage, Weights, weights_at, with_gold
from .weights.worst_case import with_worst_case
from .wording import words_for


class Fitter:
    """Fits one study. It holds the user's code, which the study's file does not."""

    def __init__(
        self, state: StudyState, model: BaseModel, design: Design, learner: Estimator | None
    ) -> None:
        self.state, self.model, self.design, self.learner = state, model, design, learner
        self._last_width: Width | None = None

    @classmethod
    def recovered(
        cls,
        state: StudyState,
        model: BaseModel | None = None,
        design: Design | None = None,
        learner: Estimator | None = None,
    ) -> "Fitter":
        """That of a stored study. Any code that it began with has to be passed again."""
        settings = state.settings
        model = recover_model(model, settings, state.snapshot(), state.ledger.gold)
        had_learner = (settings.options or {}).get("learner") == CODE
        if had_learner and learner is None:
            raise InputError(
                "This study has a learner, which is never stored. Pass it again, in Python: "
                "Study.load(path, learner=...)."
            )
        if learner is not None and not had_learner:
            raise InputError("This study began with no learner of its own. Give one to its fit.")
        return cls(state, model, recover_design(design, settings, model), learner)

    def options(self, given: Mapping[str, Any]) -> Options:
        """The study's own options, with those `given` in their place."""
        return self._overridden(self._own_options(given), given)

    def _own_options(self, given: Mapping[str, Any]) -> Options:
        """Those that it began with. The paper's control variate, if asked for, learns nothing."""
        settings = self.state.settings
        own: dict[str, Any] = {**(settings.options or {}), "learner": self.learner}
        own["control"] = given.get("control") or own.get("control")
        if own["control"] == "proxy":
            own |= {"auxiliary": (), "learner": None}
        return Options(
            proxies=given.get("proxies", settings.proxies),
            cluster=settings.cluster,
            survey=settings.roles.survey,
            population=settings.population,
            seed=settings.seed,
            **own,
        )

    def _overridden(self, options: Options, given: Mapping[str, Any]) -> Options:
        expensive = None if options.proxies else self.state.settings.expensive
        return replace(options, **given, expensive=expensive)

    def fit(
        self,
        model: BaseModel,
        waves: int | None,
        outcome_range: Sequence[float] | None,
        given: Mapping[str, Any],
    ) -> FitResult:
        """`Study.fit`, with the options that were `given` to it."""
        state = self.state
        (snapshot, stage), status = state.stage(waves), state.counts()
        if not (used := stage.probabilities.shape[1]):
            raise InputError(
                f"There is nothing to fit until the first wave is complete. It has "
                f"{sum(wave['labelled'] for wave in status.waves)} labels, and {status.pending} "
                "rows are pending."
            )
        schedule = state.schedule(snapshot)
        weights, nonresponse = self._weights(snapshot, stage)
        fit_to = partial(self._fit_to, model, **given)
        result = fit_to(with_gold(snapshot, state.settings, stage.usable), weights)
        with quietly():
            bounded = with_worst_case(
                _with_nonresponse(replace(result, notes=()), nonresponse),
                model,
                fit_to,
                snapshot=snapshot,
                settings=state.settings,
                stage=stage,
                outcome_range=outcome_range,
            )
        interim = used < len(snapshot.waves) or not schedule.is_over(used)
        on_schedule = schedule_notes(
            schedule, used, interim, "clusters" if state.settings.cluster else "rows"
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
        gold = next((each for each in self.state.ledger.current_gold() if each.name == name), None)
        words = (
            {} if gold is None else words_for(self.state.ledger, gold, self.state.proxy_of(name))
        )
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
        return weights_at(stage, snapshot, self.state.settings)

    def _fit_to(
        self, model: BaseModel, data: pd.DataFrame, weights: np.ndarray, /, **given: Any
    ) -> FitResult:
        settings, column = self.state.settings, self.state.own_column("weight")
        data = data.assign(**{column: weights})
        named = filter(model.words_for, settings.expensive) if isinstance(model, BaseModel) else ()
        for name in named:  # as in I(y == 'fail')
            if (words := self._in_own_words(name, data[name].to_numpy())) is not None:
                data[name] = words
        options = self._own_options(given)
        options = options.under(self.design, lambda: has_unlike_proxy(model, data, settings.roles))
        return fit_with(model, data, column, self._overridden(options, given))

    def width(self, status: LedgerStatus) -> Width:
        """The widths of the targets' intervals after the complete waves of `status`."""
        if self._last_width is None or not self._last_width.is_of(status):
            snapshot, stage = self.state.stage(status.complete)
            data = with_gold(snapshot, self.state.settings, stage.usable)
            try:
                with quietly():
                    weights = self._weights(snapshot, stage).values
                    result = calibrated = self._fit_to(self.model, data, weights)
                    if result._calibrated is None:
                        calibrated = self._fit_to(self.model, data, weights, interval="calibrated")
                    width = width_of(result, calibrated, self.design, status)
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
