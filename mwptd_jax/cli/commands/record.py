"""Store the labels in returned sheets, or declare rows unmeasurable.

A sheet may be partly filled, and may be recorded again. It is taken whole or refused whole.
Impossible labels refuse it, and so do other columns that differ from what was sent.

Several sheets, or Label Studio's exports, are recorded as one change. Rows on which people
disagree are listed and left as they were; all the others are recorded.
"""

from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from statistics import median
from typing import TYPE_CHECKING

from ...errors import InputError, counted, listed
from ..options.study import add_levels, add_study, levels_from, open_labels
from ..options.table import add_reading, reading_options
from ..output import Reply
from .status import next_step

if TYPE_CHECKING:
    from ...labelling import Disagreement, SheetReceipt
    from ...storage import Change, Receipt
    from ...study import StudyLabels
    from ...study.gold_columns import Words

EXAMPLES = """\
  mwptd record s.mwptd wave1.csv
  mwptd record s.mwptd wave1-part1.xlsx wave1-part2.xlsx --disagreements settled.xlsx
  mwptd record s.mwptd wave1.csv --correct --reason "unit 17 was in feet"
  mwptd record s.mwptd wave1.csv --levels win=0,0.5,1
  mwptd record s.mwptd --unmeasurable 204 981 --reason "image missing"
  mwptd record s.mwptd --close-wave
"""
_MOST_TALLIED = 12


def configure(parser: ArgumentParser) -> None:
    add_study(parser)
    parser.add_argument(
        "files",
        metavar="SHEET",
        nargs="*",
        help="the ids and the gold columns, or an export of Label Studio",
    )
    parser.add_argument(
        "--disagreements", metavar="SHEET", help="write the disputed rows there, to be settled"
    )
    parser.add_argument(
        "--correct", action="store_true", help="let the sheet replace labels that differ"
    )
    parser.add_argument(
        "--unmeasurable",
        action="extend",
        nargs="+",
        metavar="ID",
        help="rows that cannot be labelled; fits pass their weight to like rows",
    )
    parser.add_argument(
        "--withdraw", action="store_true", help="with --unmeasurable: also take back their labels"
    )
    parser.add_argument(
        "--close-wave",
        action="store_true",
        help="declare every row that is still pending unmeasurable, after recording any sheets",
    )
    parser.add_argument("--reason", help="why; needed with --correct and --unmeasurable")
    add_levels(parser)
    parser.add_argument(
        "--trust-ids",
        action="store_true",
        help="take the sheet although its other columns differ from what was sent",
    )
    add_reading(parser)


def run(arguments: Namespace) -> Reply:
    _check_combination(arguments)
    from ...files import match_ids
    from ...labelling import words_of

    book = open_labels(arguments)
    returned = None
    compared: dict[str, object] = {}
    if arguments.unmeasurable:
        units = match_ids(arguments.unmeasurable, book.ledger.drawn())
        receipt = book.declare_unmeasurable(units, arguments.reason, withdraw=arguments.withdraw)
        done = f"Declared {counted(receipt.changed, 'row')} unmeasurable"
    elif arguments.close_wave and not arguments.files:
        receipt = _close_wave(book, arguments)
        done = f"Declared {counted(receipt.changed, 'row')} unmeasurable"
    else:
        receipt = returned = _record_sheets(book, arguments)
        disagreements = list(map(vars, returned.disagreements))
        compared = {"compared": returned.compared, "disagreements": disagreements}
        done = (
            f"{'Changed' if arguments.correct else 'Recorded'} {counted(receipt.changed, 'label')}"
        )
    closed = []
    if arguments.close_wave and arguments.files and receipt.pending:
        try:
            lost = _close_wave(book, arguments).changed
        except InputError as error:
            raise InputError(f"{error} The labels that agree were recorded.") from error
        closed = [f"Closed the wave, and declared {counted(lost, 'row')} unmeasurable."]
    status, corrections = book.status(), [each for each in receipt.changes if each.old]
    words = words_of(book)
    lines = [
        f"{done} ({receipt.repeated:,} already held). {counted(status.pending, 'row')} "
        f"{'is' if status.pending == 1 else 'are'} pending.",
        *(f"  {name}: {_tally(counts, words[name])}" for name, counts in receipt.tally.items()),
        *(line for change in corrections for line in _correction(change)),
        *(() if returned is None else _comparison(returned, arguments, words)),
        *closed,
        *([] if status.pending else status.width_summary()),
        next_step(status, arguments.study),
    ]
    tally = {
        name: [{"value": value, "count": count} for value, count in counts.items()]
        for name, counts in receipt.tally.items()
    }
    data = {"changed": receipt.changed, "repeated": receipt.repeated, "pending": status.pending}
    data |= {"labelled": status.labelled, "done": status.done, "stopped": status.stopped}
    details = {"tally": tally, "corrections": list(map(vars, corrections))}
    return Reply("\n".join(lines), data | details | compared)


