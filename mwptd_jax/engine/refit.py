"""What a result keeps of its call to `fit`, so that margins can run through that same fit."""

import copy
import inspect
import pickle
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, is_dataclass, replace
from functools import wraps
from typing import Any, ParamSpec

import jax
import narwhals as nw
import numpy as np
import pandas as pd

from ..errors import InputError, MwptdWarning, warn
from ..models import FormulaModel
from ..models.margins import MARGIN, Margins
from ..models.parameters import named_layout
from ..preparation.problem import read
from ..results import Estimates, FitResult
from ..tables import Roles, Table

Arguments = ParamSpec("Arguments")


@dataclass(frozen=True)
class FitCall:
    fit: Callable[..., FitResult]
    model: FormulaModel
    data: Any  # the columns in use, as they were
    options: dict[str, Any]
    lost_learner: bool = False

    def __getstate__(self) -> dict[str, Any]:
        try:
            pickle.dumps(self.options.get("learner"))
        except (pickle.PicklingError, AttributeError, TypeError):
            return vars(self) | {"options": {}, "data": None, "lost_learner": True}
        return vars(self)

    def margins(self, fitted: FitResult, chosen: tuple[str, ...]) -> Estimates:
        if self.lost_learner:
            raise InputError("This fit's learner could not be pickled. Fit again for margins.")
        model = Margins(self.model, fitted.labels_only.params.to_numpy(), chosen)
        if (linear := self._from_coefficients(model, fitted)) is not None:
            return linear
        options = dict(self.options)
        if not isinstance(options.get("tuning"), str):  # a matrix has no rows for the effects
            options.pop("tuning", None)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MwptdWarning)
            stacked = self.fit(model, self.data, **options)
        for message in () if fitted.warnings else stacked.warnings:
            warn(message)
        size = len(model.fitted)
        names = tuple(name.removeprefix(MARGIN) for name in stacked.layout.names[size:])
        return stacked._combined(np.eye(size + len(names))[size:], named_layout(names))

    def _from_coefficients(self, model: Margins, fitted: FitResult) -> Estimates | None:
        """Effects that are alike in every row need no average, and so no other fit."""
        roles = Roles.of(self.options.get("proxies"), self.options.get("expensive"))
        with jax.enable_x64(True):
            effects = model.effects(replace(read(model, self.data, roles, None)[0], proxies={}))
            rows = effects.as_contrasts()
        if rows is None or effects.regression.encoded.layout.names != fitted.layout.names:
            return None
        return fitted._combined(rows, named_layout(effects.names))


def keeping_call(fit: Callable[Arguments, FitResult]) -> Callable[Arguments, FitResult]:
    """`fit`, whose results can give margins if their model has any."""
    signature = inspect.signature(fit)

    @wraps(fit)
    def keeping(*args: Arguments.args, **kwargs: Arguments.kwargs) -> FitResult:
        result, options = fit(*args, **kwargs), signature.bind(*args, **kwargs).arguments
        model, data = options.pop("model"), options.pop("data")
        if not model.has_margins:
            return result
        table = data if isinstance(data, Table) else Table(data)
        named = [*model.columns(table), *_texts(options)]
        data = _only(table._source, [name for name in dict.fromkeys(named) if name in table])
        options = {name: _kept(value) for name, value in options.items()}
        return replace(result, _call=FitCall(keeping, model, data, options))

    return keeping


def _texts(value: object) -> Iterator[str]:
    """Whatever in an argument may name a column."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping):
        yield from _texts([*value.keys()])
        for each in value.values():
            yield from _texts(each)
    elif isinstance(value, list | tuple | pd.Index) and len(value) and isinstance(value[0], str):
        yield from (each for each in value if isinstance(each, str))
    elif is_dataclass(value):
        yield from _texts(vars(value))


def _kept(values: Any) -> Any:
    """A copy, as the caller may change the original. An embedding is too large for one."""
    if isinstance(values, np.ndarray | pd.Series):
        return values.copy() if values.ndim == 1 else values
    return copy.copy(values) if isinstance(values, list | dict | pd.Categorical) else values


def _only(source: Any, names: list[str]) -> Any:
    if isinstance(source, pd.DataFrame):
        return source.take(source.columns.get_indexer_for(names), axis=1)
    if isinstance(source, Mapping):
        return {name: _kept(values) for name, values in source.items() if name in names}
    return nw.to_native(source.select(names))
