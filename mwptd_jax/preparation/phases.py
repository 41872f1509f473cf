"""From a survey's columns, and strata of labels, to the arrays that restate a fit's variance."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ..arguments import PerRow
from ..core.phases import Phases, PrimaryUnits
from ..errors import InputError, listed
from ..formulas.comparisons import Doubt
from ..models import Encoded
from ..survey import Survey
from ..tables import Table, Views
from .units import Units

SURVEY_WEIGHT = "~survey"  # an entry of every row, with a mean of one


def with_phases(encoded: Encoded, views: Views, units: Units) -> tuple[Encoded, Phases | None]:
    """The model with the survey's weights, and the first phase if it is not the paper's."""
    survey, finite = views.roles.survey, views.roles.finite
    if survey is None:
        return encoded, Phases(finite=True) if finite else None
    for name in survey.columns:
        if name in views.roles.expensive or name in views.gold:
            raise InputError(f"The survey's column {name!r} must be known for every row.")
    encoded = replace(
        encoded,
        objective=encoded.objective.weighted_by(SURVEY_WEIGHT),
        cheap=encoded.cheap | {SURVEY_WEIGHT: _survey_weights(survey, views)},
    )
    if finite:
        return encoded, Phases(finite=True)
    primary = _primary_units(survey, views.table, units)
    encoded = replace(encoded, doubts=(*encoded.doubts, *_lonely(survey, primary, units)))
    return encoded, Phases(primary, clustered=survey.psu is not None)


def _survey_weights(survey: Survey, views: Views) -> np.ndarray:
    table = views.table
    if survey.weights is None:
        return np.ones(len(table))
    what = f"The survey weights {survey.weights!r}"
    weights = table.numbers(views.cheap_column(survey.weights), what)
    if weights.ndim > 1 or not weights.any():
        raise InputError(f"{what} must be one number a row, and not all 0.")
    if (weights < 0).any():
        raise InputError(f"{what} are negative in rows {table.rows(weights < 0)}.")
    return weights / weights.mean()


def _primary_units(survey: Survey, table: Table, units: Units) -> PrimaryUnits:
    strata, ids = np.zeros(len(units), int), np.arange(len(units))
    if survey.strata is not None:
        strata = units.shared(table.codes(survey.strata, "survey's stratum"), "survey stratum")
    if survey.psu is not None:
        ids = units.shared(table.codes(survey.psu, "primary unit"), "primary unit")
    # Primary units may be numbered within strata, so each is a pair of a stratum and an id.
    of_unit, pairs = pd.factorize(strata * (ids.max() + 1) + ids)
    stratum = pd.factorize(pairs // (ids.max() + 1))[0]
    if len(stratum) == stratum.max() + 1:
        raise InputError(
            "A survey's variance comes from differences between the primary units of a stratum, "
            f"and no stratum has two. Check {listed(map(repr, survey.columns))}."
        )
    return PrimaryUnits(of_unit.astype(np.int32), stratum.astype(np.int32))


def phase_notes(phases: Phases | None, views: Views) -> Iterator[str]:
    if phases is None:
        return
    if (survey := views.roles.survey) is not None:
        facts = listed(_survey_facts(survey, phases.primary))
        yield f"The rows are a survey sample{', with ' if facts else ''}{facts}."
    if phases.finite:
        yield (
            f"The estimand is the fit to these {len(views.table):,} rows, so the intervals allow "
            "only for the rows that were not labelled."
        )
    if phases.label_strata is not None:
        count = phases.label_strata.max() + 1
        yield f"The labels count as fixed numbers drawn within {count:,} strata."


def _survey_facts(survey: Survey, primary: PrimaryUnits | None) -> Iterator[str]:
    if survey.weights is not None:
        yield f"weights {survey.weights}"
    if primary is not None:
        count, strata = len(primary.stratum), primary.stratum.max() + 1
        if survey.strata is not None:
            yield f"{strata:,} strata"
        if survey.psu is not None:
            yield f"{count:,} primary units ({count - strata:,} degrees of freedom)"


def _lonely(survey: Survey, primary: PrimaryUnits, units: Units) -> list[Doubt]:
    """A warning of strata that have a single primary unit."""
    alone = (np.bincount(primary.stratum) == 1)[primary.stratum][primary.of_unit]
    if not alone.any():
        return []
    message = (
        f"Some strata of {survey.strata!r} have one primary unit (see rows "
        f"{units.table.rows(units.to_rows(alone))}). Each is compared with the mean of all, which "
        "widens the intervals. Merging such strata with similar ones is better."
    )
    return [Doubt(tuple(survey.columns), message)]


def label_strata(strata: PerRow, views: Views, units: Units) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's stratum, and the weight of a label in it: its units over its labels."""
    table = views.table
    if isinstance(strata, str) and (strata in views.roles.expensive or strata in views.gold):
        raise InputError(f"The strata {strata!r} must be known for every row. Use its proxy.")
    codes = units.shared(table.codes(strata, "stratum"), "stratum")
    labelled = units.shared(views.labelled, "being labelled")
    sizes, labels = np.bincount(codes), np.bincount(codes, labelled)
    if labelled.any() and (empty := labels[codes] == 0).any():
        raise InputError(
            f"The stratum of rows {table.rows(units.to_rows(empty))} has no label, so nothing "
            "stands for its rows. Label some, or merge it with a similar stratum."
        )
    return codes.astype(np.int32), (sizes / np.maximum(labels, 1))[codes] * labelled


def single_label_warnings(codes: np.ndarray, weights: np.ndarray, units: Units) -> list[str]:
    single = (np.bincount(codes, weights > 0)[codes] == 1) & (weights > 1)
    message = (
        f"Rows {units.table.rows(units.to_rows(single))} are each the only label of their "
        "stratum, which shows no spread. Their distance from the overall fit stands in for it, so "
        "the intervals are likely to be too wide. Merge such strata, or label more."
    )
    return [message] if single.any() else []
