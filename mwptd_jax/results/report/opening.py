"""The title, and the sentence that states the result."""

from collections.abc import Sequence

import pandas as pd

from ..agreement import event_of, spelt
from ..fit import FitResult
from ..scales import as_ratios, ratio_name
from . import plain
from .contents import Contents
from .course import StudyRecord
from .saving import saving_clause

MOST_STATED = 3  # estimates in one sentence


def subject(fit: FitResult) -> str:
    """What is estimated. The mean of a label that says yes or no is a share."""
    if (event := _event(fit)) is None:
        return plain.term(fit.wording.subject)
    whole = "the population" if fit.diagnostics.survey else "rows"
    return f"the share of {whole} with {fit.layout.names[0]} = {spelt(event)}"


def _event(fit: FitResult) -> str | float | None:
    for column in fit.labelled:
        is_its_mean = fit.wording.mean_of == column.name
        if is_its_mean and fit.layout.names == (column.name,) and column.labels is not None:
            return event_of(column.labels)
    return None


def main_parameters(fit: FitResult, study: StudyRecord | None) -> list[str]:
    """Those that the study aimed at, or else all but intercepts and the like."""
    target = study.design.target if study else None
    targets = target if isinstance(target, tuple) else (target,)
    aimed = [name for name in fit.layout.names if any(_aims_at(each, name) for each in targets)]
    return aimed or list(fit.layout.slopes)


def _aims_at(target: object, name: str) -> bool:
    return isinstance(target, str) and (name == target or name.startswith(f"{target}["))


def opening(
    fit: FitResult,
    main: Sequence[str],
    saved: pd.Series,
    contents: Contents,
    study: StudyRecord | None,
) -> str:
    facts = fit.diagnostics
    units = plain.counted(facts.units, "cluster" if facts.clustered else "row")
    labelled = "all" if facts.labels == facts.units else f"{facts.labels:,} of"
    basis = f"With labels for {labelled} {units}"
    if fit.interim and study:
        basis += f" so far, after {len(study.waves)} of {study.planned_waves} waves"
    result = _leader(fit, contents) if fit.layout.reference else _result(fit, main, contents)
    text = f"{basis}, {result}; {saving_clause(fit, saved[list(main)])}."
    if count := len(fit.warnings):
        which = "the warning" if count == 1 else f"the {count} warnings"
        text += f" Do not rely on this before reading {which} below."
    return text


def _leader(fit: FitResult, contents: Contents) -> str:
    ranks = contents.ranks_of(fit)
    first, rivals = ranks["rank"].idxmin(), int((ranks.lower == 1).sum()) - 1
    text = f"we rank {first} first of {len(ranks)} competitors"
    if not rivals:
        return f"{text}, ahead of all others with {contents.level} confidence"
    return f"{text}, though {plain.counted(rivals, 'other')} could be first as well"


def _result(fit: FitResult, main: Sequence[str], contents: Contents) -> str:
    table, names, what = (
        contents.table(fit).loc[list(main)],
        plain.terms(fit.layout.names),
        subject(fit),
    )
    unit = "" if _event(fit) is None else "%"
    table = 100 * table if unit else table

    def stated(name: str, is_first: bool) -> str:
        row = table.loc[name]
        values = plain.rounded([row.estimate, row.lower, row.upper], row.upper - row.lower)
        value, lower, upper = (each + unit for each in values)
        kind = contents.interval.replace("interval", "confidence interval ") if is_first else ""
        return f"{value} ({kind}{lower} to {upper})"

    def each_of(chosen: Sequence[str]) -> list[str]:
        return [f"{stated(name, not k)} for {names[name]}" for k, name in enumerate(chosen)]

    if len(names) == 1 and not fit.wording.tests_zero:
        return f"we estimate {what} to be {stated(main[0], True)}"
    ratio = ratio_name(fit.wording, fit.layout)
    if ratio and len(main) <= MOST_STATED and set(main) <= set(fit.layout.slopes):
        table, model = as_ratios(table), what.partition(" of ")[2]
        kind = f"{ratio}s" if len(main) > 1 else f"{'an' if ratio == 'odds ratio' else 'a'} {ratio}"
        return f"we fit {model}, and find {kind} of {plain.series(each_of(main))}"
    if len(main) <= MOST_STATED or fit.wording.best_known_first:
        return f"we estimate {what}, and find {plain.series(each_of(main[:MOST_STATED]))}"
    if fit.wording.tests_zero:
        clear = ((table.lower > 0) | (table.upper < 0)).sum()
        verb = "differs" if clear < 2 else "differ"
        return (
            f"we estimate {what}, and find that {clear or 'none'} of the {len(main)} main ones "
            f"{verb} from zero with {contents.level} confidence"
        )
    low, high = each_of([table.estimate.idxmin(), table.estimate.idxmax()])
    return f"we estimate {what}, and find values from {low} to {high}"
