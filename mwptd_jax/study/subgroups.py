"""A fit to the rows that meet a condition, with the weights that they have in the whole study."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..preparation.options import Options
from ..tables.conditions import Condition, selected
from .intake import unused_name
from .state import StudyState


class Subgroup(NamedTuple):
    """The rows that meet a condition on the cheap columns."""

    condition: str
    rows: np.ndarray

    @classmethod
    def of(cls, state: StudyState, where: str | None) -> "Subgroup | None":
        if where is None:
            return None
        condition = Condition(where)
        return cls(condition.text, condition.rows(state.table, state.settings.expensive))

    @property
    def note(self) -> str:
        return (
            f"This result is for the {self.rows.sum():,} of {len(self.rows):,} rows where "
            f"{self.condition}."
        )

    def fitted_rows(self, options: Options) -> np.ndarray:
        """The rows that stay in the fit. A survey's variance needs its other primary units too."""
        return self.rows if options.survey is None else np.ones_like(self.rows)

    def applied(self, data: pd.DataFrame, options: Options) -> tuple[pd.DataFrame, Options]:
        """The data and options that fit these rows alone. A survey gives the others no weight."""
        if (survey := options.survey) is None:
            return selected(data, self.rows), options
        name = survey.weights or unused_name("in_subgroup", data.columns)
        data = data.assign(**{name: self.rows * (data[name] if survey.weights else 1.0)})
        return data, replace(options, survey=replace(survey, weights=name))
