"""Open a study that exists: recover its model and design, and know it when it is begun again."""

import json
import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import pandas as pd

from ..arguments import FilePath
from ..design import Design
from ..errors import InputError, MwptdWarning, listed
from ..files.writing import printed
from ..large_cells import EXACT_WHOLE
from ..messages import Code, Message
from ..models import BaseModel, Model
from ..models.stored import check_spec, from_spec
from ..preparation.options import Options
from ..preparation.recognition import design_probes, same_probes, same_values
from ..storage import Gold, Ledger, Snapshot, StudyFileError
from ..storage.database import to_json
from .answers import Value, truth_of
from .rehearsal import loss_probe, rehearse
from .settings import Settings

# --------------------------------------------------------------------------------------------------
# Recover the model and the design of a study that exists, and try them on new kinds of label.


def rehearse_labels(
    settings: Settings,
    table: pd.DataFrame,
    gold: Sequence[Gold],
    changed: Gold,
    values: Sequence[Value],
) -> None:
    """Raise InputError unless the study can finish with labels like `values` in this column."""
    if settings.has_custom_loss:
        if changed.kind == "text":
            raise InputError("A custom loss takes only numbers.")
        return
    levels = list(changed.levels or sorted(set(values)))
    if len(levels) < 2:  # the others are yet to come
        others: list[Value] = ["a", "b"] if changed.kind == "text" else [1.0, 0.5]
        levels = list(dict.fromkeys([*levels, *others]))[:2]
    trial = [replace(changed, levels=tuple(levels)) if c.name == changed.name else c for c in gold]
    try:
        design = Design.from_spec(settings.design)
    except InputError:  # its rule or its target is Python code
        design = settings.budget_design
    model = _stored_model(settings, table, trial)
    options = Options(
        proxies=settings.proxies,
        expensive=settings.expensive,
        cluster=settings.cluster,
        survey=settings.roles.survey,
        population=settings.population,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MwptdWarning)  # they were given as the study began
        rehearse(model, table, trial, design, options)


def _stored_model(settings: Settings, table: pd.DataFrame, gold: Sequence[Gold]) -> BaseModel:
    """The built-in model that the settings describe, once it is checked to be safe."""
    check_spec(settings.model, text_columns(table, gold))
    return from_spec(settings.model)


def text_columns(table: pd.DataFrame, gold: Sequence[Gold]) -> list[str]:
    """The names of the cheap and gold columns that hold text."""

    def is_text(column: pd.Series) -> bool:
        return column.dtype.kind not in "biuf" and any(isinstance(cell, str) for cell in column)

    names = [str(name) for name, column in table.items() if is_text(column)]
    return names + [column.name for column in gold if column.kind == "text"]


def recover_model(
    given: BaseModel | None, settings: Settings, snapshot: Snapshot, first: Sequence[Gold]
) -> BaseModel:
    """The study's model: the `given` one if it is the same, or else the stored one.

    `first` holds the gold columns as they were when the loss was probed.
    """
    if not isinstance(given, BaseModel | None):
        raise InputError(f"model must be mw.Model(loss, init), not {type(given).__name__}.")
    if given is None and settings.has_custom_loss:
        raise InputError(
            "This study has a custom loss, which is never stored. Pass it again: "
            f"{Message(Code.PASS_LOSS)}."
        )
    if given is None:
        return _stored_model(settings, snapshot.table, snapshot.gold)
    differences = _differences(settings.model, given.spec())
    if differences:
        difference = f"it differs in {listed(differences)}"
    elif isinstance(given, Model) and not same_values(
        settings.probes.get("loss"), loss_probe(given, snapshot.table, first, settings.roles)
    ):
        difference = "its loss gives other values"
    else:
        return given
    raise InputError(
        f"This is not the model that the study began with: {difference}. Load the study with the "
        "original; any other model can then be fitted to its labels."
    )


def recover_design(given: Design | None, settings: Settings, model: BaseModel) -> Design:
    """The study's design: the `given` one if it is the same, or else the stored one."""
    if given is None:
        return Design.from_spec(settings.design)
    if not isinstance(given, Design):
        raise InputError(f"design must be a mw.Design, not {given!r}.")
    now = design_probes(given, model, settings.parameters)
    differences = _differences(settings.design, given.spec()) or [
        name
        for name in ("target", "rule")
        if not same_values(settings.probes.get(name), now.get(name))
    ]
    if differences:
        raise InputError(
            f"This is not the design that the study began with: it differs in "
            f"{listed(differences)}. A design cannot change part way."
        )
    return given


