"""Compare the labels that several people gave for the same rows."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ...errors import InputError, listed, warn
from ...files.ids import UnitId
from ...files.returned import ReturnedSheet
from ...storage import Gold, Receipt
from ...storage.gold import LabelValue, same_label
from ...storage.outcomes import Measurement
from .answers import Answer
from .review import Reading


@dataclass(frozen=True)
class Disagreement:
    """A gold cell on which people differ.

    Attributes:
        unit: The row's id.
        column: The gold column.
        values: What each sheet gave, or each annotator of an export.
        recorded: The label that the study already held there and still holds, if any.
    """

    unit: UnitId
    column: str
    values: dict[str, object]
    recorded: object = None


@dataclass(frozen=True)
class SheetReceipt(Receipt):
    """A receipt for returned sheets. No row with a disagreement was stored or changed.

    Attributes:
        compared: The number of rows that were labelled more than once.
        disagreements: Each gold cell on which people differ.
        agreed: For each row with a disagreement, the gold cells on which there is none.
    """

    compared: int = 0
    disagreements: tuple[Disagreement, ...] = ()
    agreed: dict[UnitId, dict[str, object]] = field(default_factory=dict, repr=False)


def store_agreed(
    sheet: ReturnedSheet,
    readings: Sequence[Reading],
    marks: Mapping[str, list[Answer]],
    outcomes: Mapping[UnitId, Measurement],
    store: Callable[[pd.DataFrame], Receipt],
) -> SheetReceipt:
    """Store each row whose labels are all the same once read, so that Yes agrees with 1.

    A blank is no opinion, but one of the `marks`, such as "?", disagrees with a label.
    """
    sources, disagreements, compared = sheet.sources(), [], set()
    agreed: dict[UnitId, dict[str, object]] = {unit: {} for unit in sheet.cells.index.tolist()}
    for expected, values in readings:
        name = expected.gold.name
        given: dict[UnitId, dict[Answer, LabelValue]] = defaultdict(dict)
        for answer, value in values.items():
            given[answer.unit][answer] = _cleaned(expected.gold, answer, value)
        for mark in marks[name]:
            if mark.unit in given:
                given[mark.unit][mark] = mark.text
        for unit, answers in given.items():
            first, *others = answers.values()
            if others:
                compared.add(unit)
            if all(same_label({name: first}, {name: other}) for other in others):
                agreed[unit][name] = first
            else:
                held = (outcomes.get(unit, Measurement()).label or {}).get(name)
                disagreements.append(Disagreement(unit, name, _by_source(answers, sources), held))
    order = {unit: at for at, unit in enumerate(agreed)}
    disagreements.sort(key=lambda each: order[each.unit])
    disputed = {unit: agreed.pop(unit) for unit in dict.fromkeys(d.unit for d in disagreements)}
    receipt = store(_as_frame(agreed, [expected.gold.name for expected, _ in readings]))
    # An export holds every earlier wave, and with them any label that was withdrawn since.
    if revived := [c.unit for c in receipt.changes if outcomes.get(c.unit, Measurement()).reason]:
        warn(
            f"Ids {listed(map(repr, revived), 20)} were declared unmeasurable, and now have labels."
        )
    return SheetReceipt(
        **vars(receipt), compared=len(compared), disagreements=tuple(disagreements), agreed=disputed
    )


def _cleaned(gold: Gold, answer: Answer, value: object) -> LabelValue:
    try:
        cleaned = gold.clean(value)
    except InputError as error:
        raise InputError(
            f"Column {gold.name!r} has {answer}, which {error}. Correct it or clear it. Nothing "
            "was recorded."
        ) from None
    return "" if cleaned is None else cleaned  # a vector of NaN is blank


def _by_source(answers: Mapping[Answer, object], sources: Sequence[str]) -> dict[str, object]:
    seen: Counter[str] = Counter()
    values = {}
    for answer in sorted(answers, key=lambda answer: answer.row):
        seen[source := sources[answer.row]] += 1
        values[source if seen[source] == 1 else f"{source} #{seen[source]}"] = answers[answer]
    return values


def _as_frame(labels: Mapping[UnitId, Mapping[str, object]], gold: Sequence[str]) -> pd.DataFrame:
    columns = {
        name: np.fromiter((label.get(name) for label in labels.values()), object, len(labels))
        for name in gold
    }
    return pd.DataFrame(columns, index=pd.Index(list(labels), dtype=object), dtype=object)
