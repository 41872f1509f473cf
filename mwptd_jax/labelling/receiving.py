"""Record the sheets that came back, and send out again the rows that they disagree on."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Unpack

import numpy as np
import pandas as pd

from ..arguments import FilePath
from ..errors import InputError, warn
from ..files import write_sheet
from ..files.questions import answer_text
from ..files.request import FormatOptions
from ..files.returned import read_returned
from ..storage.outcomes import ConflictError
from ..study import StudyLabels
from ..study.checking.agreement import SheetReceipt
from ..study.gold_columns import Levels
from ..study.intake import unused_name
from ..study.verbatim import as_written
from ..study.wording import in_words
from .choices import questions_of, words_of


def record_sheets(
    study: StudyLabels,
    paths: FilePath | Sequence[FilePath],
    *,
    correct: str | None = None,
    levels: Levels | None = None,
    trust_ids: bool = False,
    **reading: Unpack[FormatOptions],
) -> SheetReceipt:
    """Record one or more sheets or exports of Label Studio, as one change.

    Each passes the checks of `Study.record`, and a fault in any refuses them all. A row on which
    people differ is left as it was, and listed in the receipt's `disagreements`; every other row
    is recorded.

    Args:
        study: The study that sent the sheets out.
        paths: One file or several, in any mix of formats.
        correct: A reason, which lets the sheets replace recorded labels.
        levels: Levels to declare in the same change, as by `Study.declare_levels`.
        trust_ids: Take sheets whose other columns differ from what was sent.
        **reading: `encoding`, `delimiter`, `decimal`, `sheet`, `header_line` and `missing`, as
            for `files.read_table`.

    Returns:
        What was stored, and the disagreements.

    Overlapping sheets:
        A label and a blank agree, and so do `Yes` and `1`. A label and `?` do not. A sheet that is
        recorded alone gives its shared rows their labels, so record such sheets together.

        A person's sheet still holds an answer that lost a dispute. If it is recorded again, that
        answer is passed over with a warning. So is a label that was corrected or withdrawn since,
        if the sheet also makes a new change. To go back to such an answer, record it from a sheet
        with no other rows, from the sheet of disagreements, or from two sheets that agree on it.

    Other columns:
        Their comparison with the study's data allows for what spreadsheets do: rounding, other
        number and date formats, `TRUE` for `yes`, changed case, spaces and quotes, a wrong code
        page, cut text, and error values such as `#NAME?`. Rows may be reordered, cells cleared, and
        columns added or deleted. A sheet with only ids and labels cannot be compared.

    Label Studio:
        An export may be JSON, JSON-MIN, CSV or TSV. If the study's ids are named `id`, the flat
        kinds need `mwptd_id`, as `id` may be the task's number. A choice, a number, a rating or a
        text is a label. Several answers to one question, or a marked region, are refused. Being
        marked as ground truth settles no dispute.
    """
    gold = study.settings.expensive
    sheet = read_returned(
        paths,
        id_column=study.id_column,
        gold=gold,
        known_ids=study.ledger.drawn(),
        optional=study.ledger.column_names,
        **reading,
    )
    for file in sheet.files:
        if file.cells[gold].isna().all(axis=None):
            warn(f"{file.path} has no label filled in. Was it saved?")
    try:
        # A refused sheet leaves the levels as they were.
        with study.ledger.atomically() if levels else nullcontext():
            if levels:
                study.declare_levels(levels)
            if correct is None:
                stored = study.record(sheet, trust_ids=trust_ids)
            else:
                stored = study.correct(sheet, correct, add_new=True, trust_ids=trust_ids)
    except ConflictError as error:
        raise InputError(
            f"{error} If the recorded label is from another person's sheet, record the sheets "
            "together to list their disagreements."
        ) from None
    receipt = stored if isinstance(stored, SheetReceipt) else SheetReceipt(**vars(stored))
    if receipt.disagreements:
        warn(
            f"There are disagreements on {len(receipt.agreed):,} of the {receipt.compared:,} rows "
            "that were labelled more than once. Those rows were left as they were."
        )
    return receipt


def write_disagreements(study: StudyLabels, receipt: SheetReceipt, path: FilePath) -> None:
    """Write a sheet of the disputed rows with everyone's answers, to be filled in and recorded.

    Gold cells on which everyone agreed are filled in already.

    Args:
        study: The study that the sheets were recorded in.
        receipt: What `record_sheets` returned.
        path: The file to write. Its extension names the format.
    """
    if not receipt.disagreements:
        raise InputError("The sheets have no disagreement to write.")
    drawn, gold = study.ledger.drawn(), study.settings.expensive
    table = study.ledger.snapshot().table
    positions = np.array([drawn[unit] for unit in receipt.agreed])
    rows = as_written(study.ledger, table.drop(columns=study.hidden), positions)
    answers: dict[str, dict[object, str]] = {}
    words = words_of(study)
    for each in receipt.disagreements:
        held = {} if each.recorded is None else {"recorded": each.recorded}
        for source, value in (each.values | held).items():
            name = unused_name(f"{each.column}: {source}", [*table.columns, *gold])
            answers.setdefault(name, {})[each.unit] = answer_text(
                in_words(value, words[each.column])
            )
    rows = rows.copy()  # into few blocks, or pandas may warn as columns are added
    for name in sorted(answers):
        rows[name] = [answers[name].get(unit) for unit in receipt.agreed]
    agreed = [
        {name: in_words(value, words[name]) for name, value in cells.items()}
        for cells in receipt.agreed.values()
    ]
    write_sheet(
        rows,
        path,
        id_column=study.id_column,
        gold=gold,
        known_ids=drawn,
        hidden=study.hidden,
        questions=questions_of(study),
        filled=pd.DataFrame(agreed, index=rows.index),
    )
