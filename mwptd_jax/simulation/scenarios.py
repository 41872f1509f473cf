"""The cells of a simulation study: its designs, its scenarios, and the truth in each."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..core import Status
from ..core.frames import SURVEY_WEIGHT
from ..design import Design
from ..errors import FitError, InputError, listed
from ..preparation.conditioning import fit_rows
from ..preparation.recognition import evaluated
from ..results.simulation import TAKEN_NAMES
from .estimators import Comparison
from .generated import REFERENCE_ROWS, Scenario, check_keywords, surveyed
from .jobs import Setting

Scenarios: TypeAlias = Mapping[str, Sequence[Any]] | Sequence[Scenario] | pd.DataFrame
Truth = Mapping[str, ArrayLike] | ArrayLike
SIZE = "n"  # the one keyword of a scenario that sets the number of rows

# --------------------------------------------------------------------------------------------------
# Designs and scenarios, and the labels by which a result's table knows them.


def named_designs(design: object) -> dict[Hashable, Design]:
    """One design or several, checked, as a dict by name."""
    if isinstance(design, Design):
        return {"design": design}
    if isinstance(design, Sequence):
        design = dict(enumerate(design))
    if not (design and isinstance(design, Mapping)) or not all(
        isinstance(each, Design) for each in design.values()
    ):
        raise InputError("design must be a mw.Design, or a dict or list of them.")
    if len(set(map(str, design))) < len(design):
        raise InputError("The designs need names that differ as text.")
    return dict(design)


def listed_scenarios(given: Scenarios | None) -> Sequence[Scenario]:
    """Each scenario's keywords: every combination of a dict's values, or a table's rows."""
    if given is None:
        return [{}]
    if isinstance(given, Mapping):
        for name, values in given.items():
            if isinstance(values, str | Mapping) or not np.iterable(values):
                raise InputError(f"The scenarios' {name!r} must be a list of values.")
        rows = [dict(zip(given, values, strict=True)) for values in product(*given.values())]
    else:
        rows = given.to_dict("records") if isinstance(given, pd.DataFrame) else given  # type: ignore
    if not (isinstance(rows, Sequence) and all(isinstance(row, Mapping) for row in rows)):
        raise InputError('scenarios must be a dict such as {"noise": [0.5, 1]}, or a table.')
    if not rows or not rows[0]:
        raise InputError("scenarios is empty. Leave it out, or give each keyword a value.")
    if any(row.keys() != rows[0].keys() for row in rows):
        raise InputError("Every scenario must have the same keywords.")
    rows = [{name: _plain(row[name]) for name in rows[0]} for row in rows]
    for name, value in ((name, value) for row in rows for name, value in row.items()):
        if not isinstance(name, str) or (isinstance(value, float) and math.isnan(value)):
            raise InputError(f"A scenario needs keywords with values, not {name!r}: {value!r}.")
    labels = [tuple(map(label_of, row.values())) for row in rows]
    if len(set(labels)) < len(labels):
        twice = next(row for row, one in zip(rows, labels, strict=True) if labels.count(one) > 1)
        raise InputError(f"The scenario {twice} is there twice, or another has the same names.")
    return rows


def _plain(value: Any) -> Any:
    """A number as Python's own, and anything else as it is."""
    return value.item() if getattr(value, "shape", None) == () else value


def label_of(value: Any) -> Hashable:
    """A scenario's value as an entry of an index: a function by its name, an array as a tuple."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple) or hasattr(value, "tolist"):
        return tuple(label_of(_plain(item)) for item in value)
    return getattr(value, "__name__", None) or repr(value)


def factor_names(design: object, factors: Sequence[str] | None, scenario: Scenario) -> list[str]:
    """The levels of a result's index that tell its cells apart."""
    names = [] if isinstance(design, Design) else ["design"]
    if factors is not None:
        names = [factors] if isinstance(factors, str) else list(factors)
        keys = design if isinstance(design, Mapping) else [()]
        if any(len(design_labels(key, factors)) != len(names) for key in keys):
            raise InputError(
                f"With the factors {listed(names)}, design must be a dict whose keys have a value "
                "for each."
            )
    names += scenario
    for name in names:
        if name in TAKEN_NAMES or names.count(name) > 1:
            raise InputError(f"The result has another use for {name!r}. Rename that factor.")
    return names


def design_labels(key: Hashable, factors: Sequence[str] | None) -> tuple[Hashable, ...]:
    """A design's entries in the index: its key, or with factors the parts of that."""
    return key if factors is not None and isinstance(key, tuple) else (key,)


# --------------------------------------------------------------------------------------------------
# The true values in one scenario.

# Rows behind the truth for each row of a study. Its error is then at most a twentieth of a study's.
ROWS_A_ROW = 400
LEAST_DRAWS, MOST_DRAWS = 10, 200


class TrueValues(NamedTuple):
    """The parameters and the quantities against which errors are measured."""

    values: np.ndarray
    notes: tuple[str, ...] = ()


def true_values(
    truth: Truth | Callable[..., Truth] | None,
    scenario: Scenario,
    setting: Setting,
    comparison: Comparison,
    n: int,
) -> TrueValues:
    """The truth as it is given, or else the fit to the table or to large draws."""
    layout, notes, stated = setting.problem.encoded.layout, tuple[str, ...](), {}
    if callable(truth):
        keywords = {name: value for name, value in scenario.items() if name != SIZE}
        check_keywords(truth, "truth", 0, keywords)
        truth = truth(**keywords)
    if isinstance(truth, Mapping):
        further = comparison.names[len(layout.names) :]
        stated = {name: truth[name] for name in further if name in truth}
        truth = {name: value for name, value in truth.items() if name not in stated}
    if truth is not None:
        params = layout.flatten(truth, "truth")
    elif setting.drawing is None:
        params = np.asarray(setting.starts.gold.params)
    else:
        count = int(np.clip(math.ceil(ROWS_A_ROW * n / REFERENCE_ROWS), LEAST_DRAWS, MOST_DRAWS))
        params = np.mean([_fit_to_draw(setting, number) for number in range(count)], axis=0)
        notes = (f"The truth is the mean of the fits to {count} draws of {REFERENCE_ROWS:,} rows.",)
    values = params
    if comparison.quantities is not None:
        values = np.concatenate([params, evaluated(comparison.quantities, (params,))])
    values = np.array([stated.get(*each) for each in zip(comparison.names, values, strict=True)])
    if not np.isfinite(values).all():
        name = comparison.names[np.argmin(np.isfinite(values))]
        raise InputError(f"The true value of {name!r} is not finite.")
    return TrueValues(values.astype(float), notes)


def _fit_to_draw(setting: Setting, number: int) -> np.ndarray:
    problem, survey = setting.problem, setting.options.survey
    assert setting.drawing is not None
    table = setting.drawing.large_table(number)
    entries = problem.encoded.encode(table)
    if survey is not None:
        entries[SURVEY_WEIGHT] = surveyed(survey, table)[0]
    columns = {name: np.asarray(entries[name]) for name in problem.encoded.cheap}
    solution = fit_rows(problem.objective, columns, setting.starts.gold.params)
    if solution.status != Status.OK:
        raise FitError("The fit to a large draw failed, so the truth is unknown. Give truth=.")
    return np.asarray(solution.params)
