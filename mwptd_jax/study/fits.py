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
from ..design import CODE, GOAL_ALPHA, Design
from ..errors import FitError, InputError, MwptdWarning, counted, listed, warn
from ..fitting.api import fit_with
from ..models import BaseModel
from ..models.parameters import Layout
from ..preparation.options import Options
from ..preparation.problem import has_unlike_proxy
from ..preparation.samplers import resolve_target
from ..results import Estimates, FitResult
from ..results.agreement import LabelledColumn
from ..results.simultaneous import Looks
from ..sampling.target import Linear
from ..storage import LedgerStatus, Snapshot
from ..tables.needs import meanings
from .gold_columns import words_for
from .opening import recover_design, recover_model
from .opinions import unsettled
from .schedule import Width, schedule_notes
from .state import StudyState
from .subgroups import Subgroup
from .weighting import Nonresponse, Stage, Weights, weights_at, with_gold
from .worst_case import with_worst_case


def width_of(fit: FitResult, calibrated: FitResult, design: Design, status: LedgerStatus) -> Width:
    """The targets' widths in `fit`, which is to the complete waves of `status`.

    `calibrated` is that fit with calibrated intervals, whose terms show what labels could gain.
    """
    widths, floors, facts, doubted = [], [], fit.diagnostics, False
    for estimates, places in _targets(fit, design):
        assert estimates._doubted is not None
        doubted |= bool(estimates._doubted[places].any())
        widths += np.diff(estimates.conf_int(GOAL_ALPHA).to_numpy())[places, 0].tolist()
    for estimates, places in _targets(calibrated, design):
        floors += estimates._floors(facts.units, facts.finite)[places].tolist()
    reliable = not doubted and min(widths) > 0
    return Width(status.complete, status.checksum, widths=widths, floors=floors, reliable=reliable)


def _targets(fit: FitResult, design: Design) -> Iterator[tuple[Estimates, slice | np.ndarray]]:
    """Estimates, and the places of the targets among them."""
    items = design.target if isinstance(design.target, tuple) else (design.target,)
    yield from ((fit.transform(item), slice(None)) for item in items if callable(item))
    if named := tuple(item for item in items if not callable(item)):
        (linear,) = resolve_target(design.target and named, None, fit.layout).parts
        assert isinstance(linear, Linear)
        rows = np.array(linear.rows)
        plain = (np.count_nonzero(rows, axis=1) == 1) & (rows.sum(axis=1) == 1)
        yield fit, rows[plain].argmax(axis=1)
        if not plain.all():
            contrasts = rows[~plain]
            yield fit._combined(contrasts, Layout.of(np.zeros(len(contrasts)))), slice(None)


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
        """The fitter of a stored study. Any code that it began with has to be passed again."""
        settings = state.settings
        model = recover_model(model, settings, state.snapshot(), state.ledger.gold)
        had_learner = settings.option("learner") == CODE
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
        """The study's first options, less what to learn from if the control is the proxy."""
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
        where: str | None = None,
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
        subgroup = Subgroup.of(state, where)
        counted_rows = stage.usable & subgroup.rows if subgroup else stage.usable
        if subgroup and not counted_rows.any():
            raise FitError(f"None of the rows where {subgroup.condition} has a label.")
        fit_to = partial(self._fit_to, model, subgroup=subgroup, **given)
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
                fitted=subgroup.fitted_rows(self.options(given)) if subgroup else None,
            )
        disputed = snapshot.table.index[counted_rows].intersection(unsettled(state.ledger))
        bounded = _with_disputes(bounded, disputed.tolist())
        interim = used < len(snapshot.waves) or not schedule.is_over(used)
        on_schedule = schedule_notes(
            schedule, used, interim, "clusters" if state.settings.cluster else "rows"
        )
        scope = [subgroup.note] if subgroup else []
        looks = Looks.after(schedule.plans, used, schedule.kept)
        return replace(
            bounded,
            interim=interim,
            notes=(*scope, *bounded.notes, *on_schedule, *status.warnings, *result.notes),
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
        """The column with its 1 and 0 in the user's words, if those read back as 1 and 0."""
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
        self,
        model: BaseModel,
        data: pd.DataFrame,
        weights: np.ndarray,
        /,
        subgroup: Subgroup | None = None,
        **given: Any,
    ) -> FitResult:
        """Fit a model to these rows and weights, with the study's options and those `given`."""
        settings, column = self.state.settings, self.state.own_column("weight")
        data = data.assign(**{column: weights})
        named = filter(model.words_for, settings.expensive) if isinstance(model, BaseModel) else ()
        for name in named:  # as in I(y == 'fail')
            if (words := self._in_own_words(name, data[name].to_numpy())) is not None:
                data[name] = words
        options = self._own_options(given)
        options = options.under(self.design, lambda: has_unlike_proxy(model, data, settings.roles))
        options = self._overridden(options, given)
        if subgroup is not None:
            data, options = subgroup.applied(data, options)
        return fit_with(model, data, column, options)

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
    """The result with the counts of unmeasurable units, and the note on them."""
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


def _with_disputes(result: FitResult, units: list[object]) -> FitResult:
    """The result with a warning, if it counts labels that are still in dispute."""
    if not units:
        return result
    text = (
        f"People disagree on {counted(len(units), 'row')} (id {listed(map(repr, units))}), and "
        "the first answer counts until that is settled."
    )
    warn(text)
    doubted = np.ones(len(result.params), bool)
    return replace(result, warnings=(*result.warnings, text), _doubted=doubted)


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the package's warnings, for fits that the user did not ask for."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MwptdWarning)
        yield