def _close_wave(book: "StudyLabels", arguments: Namespace) -> "Receipt":
    is_own = arguments.reason and not arguments.correct
    return book.close_wave(arguments.reason) if is_own else book.close_wave()


def _shown(value: object, words: "Words") -> str:
    from ...storage.records import label_text
    from ...study.gold_columns import in_words

    return label_text(in_words(value, words))


def _tally(counts: Mapping[str | float, int], words: "Words") -> str:
    """How often each label was given, or the range and median of many distinct numbers."""
    from ...storage.records import label_text

    numbers = {value: count for value, count in counts.items() if isinstance(value, float)}
    if len(numbers) > _MOST_TALLIED:
        values = [value for value, count in numbers.items() for _ in range(count)]
        return f"from {values[0]:.6g} to {values[-1]:.6g}, median {median(values):.6g}"
    cases = (f"{label_text(value)} in {counted(count, 'row')}" for value, count in counts.items())
    meanings = f" (1 is {words[1]!r}, 0 is {words[0]!r})" if words else ""
    return listed(cases, 3 * _MOST_TALLIED) + meanings


def _correction(change: "Change") -> list[str]:
    """A line for each gold cell that a correction changed."""
    from ...storage.records import label_text

    return [
        f"  id {change.unit!r}: {name} was {label_text(old)}, now {label_text(change.new[name])}"
        for name, old in (change.old or {}).items()
        if old != change.new[name]
    ]


def _check_combination(arguments: Namespace) -> None:
    if bool(arguments.files or arguments.close_wave) == bool(arguments.unmeasurable):
        raise InputError("Give either a sheet or --unmeasurable ID, or else --close-wave.")
    if (arguments.correct and not arguments.files) or (
        arguments.withdraw and not arguments.unmeasurable
    ):
        raise InputError("--correct goes with a sheet, and --withdraw with --unmeasurable.")
    if (arguments.levels or arguments.trust_ids or arguments.disagreements) and not arguments.files:
        raise InputError("--levels, --trust-ids and --disagreements go with a sheet.")
    needs_reason = bool(arguments.correct or arguments.unmeasurable)
    if needs_reason != bool(arguments.reason) and (needs_reason or not arguments.close_wave):
        raise InputError("--correct and --unmeasurable need --reason TEXT, and nothing else does.")


def _record_sheets(book: "StudyLabels", arguments: Namespace) -> "SheetReceipt":
    from ...labelling import record_sheets, write_disagreements

    receipt = record_sheets(
        book,
        arguments.files,
        correct=arguments.reason if arguments.correct else None,
        levels=levels_from(arguments, book.proxy_of),
        trust_ids=arguments.trust_ids,
        **reading_options(arguments),
    )
    if arguments.disagreements and receipt.disagreements:
        try:
            write_disagreements(book, receipt, arguments.disagreements)
        except InputError as error:
            raise InputError(f"{error} The labels that agree were recorded.") from error
    return receipt


def _comparison(
    receipt: "SheetReceipt", arguments: Namespace, words: "Mapping[str, Words]"
) -> list[str]:
    """The lines on rows that were labelled more than once, and on how to settle disputes."""
    if not receipt.compared:
        return []
    agreeing = receipt.compared - len(receipt.agreed)
    lines = [f"Labelled more than once: {counted(receipt.compared, 'row')}. Agreed: {agreeing:,}."]
    if not receipt.disagreements:
        return lines
    lines += ["Disagreements:", *(_disagreement(d, words[d.column]) for d in receipt.disagreements)]
    record = f"mwptd record {arguments.study} {arguments.disagreements or 'settled.xlsx'}"
    if any(each.recorded is not None for each in receipt.disagreements):
        record += " --correct --reason TEXT"
    if arguments.disagreements:
        return [*lines, f"To settle them, fill in {arguments.disagreements}, then: {record}"]
    return [
        *lines,
        "To settle them, repeat this command with --disagreements settled.xlsx, fill in that "
        f"sheet, then: {record}",
    ]


def _disagreement(found: "Disagreement", words: "Words") -> str:
    values = ", ".join(f"{_shown(value, words)} in {who}" for who, value in found.values.items())
    held = "" if found.recorded is None else f"; {_shown(found.recorded, words)} stays recorded"
    return f"  id {found.unit!r}, {found.column}: {values}{held}"
