"""Write the pending rows for one person, or for several."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ..arguments import FilePath
from ..errors import InputError, MwptdWarning
from ..files import write_sheet
from ..files.formats import format_of
from ..files.ids import UnitId
from ..files.label_studio import config_path
from ..files.returned import read_returned
from ..study import StudyLabels
from ..study.verbatim import as_written
from ..study.weights.weighting import unit_of_row
from .choices import questions_of
from .sharing import Team


@dataclass(frozen=True)
class SentSheet:
    """A sheet for one person.

    Attributes:
        path: The file.
        person: Whose sheet it is, or None if the wave is not split.
        ids: The ids of its rows.
        shared: The ids that another person has too.
        config: The labelling configuration, if the sheet is for Label Studio.
        kept: The file was there already with labels in it, and was left as it is.
    """

    path: Path
    person: str | None
    ids: tuple[UnitId, ...]
    shared: tuple[UnitId, ...] = ()
    config: Path | None = None
    kept: bool = False


def write_sheets(
    study: StudyLabels,
    path: FilePath,
    *,
    split: int | Sequence[str] | None = None,
    twice: float = 0.0,
) -> list[SentSheet]:
    """Write the rows to label, with empty gold columns. A `Study` draws a wave if none is pending.

    Cells are as the data file wrote them, and hidden columns are left out. A sheet that has been
    filled in is never overwritten. The list is empty if no row is left to label.

    Args:
        study: The study whose pending rows are to be labelled.
        path: Its extension names the format. `.xlsx` has dropdowns, and `.json` is Label Studio's
            tasks, with their configuration in a `.xml` file beside it.
        split: The number of people, or their names. `wave.xlsx` becomes `wave-part1.xlsx` or
            `wave-NAME.xlsx`. Asking again in the same way gives each what is left of the same rows.
        twice: The share of rows, or of clusters, that goes to two people.

    Returns:
        The sheet of each person who has rows left to label.

    Dropdowns:
        Declared levels are offered in their order, and any other answer is stopped. Without them, a
        dropdown offers the two words of a yes-or-no column, or up to 50 words or a run of up to 11
        whole numbers from the labels, the data or the proxy. Another answer then brings only a
        warning. A list that is long, or has commas, quotes or fractions, is kept on the hidden
        worksheet `mwptd_choices`.

    Several people:
        Rows are dealt at random by the study's seed, and a cluster stays whole. Loads differ by at
        most one row, or by the largest cluster. The share `twice` is rounded up. A shared row stays
        on the sheet of anyone who has work left, and a person's sheet that has labels in it is left
        as it is.

    Label Studio:
        Each person gets a pair of files, for a project of their own. A configuration that you have
        edited is never overwritten. The id is the key `mwptd_id`, because flat exports put the
        task's number under `id`. A name that is no plain identifier, or that Label Studio reserves,
        gains a checksum.

        A column of image or audio addresses gets a player. A gold column with a dropdown gets
        choices, with a box for another answer unless levels are declared. Any other gets a text
        box, because in version 1.23, typing 1234.05 into the `Number` control gives 12345.

    Files:
        A CSV sheet with non-ASCII text starts with a byte-order mark, for Excel. In CSV and TSV, an
        apostrophe guards text that a spreadsheet would run as a formula. A file counts as filled in
        if it has a label, an added column or an added worksheet. Excel shows about 27 lines of a
        cell, and the rest in the formula bar.
    """
    path, team = Path(path), Team.of(split, twice)
    is_tasks = format_of(path, also="json") == "json"
    if draw := getattr(study, "next_wave", None):
        draw()
    parts = list(_parts(study, team)) if team else [(None, study.sheet(), ())]
    questions, drawn, sent = questions_of(study), study.ledger.drawn(), []
    for person, rows, shared in parts:
        if not len(rows):
            continue
        own = path.with_stem(f"{path.stem}-{person}") if person else path
        kept = person is not None and _is_under_way(study, own, rows.index)
        if not kept:
            write_sheet(
                rows,
                own,
                id_column=study.id_column,
                gold=study.settings.expensive,
                known_ids=drawn,
                hidden=study.hidden,
                questions=questions,
            )
        ids, config = tuple(rows.index.tolist()), config_path(own) if is_tasks else None
        sent.append(SentSheet(own, person, ids, shared=shared, config=config, kept=kept))
    return sent


def _parts(
    study: StudyLabels, team: Team
) -> Iterator[tuple[str | None, pd.DataFrame, tuple[UnitId, ...]]]:
    """The whole wave is dealt each time, so that what has come back moves no other row."""
    snapshot = study.ledger.snapshot()
    if not len(snapshot.pending):
        return
    wave, table = snapshot.waves[-1], snapshot.table.drop(columns=study.hidden)
    drawn = np.sort(wave.drawn)
    units = unit_of_row(snapshot, study.settings)[drawn].tolist()
    takers = team.assign(units, f"{study.settings.seed}/{wave.number}")
    is_pending = np.isin(drawn, snapshot.pending)
    # The study does not know who labelled a shared row, so it stays with whoever has work left.
    is_shared = np.array([len(people) > 1 for people in takers])
    is_shared &= ~np.isin(drawn, list(snapshot.unmeasurable))
    for person in team.people:
        is_own = np.array([person in people for people in takers])
        if (is_own & is_pending).any():
            rows = as_written(study.ledger, table, drawn[is_own & (is_pending | is_shared)])
            yield person, rows, tuple(table.index[drawn[is_own & is_shared]].tolist())


def _is_under_way(study: StudyLabels, path: Path, ids: pd.Index) -> bool:
    """Whether it is this person's sheet with labels in it, which must not hold up the others."""
    if not path.exists():
        return False
    gold, drawn = study.settings.expensive, study.ledger.drawn()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MwptdWarning)
            cells = read_returned(path, id_column=study.id_column, gold=gold, known_ids=drawn).cells
    except InputError:
        return False
    due = study.ledger.pending().keys() & set(ids)
    return bool(cells.notna().any(axis=None)) and due <= set(cells.index)
