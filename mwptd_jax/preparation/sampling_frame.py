"""How rows and labels came about: the sampling units, the frame and the draw."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import jax
import numpy as np
import pandas as pd

from ..arguments import PerRow
from ..core import Grouping, Rows
from ..core.draws import WithinStrata
from ..core.frames import (
    SURVEY_WEIGHT,
    ClusteredSurvey,
    FinitePopulation,
    Frame,
    ReplicatedSurvey,
    SurveyFrame,
)
from ..core.phases import Phases
from ..core.rows import Columns
from ..errors import InputError, listed
from ..formulas.coding import Doubt
from ..messages import Code, Message
from ..models import Encoded
from ..survey import Survey
from ..tables import Table, Views
from .replicates import replicated_frame

Arrays = TypeVar("Arrays")


@dataclass(frozen=True)
class Units:
    """The sampling units: rows, or clusters numbered in order of first appearance."""

    table: Table
    of_row: np.ndarray | None = None  # each row's cluster
    order: np.ndarray | None = None  # the rows, with each cluster's adjacent
    sizes: np.ndarray | None = None

    @classmethod
    def of(cls, table: Table, cluster: PerRow | None) -> "Units":
        if cluster is None:
            return cls(table)
        codes = table.codes(cluster, "cluster")
        return cls(table, codes, np.argsort(codes, kind="stable"), np.bincount(codes))

    def __len__(self) -> int:
        return len(self.table if self.sizes is None else self.sizes)

    @property
    def are_clusters(self) -> bool:
        return self.sizes is not None

    def arrange(self, arrays: Arrays) -> Arrays:
        """A pytree of arrays by row, with each cluster's rows adjacent."""
        return arrays if self.order is None else jax.tree.map(lambda a: a[self.order], arrays)

    def rows(self, columns: Columns) -> Rows:
        """Columns by row as `Rows`, grouped by cluster if there are clusters."""
        if self.of_row is None or self.sizes is None:
            return Rows(columns)
        grouping = Grouping(self.arrange(self.of_row), self.sizes)  # type: ignore[arg-type]
        return Rows(self.arrange(columns), grouping, int(self.sizes.max()))

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Each unit's mean of one value a row."""
        if self.of_row is None:
            return values
        return pd.Series(values).groupby(self.of_row).mean().to_numpy()

    def shared(self, values: np.ndarray, what: str) -> np.ndarray:
        """One value a unit, from values that must agree within each cluster."""
        if self.of_row is None:
            return values
        first = values[np.unique(self.of_row, return_index=True)[1]]
        wrong = ~np.isclose(first[self.of_row], values, rtol=1e-12, atol=0)
        if wrong.any():
            raise InputError(
                f"All rows of a cluster must share their {what}, but rows "
                f"{self.table.rows(wrong)} differ from their cluster's first row."
            )
        return first

    def to_rows(self, values: np.ndarray) -> np.ndarray:
        """Give each row its unit's value."""
        return values if self.of_row is None else values[self.of_row]


# --------------------------------------------------------------------------------------------------
# Strata so small that their rows, which are compared with each other, are not independent.

MOST_HIDDEN = 0.1  # of a variance; a 95% interval then covers 0.937


def small_strata(encoded: Encoded, units: Units, counted: np.ndarray) -> list[Doubt]:
    """A warning if a Cox model's strata are so small that its intervals are too narrow.

    A sandwich over m units that are compared with each other misses 1 / m of their variance.
    """
    if encoded.compared_within is None:
        return []
    entry, name = encoded.compared_within
    unit = units.to_rows(np.arange(len(units)))[counted]
    sizes = pd.Series(unit).groupby(encoded.cheap[entry][counted]).nunique()
    compared = sizes[sizes > 1]
    if len(compared) <= MOST_HIDDEN * compared.sum():
        return []
    message = (
        f"The intervals are too narrow: the strata of {name!r} have about {compared.mean():.0f} "
        "labels each, which are compared with each other and so are not independent. For matched "
        f"sets, label whole sets and give cluster={name!r}."
    )
    return [Doubt((name,), message)]


# --------------------------------------------------------------------------------------------------
# From the options and columns that say how rows and labels came about, to a frame and a draw.


def with_phases(encoded: Encoded, views: Views, units: Units) -> tuple[Encoded, Phases]:
    """The model with any survey's weights, and the table's frame."""
    survey, frame = views.roles.survey, FinitePopulation() if views.roles.finite else Frame()
    if survey is None:
        return encoded, Phases(frame)
    for name in survey.columns:
        if name in views.roles.expensive or name in views.gold:
            raise InputError(f"The survey's column {name!r} must be known for every row.")
    weights = _survey_weights(survey, views)
    encoded = replace(
        encoded,
        objective=encoded.objective.weighted_by(SURVEY_WEIGHT),
        cheap=encoded.cheap | {SURVEY_WEIGHT: weights / weights.mean()},
    )
    if frame.is_finite:
        return encoded, Phases(frame)
    if survey.replicates:
        replicates = np.array([_weights_in(name, views) for name in survey.replicates])
        unit = units.to_rows(np.arange(len(units)))
        frame, doubts = replicated_frame(survey, weights, replicates, unit)
    else:
        frame = _survey_frame(survey, views.table, units)
        doubts = _lonely(survey, frame, units)
    return replace(encoded, doubts=(*encoded.doubts, *doubts)), Phases(frame)


