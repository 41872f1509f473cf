"""What a result keeps of its call to `fit`, so that margins can run through that same fit."""

import copy
import pickle
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, is_dataclass, replace
from typing import TypeVar

import jax
import numpy as np
import pandas as pd

from ..arguments import Data, PerRow
from ..errors import InputError, MwptdWarning, warn
from ..models import BaseModel, FormulaModel
from ..models.margins import MARGIN, Margins
from ..models.parameters import named_layout
from ..preparation.options import Options
from ..preparation.problem import read
from ..results import Estimates, FitResult
from ..tables import Roles, Table, Views

Fit = Callable[[BaseModel, Data, PerRow | None, Options], FitResult]
Value = TypeVar("Value")
_CONTAINERS = (list, dict, pd.Categorical)


@dataclass(frozen=True)
class FitCall:
    """A call to `fit`, kept so that it can be repeated for the marginal effects."""

    fit: Fit
    model: FormulaModel
    data: Data  # the columns in use, as they were
    weights: PerRow | None
    options: Options | None  # None once pickled with a learner that cannot be

    @classmethod
    def of(
        cls, fit: Fit, model: BaseModel, views: Views, weights: PerRow | None, options: Options
    ) -> "FitCall | None":
        """A copy of the call, as the caller may change the original. None if it has no margins."""
        if not (isinstance(model, FormulaModel) and model.has_margins):
            return None
        named = dict.fromkeys([*views.cheap, *_strings(weights), *_strings(options)])
        data = _columns(views.table, [name for name in named if name in views.table])
        return cls(fit, model, data, _copied(weights), _copied_options(options))

    def __getstate__(self) -> dict[str, object]:
        try:
            pickle.dumps(self.options and self.options.learner)
        except (pickle.PicklingError, AttributeError, TypeError):
            return vars(self) | {"options": None, "data": {}}
        return vars(self)

    def margins(self, fitted: FitResult, chosen: tuple[str, ...]) -> Estimates:
        """The average marginal effects of the `chosen` covariates, or of all if none is chosen."""
        if (options := self.options) is None:
            raise InputError("This fit's learner could not be pickled. Fit again for margins.")
        model = Margins(self.model, fitted.labels_only.params.to_numpy(), chosen)
        roles = Roles.of(options.proxies, options.expensive)
        if (linear := self._from_coefficients(model, fitted, roles)) is not None:
            return linear
        if not isinstance(options.tuning, str):  # a matrix has no rows for the effects
            options = replace(options, tuning="diagonal")
        with warnings.catch_warnings(action="ignore", category=MwptdWarning):
            stacked = self.fit(model, self.data, self.weights, options)
        if not fitted.warnings:  # else the user has been warned of these labels already
            for message in stacked.warnings:
                warn(message)
        size = len(model.fitted)
        names = tuple(name.removeprefix(MARGIN) for name in stacked.layout.names[size:])
        return stacked._combined(np.eye(size + len(names))[size:], named_layout(names))

    def _from_coefficients(
        self, model: Margins, fitted: FitResult, roles: Roles
    ) -> Estimates | None:
        """The effects as contrasts, with no other fit, if they are alike in all rows; or None."""
        with jax.enable_x64(True):
            views, _ = read(model, self.data, roles, None)
            effects = model.effects(replace(views, proxies={}))
            rows = effects.as_contrasts()
        if rows is None or effects.regression.encoded.layout.names != fitted.layout.names:
            return None
        return fitted._combined(rows, named_layout(effects.names))


def _strings(value: object) -> Iterator[str]:
    """Whatever in an argument may name a column."""
    if value is None or isinstance(value, int):
        return
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping):
        for name, each in value.items():
            yield from _strings(name)
            yield from _strings(each)
    elif isinstance(value, list | tuple | pd.Index) and len(value) and isinstance(value[0], str):
        yield from (each for each in value if isinstance(each, str))
    elif is_dataclass(value):
        for each in vars(value).values():
            yield from _strings(each)


def _copied_options(options: Options) -> Options:
    return replace(options, **{name: _copied(value) for name, value in vars(options).items()})


def _copied(values: Value) -> Value:
    """A copy of a column or a container, and any other value as it is.

    An embedding is too large for a copy, and a learner is copied when it is fitted.
    """
    if isinstance(values, pd.Series):
        return values.copy()  # `copy.copy` would share its data
    is_column = isinstance(values, np.ndarray) and values.ndim == 1
    return copy.copy(values) if is_column or isinstance(values, _CONTAINERS) else values


def _columns(table: Table, names: list[str]) -> Data:
    """Some columns in the form in which they were given, safe from later changes."""
    columns = table.select(names)
    if isinstance(columns, Mapping):
        return {name: _copied(values) for name, values in columns.items()}
    return columns
