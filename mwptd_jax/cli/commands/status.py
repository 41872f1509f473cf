"""Show how far a study has come, and check its file for damage.

A study with --stop-at-width also shows its interval's width, and about how many more labels its
goal needs. For any other, --width gives the width.
"""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from ...errors import counted
from ..options.design import add_design_file
from ..options.families import add_loss
from ..options.study import add_study, open_labels, open_study
from ..output import Reply

if TYPE_CHECKING:
    from ...study import StudyLabels, StudyStatus

EXAMPLES = """\
  mwptd status s.mwptd
  mwptd status s.mwptd --width
  mwptd status s.mwptd --history --json
  mwptd status s.mwptd --answers answers.csv
"""


def configure(parser: ArgumentParser) -> None:
    add_study(parser)
    parser.add_argument(
        "--history", action="store_true", help="list corrections, unmeasurable rows and amendments"
    )
    parser.add_argument(
        "--answers", metavar="FILE", help="write every answer, with who gave it, when, and any note"
    )
    parser.add_argument("--width", action="store_true", help="fit, to show the interval's width")
    group = parser.add_argument_group("with --width, code that the study began with, if any")
    add_loss(group)
    add_design_file(group)


def run(arguments: Namespace) -> Reply:
    book = open_labels(arguments)
    book.ledger.check()
    if arguments.width:
        book = study = open_study(arguments)
        study.status_refits = True
    reply = status_reply(book, arguments)
    if arguments.answers:
        from ...files import write_table

        answers = book.answers()
        times = answers.select_dtypes("datetimetz").columns  # which a workbook cannot hold
        write_table(answers.astype(dict.fromkeys(times, str)), arguments.answers)
        wrote = f"Wrote {counted(len(answers), 'answer')} to {arguments.answers}."
        reply = reply._replace(text=f"{reply.text}\n{wrote}")
    if not arguments.history:
        return reply
    events = book.history().query("action not in ('wave', 'label')")
    table = events.to_string(index=False) if len(events) else "Nothing was corrected or declared."
    history = {"history": events.to_dict("records")}
    return Reply(f"{reply.text}\n\n{table}", reply.data | history)


def status_reply(book: "StudyLabels", arguments: Namespace) -> Reply:
    """The study's status and the command to run next, as `init` and `extend` also print it."""
    status = book.status()
    steps = next_step(status, arguments.study)
    if status.completed_waves and status.width is None:
        is_tried = getattr(arguments, "width", False)
        hint = f"For the interval's width: mwptd status {arguments.study} --width"
        steps = f"{'The labels so far give no fit, and no width.' if is_tried else hint}\n{steps}"
    return Reply(f"{status}\n\n{steps}", status.to_dict())


def next_step(status: "StudyStatus", study: str) -> str:
    if status.pending and status.question:
        return f"Next: mwptd label {study}, or fill in a sheet and mwptd record {study} SHEET"
    if status.pending:
        return f"Next: label the pending rows, then mwptd record {study} SHEET"
    if status.disagreements and status.done:
        return f"Next: settle the disagreements on the owner's page of mwptd label {study}"
    if status.question and not status.done:
        return f"Next: mwptd label {study}, or for a sheet, mwptd next {study}"
    return f"Next: mwptd {'report' if status.done else 'next'} {study}"
