"""Start a study's ledger, and recover the model and the design of one that exists."""

import json
import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import pandas as pd

from ..checks import checked_seed
from ..design import Design
from ..errors import InputError, listed
from ..formulas.safety import check_formula
from ..models import BaseModel, FormulaModel, Model
from ..storage import Gold, Ledger, StudyFileError
from ..storage.ledger import FilePath
from ..tables import Roles
from ..tables.views import as_names
from .gold_columns import describe_gold
from .intake import split_storable
from .probes import design_probes, loss_probe, same_probes, same_values
from .rehearsal import rehearse
from .settings import Settings


def start_ledger(
    model: BaseModel,
    frame: pd.DataFrame,
    proxies: Any,
    *,
    design: Design,
    seed: int,
    expensive: Any,
    levels: Any,
    cluster: str | None,
    path: FilePath | None,
) -> tuple[Ledger, dict[str, pd.Series]]:
    """Check everything, then store it. Also returns the columns that a file cannot hold."""
    if not isinstance(design, Design):
        raise InputError(f"design must be a mw.Design, such as mw.Design(1000), not {design!r}.")
    if not isinstance(cluster, str | None):
        raise InputError("A study's cluster must be the name of a column.")
    seed, roles = checked_seed(seed), Roles.of(proxies, expensive)
    if cluster in roles.expensive or frame.index.name in roles.expensive:
        raise InputError("The id and the cluster must be cheap columns, known for every row.")
    gold = describe_gold(frame, roles, levels)
    if isinstance(model, FormulaModel):
        check_formula(model.formula, text_columns=_text_columns(frame, gold))
    problem = rehearse(model, frame, gold, roles, design, cluster)
    cheap = frame.drop(columns=list(roles.expensive), errors="ignore")
    table, unstored = split_storable(cheap, problem.views.table)
    if cluster in unstored:
        raise InputError(f"The cluster column {cluster!r} must be all numbers or all text.")
    probes = design_probes(design, model, problem.names)
    if isinstance(model, Model):
        probes["loss"] = loss_probe(model, table, gold, roles)
    every = {name: list(as_names(names, name)) for name, names in (proxies or {}).items()}
    settings = Settings(
        model=model.spec(),
        design=design.spec(),
        proxies={name: names if len(names) > 1 else names[0] for name, names in every.items()},
        expensive=list(roles.expensive),
        cluster=cluster,
        seed=seed,
        units=len(problem.units),
        parameters=problem.names,
        probes=probes,
    )
    settings = _with_earlier_probes(settings, path)
    return Ledger.create(path, table, gold=gold, settings=asdict(settings)), unstored


def _with_earlier_probes(settings: Settings, path: FilePath | None) -> Settings:
    """Rounding in the probes must not make a script that is run again look like a new study."""
    if path is None or not os.path.exists(path):
        return settings
    try:
        earlier = Settings.of(Ledger.open(path)).probes
    except StudyFileError:
        return settings  # Ledger.create explains
    return replace(settings, probes=earlier) if same_probes(earlier, settings.probes) else settings


def _text_columns(table: pd.DataFrame, gold: Sequence[Gold]) -> list[str]:
    def is_text(column: pd.Series) -> bool:
        return column.dtype.kind not in "biuf" and any(isinstance(cell, str) for cell in column)

    names = [str(name) for name, column in table.items() if is_text(column)]
    return names + [column.name for column in gold if column.kind == "text"]


def recover_model(
    given: BaseModel | None, settings: Settings, table: pd.DataFrame, gold: Sequence[Gold]
) -> BaseModel:
    if not isinstance(given, BaseModel | None):
        raise InputError(f"model must be mw.Model(loss, init), not {type(given).__name__}.")
    if given is None and settings.has_custom_loss:
        raise InputError(
            "This study has a custom loss, which is never stored. Pass it again: "
            "Study.load(path, model=...)."
        )
    if given is None:
        spec = settings.model
        check_formula(spec["formula"], text_columns=_text_columns(table, gold))
        return FormulaModel(spec["family"], spec["formula"], spec.get("option"))
    differences = _differences(settings.model, given.spec())
    if differences:
        difference = f"it differs in {listed(differences)}"
    elif isinstance(given, Model) and not same_values(
        settings.probes.get("loss"), loss_probe(given, table, gold, settings.roles)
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


def _differences(stored: dict[str, Any], spec: dict[str, Any]) -> list[str]:
    now = json.loads(json.dumps(spec))
    return [name for name, value in stored.items() if now.get(name) != value]
