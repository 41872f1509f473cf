"""Make a study's findings: its fit, the overall one beside groups', and an earlier study's."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, MwptdWarning, warn
from ..models import BaseModel, FormulaModel
from ..models.battles import BradleyTerry
from ..results import FitResult
from ..results.findings import Findings
from ..results.parts import Part
from ..results.report.rules import Review
from .blinding import hidden_throughout
from .counts import counts_of
from .interrater import agreement_sentences, all_ratings
from .opinions import opinions_of, same_answer
from .overlap import Overlap
from .state import StudyState
from .subgroups import Subgroup
from .team import Team
from .weighting import unit_of_row, with_gold


class Subject(NamedTuple):
    """A study, and how to fit a model to the waves and rows that were asked for."""

    state: StudyState
    fit: Callable[[BaseModel], FitResult]
    waves: int | None
    where: str | None

    def rows(self) -> tuple[pd.DataFrame, np.ndarray]:
        """The rows that its fits are about, and which of them are labelled."""
        snapshot, stage = self.state.stage(self.waves)
        subgroup = Subgroup.of(self.state, self.where)
        kept = subgroup.rows if subgroup else np.ones(len(stage.usable), bool)
        return with_gold(snapshot, self.state.settings, stage.usable)[kept], stage.usable[kept]


def findings_of(model: BaseModel, own: Subject, earlier: Subject | None) -> Findings:
    models = [model]
    if isinstance(model, FormulaModel) and model.by:
        models.append(model.overall)
    gold, parts = own.state.settings.expensive, []
    snapshot, stage = own.state.stage(own.waves)
    labels = len(np.unique(unit_of_row(snapshot, own.state.settings)[stage.usable]))
    for each in models:
        fit = own.fit(each)
        counts = counts_of(each, fit.layout.names, *own.rows(), gold)
        if earlier is None:
            parts.append(Part(fit, counts, study_labels=labels))
            continue
        with _about_the_earlier_study():
            before = earlier.fit(_on_the_scale_of(fit, each))
        parts.append(Part(fit, counts, before, fit.minus(before), labels))
    subgroup = Subgroup.of(own.state, own.where)
    notes = [subgroup.note] if subgroup else []
    if earlier is None:
        return Findings(tuple(parts), notes=tuple(notes))
    cheap = (s.rows()[0].drop(columns=s.state.settings.expensive) for s in (own, earlier))
    overlap = Overlap.of(*cheap)
    notes += filter(None, [overlap.note])
    if parts[0].earlier and parts[0].earlier.interim:
        notes.append("The earlier study has waves to come, and only its complete ones count.")
    if (asked := earlier.state.ledger.amended("question")) != own.state.ledger.amended("question"):
        notes += [f"The earlier study asked another question: {asked!r}."] if asked else []
    return Findings(tuple(parts), overlap.rows, tuple(notes))


def _on_the_scale_of(fit: FitResult, model: BaseModel) -> BaseModel:
    """The model with the fit's reference, which a leaderboard otherwise picks from its data."""
    if isinstance(model, BradleyTerry):
        return replace(model, reference=fit.layout.reference)
    return model


def review_of(state: StudyState) -> Review:
    """What the record shows of how people labelled."""
    ledger, rows = state.ledger, opinions_of(state.ledger)
    people = {entry.person for row in rows.values() for entry in row.latest.values()}
    team, roles = Team.stored(ledger), state.settings.roles
    differed = [
        row
        for row in rows.values()
        if len(first := list(row.first.values())) > 1
        and not all(same_answer(first[0].label, other.label) for other in first)
    ]
    summaries = [each.summary() for each in all_ratings(rows, ledger.current_gold())]
    return Review(
        question=ledger.amended("question"),
        # A file's name stands for one person in a wave, but perhaps for the same in the next.
        people=len(people) if team and people and people <= set(team.people) else None,
        hidden=hidden_throughout(ledger),
        proxies=[*roles.proxies.values(), *roles.further],
        agreement=list(agreement_sentences(summaries)),
        settled=sum(not row.is_disputed for row in differed),
        unsettled=sum(row.is_disputed for row in rows.values()),
    )


@contextmanager
def _about_the_earlier_study() -> Iterator[None]:
    """Say of the block's errors and warnings which study they are about."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", MwptdWarning)
            yield
    except InputError as error:
        raise type(error)(f"In the earlier study: {error}") from error
    for warning in caught:
        warn(f"In the earlier study: {warning.message}")
