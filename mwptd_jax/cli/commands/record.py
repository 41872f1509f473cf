"""Store the labels in a returned sheet, or declare rows unmeasurable.

A sheet may be partly filled, and may be recorded again. It is taken whole or refused whole.
Impossible labels refuse it, and so do other columns that differ from what was sent.
"""

from argparse import ArgumentParser, Namespace
from statistics import median
from typing import TYPE_CHECKING, Any

from ...errors import InputError, listed, warn
from ..options.files import add_reading, reading_options
from ..options.study import add_levels, add_study, levels_from, open_logbook
from ..output import Outcome
from .status import next_step

if TYPE_CHECKING:
    from ...storage import Change, Receipt
    from ...study import Logbook

EXAMPLES = """\
  mwptd record s.mwptd wave1.csv
  mwptd record s.mwptd wave1.csv --correct --reason "unit 17 was in feet"
  mwptd record s.mwptd wave1.csv --levels win=0,0.5,1
  mwptd record s.mwptd --unmeasurable 204 981 --reason "image missing"
"""
_MOST_TALLIED = 12


def configure(parser: ArgumentParser) -> None:
    add_study(parser)
    parser.add_argument("file", metavar="SHEET", nargs="?", help="the ids and the gold columns")
    parser.add_argument(
        "--correct", action="store_true", help="let the sheet replace labels that differ"
    )
    parser.add_argument(
        "--unmeasurable",
        action="extend",
        nargs="+",
        metavar="ID",
        help="rows that cannot be labelled; fits assume they are missing completely at random",
    )
    parser.add_argument(
        "--withdraw", action="store_true", help="with --unmeasurable: also take back their labels"
    )
    parser.add_argument("--reason", help="why; needed with --correct and --unmeasurable")
    add_levels(parser)
    parser.add_argument(
        "--trust-ids",
        action="store_true",
        help="take the sheet although its other columns differ from what was sent",
    )
    add_reading(parser)


def run(arguments: Namespace) -> Outcome:
    _check_combination(arguments)
    from ...files import match_ids

    book = open_logbook(arguments)
    if arguments.unmeasurable:
        units = match_ids(arguments.unmeasurable, book.ledger.drawn())
        receipt = book.declare_unmeasurable(units, arguments.reason, withdraw=arguments.withdraw)
        done = f"Declared {_count(receipt.changed, 'row')} unmeasurable"
    else:
        receipt = _record_sheet(book, arguments)
        done = (
            f"{'Changed' if arguments.correct else 'Recorded'} {_count(receipt.changed, 'label')}"
        )
    status, corrections = book.status(), [each for each in receipt.changes if each.old]
    lines = [
        f"{done} ({receipt.repeated:,} already held). {_count(status.pending, 'row')} "
        f"{'is' if status.pending == 1 else 'are'} pending.",
        *(f"  {name}: {_tally(counts)}" for name, counts in receipt.tally.items()),
        *(line for change in corrections for line in _correction(change)),
        next_step(status, arguments.study),
    ]
    tally = {
        name: [{"value": value, "count": count} for value, count in counts.items()]
        for name, counts in receipt.tally.items()
    }
    data = {"changed": receipt.changed, "repeated": receipt.repeated, "pending": status.pending}
    data |= {"labelled": status.labelled, "done": status.done}
    details = {"tally": tally, "corrections": list(map(vars, corrections))}
    return Outcome("\n".join(lines), data | details)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _tally(counts: dict[Any, int]) -> str:
    from ...storage.gold import label_text

    if len(counts) > _MOST_TALLIED and isinstance(next(iter(counts)), float):
        values = [value for value, count in counts.items() for _ in range(count)]
        return f"from {values[0]:.6g} to {values[-1]:.6g}, median {median(values):.6g}"
    cases = (f"{label_text(value)} in {_count(count, 'row')}" for value, count in counts.items())
    return listed(cases, 3 * _MOST_TALLIED)


def _correction(change: "Change") -> list[str]:
    from ...storage.gold import label_text

    return [
        f"  id {change.unit!r}: {name} was {label_text(old)}, now {label_text(change.new[name])}"
        for name, old in (change.old or {}).items()
        if old != change.new[name]
    ]


def _check_combination(arguments: Namespace) -> None:
    if bool(arguments.file) == bool(arguments.unmeasurable):
        raise InputError("Give either a sheet or --unmeasurable ID.")
    if (arguments.correct and not arguments.file) or (arguments.withdraw and arguments.file):
        raise InputError("--correct goes with a sheet, and --withdraw with --unmeasurable.")
    if (arguments.levels or arguments.trust_ids) and not arguments.file:
        raise InputError("--levels and --trust-ids go with a sheet.")
    if bool(arguments.correct or arguments.unmeasurable) != bool(arguments.reason):
        raise InputError("--correct and --unmeasurable need --reason TEXT, and nothing else does.")


def _record_sheet(book: "Logbook", arguments: Namespace) -> "Receipt":
    from ...files.returned import read_returned

    gold, trust = book.settings.expensive, arguments.trust_ids
    sheet = read_returned(
        arguments.file,
        id_column=book.id_column,
        gold=gold,
        known_ids=book.ledger.drawn(),
        optional=book.ledger.column_names,
        **reading_options(arguments),
    )
    if sheet.cells[gold].isna().all(axis=None):
        warn(f"{arguments.file} has no label filled in. Was it saved?")
    with book.ledger.atomically():  # a refused sheet leaves the levels as they were
        if arguments.levels:
            book.declare_levels(levels_from(arguments, book.proxy_of))
        if arguments.correct:
            return book.correct(sheet, arguments.reason, add_new=True, trust_ids=trust)
        return book.record(sheet, trust_ids=trust)
