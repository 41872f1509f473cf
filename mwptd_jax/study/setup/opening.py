"""Recover the model and the design of a study that exists, and try them on new kinds of label."""

import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from ...design import Design
from ...errors import InputError, MwptdWarning, listed
from ...messages import Code, Message
from ...models import BaseModel, Model
from ...models.stored import check_spec, from_spec
from ...preparation.options import Options
from ...recognition.studies import design_probes, same_values
from ...storage import Gold, Snapshot
from ..checking.answers import Value
from ..probes import loss_probe
from ..rehearsal import rehearse
from ..settings import Settings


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
    check_spec(settings.model, text_columns(table, gold))
    return from_spec(settings.model)


def text_columns(table: pd.DataFrame, gold: Sequence[Gold]) -> list[str]:
    def is_text(column: pd.Series) -> bool:
        return column.dtype.kind not in "biuf" and any(isinstance(cell, str) for cell in column)

    names = [str(name) for name, column in table.items() if is_text(column)]
    return names + [column.name for column in gold if column.kind == "text"]


def recover_model(
    given: BaseModel | None, settings: Settings, snapshot: Snapshot, first: Sequence[Gold]
) -> BaseModel:
    """`first` holds the gold columns as they were when the loss was probed."""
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