def _differences(stored: dict[str, object], spec: Mapping[str, object]) -> list[str]:
    now = json.loads(json.dumps(spec))
    return [name for name in stored | now if now.get(name) != stored.get(name)]


# --------------------------------------------------------------------------------------------------
# Recognise the study that a script or a command began when it is run again.
#
# A later release may read the same data into other types, or presume otherwise of the labels to
# come, so what the user gave is compared by value, and what was derived from it is not.


def study_at(path: FilePath | None, gold: Sequence[Gold]) -> Ledger | None:
    """The study in the file, if there is one and it was begun with these gold columns."""
    if path is None or not os.path.exists(path):
        return None
    try:
        earlier = Ledger.open(path)
        Settings.of(earlier)
    except StudyFileError:
        return None  # Ledger.create explains
    is_same = len(gold) == len(earlier.gold) and all(map(_same_declaration, earlier.gold, gold))
    return earlier if is_same else None


def _same_declaration(earlier: Gold, now: Gold) -> bool:
    """Whether two gold columns have one name, and declared levels that mean the same."""

    def meanings(gold: Gold) -> list[str]:
        pairs = ((level, truth_of(level)) for level in gold.levels or ())
        texts = [
            str(level if truth is None else truth).removesuffix(".0") for level, truth in pairs
        ]
        return texts if earlier.ordered else sorted(texts)

    return earlier.name == now.name and meanings(earlier) == meanings(now)


def is_same_study(earlier: Ledger, settings: Settings, table: pd.DataFrame) -> bool:
    """Whether `earlier` began with these settings and data, allowing for older ways to read."""
    probes = Settings.of(earlier).probes
    now = json.loads(to_json(replace(settings, probes=probes).document(), "The settings"))
    # As text, since a probe may be NaN. Rounding in the probes does not make a new study.
    if to_json(now) != to_json(earlier.settings) or not same_probes(probes, settings.probes):
        return False
    stored = earlier.snapshot().table
    if not stored.index.equals(table.index):
        return False
    # Format 1 kept a JSON object as one column of text, and left out a Parquet file's range index.
    nested = [n for n in stored if _holds_objects(stored[n]) and not _holds_objects(table.get(n))]
    stored, table = _without_split_objects(stored, table)
    parts = tuple(f"{name}." for name in nested)
    added = [name for name in table if name not in stored and not name.startswith(parts)]
    return all(_counts_rows(table[name]) for name in added) and all(
        name in table and _same_values(stored[name], table[name])
        for name in stored.columns.difference(nested)
    )


def _without_split_objects(
    stored: pd.DataFrame, table: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Both tables without the objects that an older study split into a column for each key."""
    for name in [name for name in table if name not in stored and _holds_objects(table[name])]:
        if split := [column for column in stored if column.startswith(f"{name}.")]:
            stored = stored.drop(columns=split)
            table = table.drop(columns=[name, *split], errors="ignore")
    return stored, table


def _holds_objects(column: pd.Series | None) -> bool:
    is_text = column is not None and column.dtype.kind == "O"
    return is_text and any(text.startswith("{") for text in printed(column))


def _counts_rows(column: pd.Series) -> bool:
    """Whether the column is evenly spaced integers, as a range index is."""
    return column.dtype.kind == "i" and column.is_unique and column.diff().nunique() == 1


def _uncoded(column: pd.Series) -> pd.Series:
    is_timed = (
        isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype.kind == "M"
    )
    return column.astype(column.cat.categories.dtype) if is_timed else column


def _same_values(stored: pd.Series, now: pd.Series) -> bool:
    """Whether two columns hold the same values, whatever types they were read as."""
    if stored.equals(now):
        return True
    stored, now = _uncoded(stored), _uncoded(now)
    if isinstance(now.dtype, pd.DatetimeTZDtype) and stored.dtype.kind == "M":
        zone = stored.dt.tz  # UTC in format 1
        now = now.dt.tz_localize(None) if zone is None else now.dt.tz_convert(zone)
    if stored.dtype.kind == "f" and now.dtype.kind == "O" and stored.abs().max() >= EXACT_WHOLE:
        with suppress(TypeError, ValueError):  # the first release read long ids as floats
            now = now.astype(object).map(float, na_action="ignore")
    pairs = zip(printed(stored), printed(now), strict=True)
    return all(first.removesuffix(".0") == second.removesuffix(".0") for first, second in pairs)
