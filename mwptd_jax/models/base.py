"""What the rest of the package asks of a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..catalogue import PERFECT_PREDICTION, Family, family_of, need_of
from ..core import Objective
from ..core.rows import Columns
from ..errors import InputError, unknown_name
from ..formulas.coding import Doubt
from ..formulas.statistics import Estimated
from ..tables import Table, Views
from ..tables.needs import Need
from .parameters import Layout


class Wording(NamedTuple):
    """A model in plain words, for readers who know no Python."""

    subject: str  # follows "estimates of", as in "the mean of score"
    tests_zero: bool = True  # whether anyone asks if its parameters are zero
    ratio: str | None = None  # exp of a slope; `subject` then reads "the ... of" and the model
    mean_of: str | None = None  # the column, if it is the one mean of all rows
    best_known_first: bool = False  # so that a short account may give the first parameters alone
    specification: str = ""  # what a paper has to add to `subject`, as in "with the terms x and z"


CUSTOM = Wording("the parameters of a custom model")

MORE_LABELS = "Label more rows, or simplify the model"


class Remedies(NamedTuple):
    """The ends of the messages about a failed fit. The defaults suit any loss of a user's."""

    separation: str = f"{PERFECT_PREDICTION}. {MORE_LABELS}"  # what it means, then what to do
    no_convergence: str = (
        "Try an init nearer the answer, and check that the loss has a minimum; if it has kinks, "
        "pass smooth=False"
    )


# A built-in model has no init to choose, and knows its own kinks.
BUILT_IN = Remedies(
    no_convergence="Look for extreme values, centre and scale the columns, or simplify the model"
)


NEWTON_UP_TO = 100  # parameters; beyond that L-BFGS does the bulk of the work


@dataclass(frozen=True)
class Encoded:
    """A model applied to a table: the loss, and the entries of the rows that it reads."""

    objective: Objective
    layout: Layout
    start: np.ndarray
    cheap: Columns
    gold: Columns  # only the entries that depend on an expensive column
    encode: Callable[[Columns], Columns]  # the same encoding, for traced columns
    may_be_kinked: bool = False  # the data have to decide
    notes: list[str] = field(default_factory=list)
    unimputed: tuple[str, ...] = ()  # gold entries that are neither predicted nor learned from
    estimated: dict[str, Estimated] = field(default_factory=dict)  # entries with gold statistics
    categories: dict[str, pd.Categorical] = field(default_factory=dict)  # each level needs a label
    doubts: tuple[Doubt, ...] = ()
    has_terms: bool = False  # of a formula, which can be collinear whatever the labels
    bookkeeping: tuple[str, ...] = ()  # entries that are no column of the user's
    refusal: str | None = None  # why it cannot be fitted, though it can be evaluated
    compared_within: tuple[str, str] | None = None  # the entry and column of a Cox model's strata


class BaseModel(ABC):
    """What to estimate: a `Model`, or a built-in model such as `ols` returns."""

    @abstractmethod
    def columns(self, table: Table) -> list[str]:
        """The columns that the loss reads."""

    @abstractmethod
    def encode(self, views: Views) -> Encoded:
        """The loss and its entries, from the checked columns of a table."""

    @abstractmethod
    def spec(self) -> dict[str, Any]:
        """A description in plain JSON values."""

    @property
    def declared(self) -> Family:
        """The facts about this kind of model."""
        return family_of(self.spec())

    def wording(self) -> Wording:
        """What it estimates, in the words of a report."""
        return CUSTOM

    @property
    def remedies(self) -> Remedies:
        """What its user can do about a fit that fails."""
        return Remedies()

    def named_columns(self) -> list[str]:
        """The columns that it reads, if it can tell without data."""
        return []

    def need(self, column: str) -> Need:
        """What it needs of a column's values."""
        return need_of(self.spec(), column)

    def words_for(self, column: str) -> tuple[str, ...]:
        """The words that it takes for values of a column."""
        return ()

    @property
    def has_margins(self) -> bool:
        """Whether its fits have average marginal effects."""
        return self.declared.has_margins


class ColumnModel(BaseModel):
    """A built-in model that takes the names of its columns, in place of a formula."""

    @staticmethod
    def check_names(*names: object) -> None:
        """Raise unless the model was given distinct names of columns."""
        if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise InputError(
                f"Give the names of {len(names)} different columns, not {list(names)!r:.200}."
            )

    def columns(self, table: Table) -> list[str]:
        for name in (names := self._columns_among(table.names)):
            if name not in table:
                raise unknown_name(f"column in {self!r}:", name, table.names)
        return names

    def _columns_among(self, available: Collection[str]) -> list[str]:
        """Its columns in a table with these names, which can decide how a term is read."""
        return self.named_columns()


def default_solver(size: int, bounded: bool = False) -> str:
    return "lbfgs" if bounded or size > NEWTON_UP_TO else "newton"


def without_unset(spec: dict[str, Any], *newer: str) -> dict[str, Any]:
    """A description without those `newer` options that are None, as earlier releases stored it."""
    return {name: value for name, value in spec.items() if value is not None or name not in newer}
