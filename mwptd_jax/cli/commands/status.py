"""Show how far a study has come, and check its file for damage."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from ..options.study import add_study, open_logbook
from ..output import Outcome

if TYPE_CHECKING:
    from ...study import Logbook, StudyStatus

EXAMPLES = """\
  mwptd status s.mwptd
  mwptd status s.mwptd --history --json
"""


def configure(parser: ArgumentParser) -> None:
    add_study(parser)
    parser.add_argument(
        "--history", action="store_true", help="list corrections, unmeasurable rows and amendments"
    )


def run(arguments: Namespace) -> Outcome:
    book = open_logbook(arguments)
    book.ledger.check()
    outcome = status_outcome(book, arguments)
    if not arguments.history:
        return outcome
    events = book.history().query("action not in ('wave', 'label')")
    table = events.to_string(index=False) if len(events) else "Nothing was corrected or declared."
    history = {"history": events.to_dict("records")}
    return Outcome(f"{outcome.text}\n\n{table}", outcome.data | history)


def status_outcome(book: "Logbook", arguments: Namespace) -> Outcome:
    status = book.status()
    return Outcome(f"{status}\n\n{next_step(status, arguments.study)}", status.to_dict())


def next_step(status: "StudyStatus", study: str) -> str:
    if status.pending:
        return f"Next: label the pending rows, then mwptd record {study} SHEET"
    return f"Next: mwptd {'report' if status.done else 'next'} {study}"
