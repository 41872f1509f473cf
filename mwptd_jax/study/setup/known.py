"""Labels from before a study."""

import warnings

import numpy as np
import pandas as pd

from ...errors import InputError, MwptdWarning, listed, warn
from ...files.ids import UnitId
from ...rules import Uniform
from ...storage import Ledger, Wave
from ...storage.gold import Label, same_label
from ...storage.outcomes import check_gold_columns
from ..checking.answers import answers_in, named
from ..checking.expectations import Expectation
from ..checking.impossible import refuse_codes
from ..checking.recording import Batch
from ..checking.review import without_label
from ..intake import Labels
from ..recorder import Recorder
from ..scheduling.schedule import KNOWN
from ..state import StudyState
from ..weights.weighting import known_rows, unit_of_row

KNOWN_AS = ("chosen", "uniform")


def add_known(
    ledger: Ledger, labels: Labels, known_as: str, unstored: dict[str, pd.Series]
) -> None:
    """Put earlier labels, with the checks of `record`, into a new study that nobody sees yet."""
    study = StudyState(ledger, unstored)
    recorder = Recorder(study)
    try:
        batch = recorder.batch(labels)
        rows = _labelled_rows(recorder, batch)
        units = _whole_units(study, rows)
        ledger.amend(KNOWN, {"as": known_as, "units": units, "rows": len(rows)})
        study.check_room(study.schedule(ledger.status()))
        if known_as == "uniform":
            pilot = Wave(
                number=1,
                probabilities=np.full(ledger.n_rows, units / study.settings.units),
                drawn=rows,
                planned=units,
                expected=units,
                notes={"units": units, "rule": repr(Uniform()), "warning": None},
            )
            ledger.add_wave(pilot, revision=ledger.status().revision)
        else:
            ledger.add_chosen(rows)
        recorder.check_ids(batch, "give only the ids and the gold columns")
        with warnings.catch_warnings():  # such rows are not pending, but left out
            warnings.filterwarnings("ignore", ".* in place of a label", MwptdWarning)
            recorder.store(batch, ledger.record, replaces=False)
        if unsettled := ledger.pending():
            raise InputError(f"Units {listed(map(repr, unsettled))} have no one label.")
    except InputError as error:
        raise InputError(f"The known labels cannot be used. {error}") from error


def _labelled_rows(recorder: Recorder, batch: Batch) -> np.ndarray:
    """Their positions in the table. A row with a blank, or a mark such as n/a, has no label."""
    units: dict[int, UnitId] = {}
    study, marks = recorder.state, []
    check_gold_columns(batch.frame, study.settings.expensive)
    for gold in study.ledger.gold:
        need = study.settings.need_of(gold.name)
        answers = answers_in(batch.frame, gold, need, batch.sheet)
        units |= {answer.row: answer.unit for answer in answers}
        expected = Expectation(gold, recorder.proxies[gold.name], [], need)
        marks += without_label(expected, answers, batch.sheet.missing if batch.sheet else None)
        # Before the rows are counted, as a code would leave none to draw.
        kept = set(answers).difference(marks)
        numbers = {a: a.number for a in answers if a in kept and isinstance(a.number, float)}
        texts = {a: a.text for a in answers if a in kept and isinstance(a.cell, str)}
        refuse_codes(expected, numbers if len(numbers) == len(kept) else texts)
    for mark in marks:
        units.pop(mark.row, None)
    if not units:
        raise InputError("No row has a label.")
    ids = study.table.index
    places = {unit: row for row, unit in enumerate(ids.tolist())}
    if strangers := [repr(unit) for unit in units.values() if unit not in places]:
        raise InputError(
            f"These ids are not in the data: {listed(strangers, 10)}. Its ids look like "
            f"{ids[:1].item()!r}."
        )
    if marks:
        warn(f"The known labels have {named(marks)}. Those rows count as never labelled.")
    return np.unique([places[unit] for unit in units.values()])


def _whole_units(study: StudyState, rows: np.ndarray) -> int:
    snapshot = study.snapshot()
    units = unit_of_row(snapshot, study.settings)
    left_out = np.setdiff1d(np.flatnonzero(np.isin(units, units[rows])), rows)
    if len(left_out):
        raise InputError(
            "A cluster is labelled whole, but these rows lack the label that others of their "
            f"cluster have: {listed(map(repr, snapshot.table.index[left_out].tolist()), 10)}. "
            "Label them too, or leave their clusters out."
        )
    return len(np.unique(units[rows]))


def check_same_known(stored: Ledger, new: Ledger | None) -> None:
    """Refuse to resume `stored` unless it began with the known labels of `new`, if there is one.

    A label may be given as it was then, or as it has been corrected since.
    """
    if stored.amended(KNOWN) == (new.amended(KNOWN) if new else None):
        then, now = _versions(stored), _versions(new) if new else {}
        if then.keys() == now.keys() and all(
            any(same_label(label, now[unit][0]) for label in then[unit]) for unit in now
        ):
            return
    raise InputError(
        f"{stored.path} holds a study that began with other known labels, and was not "
        "overwritten. Resume it with those and correct any that are wrong, or choose another name."
    )


def _versions(ledger: Ledger) -> dict[UnitId, list[Label]]:
    """Every label that each known unit has had."""
    if ledger.amended(KNOWN) is None:
        return {}
    snapshot = ledger.snapshot()
    units = snapshot.table.index[known_rows(snapshot)].tolist()
    labels: dict[UnitId, list[Label]] = {unit: [] for unit in units}
    for event in ledger.history():
        if event.unit in labels and event.new:
            labels[event.unit].append(event.new)
    return labels
