"""How far unmeasurable rows could move an estimate, whatever their values (Manski's bounds)."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..errors import InputError, listed
from ..messages import Code, Message
from ..models import BaseModel, FormulaModel
from ..results import FitResult
from ..storage import Gold, Snapshot
from .answers import Value
from .settings import Settings
from .weighting import Stage, design_weights, with_gold

MOST_COEFFICIENTS = 12  # each may take two fits
Refit = Callable[..., FitResult]  # from the data and their weights, with options of `fit`


def with_worst_case(
    fit: FitResult,
    model: BaseModel,
    refit: Refit,
    *,
    snapshot: Snapshot,
    settings: Settings,
    stage: Stage,
    outcome_range: Sequence[float] | None,
    fitted: np.ndarray | None = None,
) -> FitResult:
    """The fit with its bounds, if rows are unmeasurable and the outcome alone is gold.

    `fitted` marks the rows that `refit` keeps, if it keeps only some.
    """
    kept = stage.included if fitted is None else stage.included & fitted
    rows = np.array([row for row in snapshot.unmeasurable if kept[row]], int)
    response = model.declared.response
    is_small = response == "monotone" or len(fit.params) <= MOST_COEFFICIENTS
    if not (len(rows) and response and is_small and isinstance(model, FormulaModel)):
        return fit
    gold = next((each for each in snapshot.gold if each.name == model.sides.outcome.expr), None)
    if gold is None or gold.shape:
        return fit
    held = snapshot.labels[gold.name]
    ends = _ends(gold, held) if outcome_range is None else _checked_range(outcome_range, held)
    if ends is None:
        advice = Message(Code.UNBOUNDED, name=gold.name)
        return replace(fit, notes=(*fit.notes, advice)) if gold.kind == "number" else fit
    weights = design_weights(stage, snapshot, settings)

    def fit_with(is_high: np.ndarray, **options: str | None) -> FitResult:
        filled = pd.DataFrame({gold.name: [ends[high] for high in is_high.tolist()]})
        labels, labelled = pd.concat([snapshot.labels, filled]), np.append(snapshot.labelled, rows)
        whole = replace(snapshot, labels=labels, labelled=labelled)
        return refit(with_gold(whole, settings, stage.included), weights, **options)

    try:
        patterns = np.zeros((1, len(rows)), bool)
        if response == "linear":
            by_row = fit_with(patterns[0], cluster=None, interval="calibrated")
            patterns = _directions(by_row, np.searchsorted(np.flatnonzero(weights * kept), rows))
        fits = [fit, *map(fit_with, np.unique(np.concatenate([patterns, ~patterns]), axis=0))]
    except InputError:  # as when another gold column is in the model
        return fit
    bounds = _extremes(fits).loc[fit.params.index]
    return replace(fit, worst_case=bounds, notes=(*fit.notes, _note(bounds, gold, ends)))


def _extremes(fits: Sequence[FitResult]) -> pd.DataFrame:
    """For each parameter, the outermost of the fits' estimates and of their intervals' ends."""
    every = pd.concat(fit.conf_int().assign(estimate=fit.params) for fit in fits)
    return every.groupby(level=0).agg(
        lowest=("estimate", "min"),
        highest=("estimate", "max"),
        lower=("lower", "min"),
        upper=("upper", "max"),
    )


def _ends(gold: Gold, labels: pd.Series) -> tuple[Value, Value] | None:
    """The extreme values: of the declared levels, or 0 and 1 if no label lies outside those."""
    values = sorted(set(gold.levels or labels))
    if gold.kind == "text":
        return (values[0], values[1]) if len(values) == 2 else None
    if gold.levels:
        return values[0], values[-1]
    return (0.0, 1.0) if labels.between(0, 1).all() else None


def _checked_range(ends: Sequence[float], labels: pd.Series) -> tuple[float, float]:
    try:
        low, high = map(float, ends)
        if np.isfinite([low, high]).all() and labels.between(low, high).all():
            return low, high
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"The outcome's range must be two numbers that enclose every label, not {ends!r}. The "
        f"labels run from {labels.min()} to {labels.max()}."
    )


def _directions(fit: FitResult, labels: np.ndarray) -> np.ndarray:
    """For each coefficient, which of these labels raise it by rising."""
    assert fit._calibrated is not None
    highest, lowest = np.asarray(fit._calibrated.terms.changes)[:2, :, labels]
    return highest > lowest


def _note(bounds: pd.DataFrame, gold: Gold, ends: tuple[Value, Value]) -> str:
    low, high = (f"{end:g}" if gold.kind == "number" else repr(end) for end in ends)
    ranges = (
        f"{name} from {b.lowest:.4g} to {b.highest:.4g} "
        f"(95% interval {b.lower:.4g} to {b.upper:.4g})"
        for name, b in bounds.iterrows()
    )
    shown = listed(ranges, MOST_COEFFICIENTS)
    return Message(Code.WORST_CASE, name=gold.name, low=low, high=high, ranges=shown)
