"""The title, and the sentence that states the result."""

from collections.abc import Sequence

import pandas as pd

from ..agreement import event_of, spelt
from ..fit import FitResult
from . import plain
from .record import StudyRecord
from .saving import saving_clause

MOST_STATED = 3  # estimates in one sentence


def subject(fit: FitResult) -> str:
    """What is estimated. The mean of a label that says yes or no is a share."""
    if (event := _event(fit)) is not None:
        return f"the share of rows with {fit.layout.names[0]} = {spelt(event)}"
    return plain.term(fit.wording.subject)


def _event(fit: FitResult) -> str | float | None:
    for column in fit.labelled:
        is_its_mean = fit.wording.subject == f"the mean of {column.name}"
        if is_its_mean and fit.layout.names == (column.name,) and column.labels is not None:
            return event_of(column.labels)
    return None


def main_parameters(fit: FitResult, study: StudyRecord | None) -> list[str]:
    """Those that the study aimed at, or else all but the intercepts."""
    names = fit.layout.names
    target = study.design.target if study else None
    targets = target if isinstance(target, tuple) else (target,)
    aimed = [name for name in names if any(_aims_at(each, name) for each in targets)]
    return aimed or [n for n in names if n.split(":")[-1].lower() != "intercept"] or list(names)


def _aims_at(target: object, name: str) -> bool:
    return isinstance(target, str) and (name == target or name.startswith(f"{target}["))


def opening(
    fit: FitResult, main: Sequence[str], saved: pd.Series, alpha: float, study: StudyRecord | None
) -> str:
    facts = fit.diagnostics
    units = plain.counted(facts.units, "cluster" if facts.clustered else "row")
    basis = f"with labels for {facts.labels:,} of {units}"
    if fit.interim:
        stage = f", after {len(study.waves)} of {study.design.waves} waves" if study else ""
        basis = f"in this interim result{stage} and {basis}"
    text = f"{basis}, {_result(fit, main, alpha)}; {saving_clause(fit, saved[list(main)])}."
    if count := len(fit.warnings):
        which = "the warning" if count == 1 else f"the {count} warnings"
        text += f" Do not rely on this before reading {which} below."
    return text[0].upper() + text[1:]


def _result(fit: FitResult, main: Sequence[str], alpha: float) -> str:
    table = fit.conf_int(alpha).assign(estimate=fit.params).loc[list(main)]
    names, what = plain.terms(fit.layout.names), subject(fit)
    scale, unit = (1, "") if _event(fit) is None else (100, "%")

    def stated(name: str) -> str:
        row = scale * table.loc[name]
        values = plain.rounded([row.estimate, row.lower, row.upper], row.upper - row.lower)
        value, lower, upper = (each + unit for each in values)
        kind = f"{plain.level(alpha)} confidence interval " * (name == main[0])
        return f"{value} ({kind}{lower} to {upper})"

    if len(names) == 1 and not fit.wording.tests_zero:
        return f"we estimate {what} to be {stated(main[0])}"
    if len(main) <= MOST_STATED:
        found = plain.series(f"{stated(name)} for {names[name]}" for name in main)
        return f"we estimate {what}, and find {found}"
    if fit.wording.tests_zero:
        clear = ((table.lower > 0) | (table.upper < 0)).sum()
        others = " besides the intercept" * (len(main) == len(names) - 1 and "Intercept" in names)
        return (
            f"we estimate {what}, and find that {clear or 'none'} of {len(main)}{others} "
            f"differ{'s' * (clear < 2)} from zero with {plain.level(alpha)} confidence"
        )
    main = [table.estimate.idxmin(), table.estimate.idxmax()]
    low, high = (f"{stated(name)} for {names[name]}" for name in main)
    return f"we estimate {what}, and find values from {low} to {high}"
