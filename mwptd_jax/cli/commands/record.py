"""Store the labels in a returned sheet, or declare rows unmeasurable.

A sheet may be partly filled, and may be recorded again. It is taken whole or refused whole.
"""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from ...errors import InputError, warn
from ..options.files import add_reading, reading_options
from ..options.study import add_study, open_logbook
from ..output import Outcome
from .status import next_step

if TYPE_CHECKING:
    from ...storage import Receipt
    from ...study import Logbook

EXAMPLES = """\
  mwptd record s.mwptd wave1.csv
  mwptd record s.mwptd wave1.csv --correct --reason "unit 17 was in feet"
  mwptd record s.mwptd --unmeasurable 204 981 --reason "image missing"
"""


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
    add_reading(parser)


def run(arguments: Namespace) -> Outcome:
    _check_combination(arguments)
    from ...files import match_ids

    book = open_logbook(arguments)
    if arguments.unmeasurable:
        units = match_ids(arguments.unmeasurable, book.ledger.drawn())
        receipt = book.declare_unmeasurable(units, arguments.reason, withdraw=arguments.withdraw)
        done = f"Declared {receipt.changed:,} rows unmeasurable"
    else:
        receipt = _record_sheet(book, arguments)
        done = f"{'Changed' if arguments.correct else 'Recorded'} {receipt.changed:,} labels"
    status = book.status()
    text = (
        f"{done} ({receipt.repeated:,} already held). {status.pending:,} rows are pending.\n"
        f"{next_step(status, arguments.study)}"
    )
    counts = {"changed": receipt.changed, "repeated": receipt.repeated, "pending": status.pending}
    return Outcome(text, counts | {"labelled": status.labelled, "done": status.done})


def _check_combination(arguments: Namespace) -> None:
    if bool(arguments.file) == bool(arguments.unmeasurable):
        raise InputError("Give either a sheet or --unmeasurable ID.")
    if (arguments.correct and not arguments.file) or (arguments.withdraw and arguments.file):
        raise InputError("--correct goes with a sheet, and --withdraw with --unmeasurable.")
    if bool(arguments.correct or arguments.unmeasurable) != bool(arguments.reason):
        raise InputError("--correct and --unmeasurable need --reason TEXT, and nothing else does.")


def _record_sheet(book: "Logbook", arguments: Namespace) -> "Receipt":
    from ...files import read_sheet

    gold = book.ledger.gold
    labels = read_sheet(
        arguments.file,
        id_column=book.id_column,
        gold=[column.name for column in gold],
        known_ids=book.ledger.drawn(),
        numeric=[column.name for column in gold if column.kind == "number"],
        text=[column.name for column in gold if column.kind == "text"],
        **reading_options(arguments),
    )
    if labels.empty:
        warn(f"{arguments.file} has no label filled in. Was it saved?")
    if arguments.correct:
        return book.correct(labels, arguments.reason, add_new=True)
    return book.record(labels)