def _weights_in(name: str, views: Views) -> np.ndarray:
    what = f"The survey weights {name!r}"
    weights = views.table.numbers(views.cheap_column(name), what)
    if weights.ndim > 1 or not weights.any():
        raise InputError(f"{what} must be one number a row, and not all 0.")
    return weights


def _survey_weights(survey: Survey, views: Views) -> np.ndarray:
    """Each row's survey weight, checked."""
    table = views.table
    if survey.weights is None:
        return np.ones(len(table))
    if ((weights := _weights_in(survey.weights, views)) < 0).any():
        rows = table.rows(weights < 0)
        raise InputError(f"The survey weights {survey.weights!r} are negative in rows {rows}.")
    return weights


def _named_columns(table: Table, strata: object) -> Sequence[str]:
    """The columns that `strata` names; none if it holds a value for each row."""
    if isinstance(strata, str):
        return [strata]
    if isinstance(strata, list | tuple) and len(strata) != len(table):
        return strata if all(isinstance(name, str) for name in strata) else ()
    return ()


def _crossed(table: Table, strata: object, what: str) -> np.ndarray:
    """Each row's stratum as a number. Several columns give one for each combination."""
    codes = np.zeros(len(table), int)
    columns: Sequence[object] = _named_columns(table, strata)
    for each in columns or [strata]:
        own = table.codes(each, what)
        codes = pd.factorize(codes * (own.max() + 1) + own)[0]
    return codes


def _survey_frame(survey: Survey, table: Table, units: Units) -> SurveyFrame:
    strata, ids = np.zeros(len(units), int), np.arange(len(units))
    if survey.strata is not None:
        strata = units.shared(_crossed(table, survey.strata, "survey's stratum"), "survey stratum")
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
    kind = SurveyFrame if survey.psu is None else ClusteredSurvey
    return kind(of_unit.astype(np.int32), stratum.astype(np.int32))


class PhaseCounts(NamedTuple):
    """The numbers of strata, primary units and replicates; None for those that were not named."""

    survey_strata: int | None
    primary_units: int | None
    label_strata: int | None
    replicates: int | None

    @classmethod
    def of(cls, phases: Phases, survey: Survey | None) -> "PhaseCounts":
        frame, draw = phases
        strata = primary = None
        if survey is not None and isinstance(frame, SurveyFrame):
            strata = None if survey.strata is None else int(frame.stratum.max()) + 1
            primary = None if survey.psu is None else len(frame.stratum)
        drawn_in = int(draw.strata.max()) + 1 if isinstance(draw, WithinStrata) else None
        replicates = len(frame.scales) if isinstance(frame, ReplicatedSurvey) else None
        return cls(strata, primary, drawn_in, replicates)


def phase_notes(phases: Phases, views: Views) -> Iterator[str]:
    """How the rows and the labels are taken to have come about, unless as in the paper."""
    counts = PhaseCounts.of(phases, survey := views.roles.survey)
    if survey is not None:
        facts = listed(_survey_facts(survey, counts))
        yield f"The rows are a survey sample{', with ' if facts else ''}{facts}."
    if phases.frame.is_finite:
        yield Message(Code.FINITE_POPULATION, rows=len(views.table))
    if counts.label_strata is not None:
        yield f"The labels count as fixed numbers drawn within {counts.label_strata:,} strata."


def _survey_facts(survey: Survey, counts: PhaseCounts) -> Iterator[str]:
    strata, primary, _, replicates = counts
    if survey.weights is not None:
        yield f"weights {survey.weights}"
    if strata is not None:
        yield f"{strata:,} strata"
    if primary is not None:
        yield f"{primary:,} primary units ({primary - (strata or 1):,} degrees of freedom)"
    if replicates is not None:
        yield f"{replicates:,} sets of replicate weights"


def _lonely(survey: Survey, frame: SurveyFrame, units: Units) -> list[Doubt]:
    """A warning of strata that have a single primary unit."""
    alone = (np.bincount(frame.stratum) == 1)[frame.stratum][frame.of_unit]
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
    for name in _named_columns(table, strata):
        if name in views.roles.expensive or name in views.gold:
            raise InputError(f"The strata {name!r} must be known for every row. Use its proxy.")
    codes = units.shared(_crossed(table, strata, "stratum"), "stratum")
    labelled = units.shared(views.labelled, "being labelled")
    sizes, labels = np.bincount(codes), np.bincount(codes, labelled)
    if labelled.any() and (empty := labels[codes] == 0).any():
        raise InputError(
            f"The stratum of rows {table.rows(units.to_rows(empty))} has no label, so nothing "
            "stands for its rows. Label some, or merge it with a similar stratum."
        )
    return codes.astype(np.int32), (sizes / np.maximum(labels, 1))[codes] * labelled


def single_label_warnings(phases: Phases, weights: np.ndarray, units: Units) -> list[str]:
    """A warning of strata in which only one of several units was labelled."""
    if not isinstance(phases.draw, WithinStrata):
        return []
    codes = phases.draw.strata
    single = (np.bincount(codes, weights > 0)[codes] == 1) & (weights > 1)
    message = (
        f"Rows {units.table.rows(units.to_rows(single))} are each the only label of their "
        "stratum, which shows no spread. Their distance from the overall fit stands in for it, so "
        "the intervals are likely to be too wide. Merge such strata, or label more."
    )
    return [message] if single.any() else []
