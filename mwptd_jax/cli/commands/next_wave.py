"""Write the sheet of rows to label, drawing a wave if no row is pending.

Until they are recorded, the same rows come again. A sheet that has been filled in is never
overwritten. A hidden column stays hidden on later sheets. The exit code is 3 if the study is
complete.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ...errors import InputError, listed
from ..options.design import add_design_file
from ..options.model import add_loss
from ..options.study import add_study, open_logbook, open_study
from ..output import COMPLETE, Outcome

EXAMPLES = """\
  mwptd next s.mwptd -o wave1.csv
  mwptd next s.mwptd -o wave2.xlsx --hide-proxies --hide income
"""


def configure(parser: ArgumentParser) -> None:
    add_study(parser)
    parser.add_argument(
        "-o", "--output", metavar="SHEET", help="default: STUDY-waveN.csv, beside the study"
    )
    parser.add_argument(
        "--hide-proxies", action="store_true", help="keep the proxies from those who label"
    )
    parser.add_argument(
        "--hide", action="append", default=[], metavar="COLUMN", help="leave out another column"
    )
    parser.add_argument(
        "--show", action="append", default=[], metavar="COLUMN", help="put a hidden column back"
    )
    group = parser.add_argument_group("code that the study began with, if any")
    add_loss(group)
    add_design_file(group)


def run(arguments: Namespace) -> Outcome:
    from ...files import write_sheet

    book = open_logbook(arguments)
    roles = book.settings.roles
    proxies = [*roles.proxies.values(), *roles.further] if arguments.hide_proxies else []
    if proxies or arguments.hide or arguments.show:
        book.hide([*proxies, *arguments.hide], show=arguments.show)
    status = book.status()
    if not status.pending and not status.done:
        book = open_study(arguments)
        book.next_wave()
    rows, hidden, status = book.sheet(), book.hidden, book.status()
    if not len(rows):
        text = f"The study is complete. Next: mwptd report {arguments.study}"
        return Outcome(text, {"done": True, "sheet": None, "rows": 0}, COMPLETE)

    wave, study = status.waves[-1], Path(arguments.study)
    sheet = arguments.output or str(study.with_name(f"{study.stem}-wave{wave['wave']}.csv"))
    try:
        write_sheet(
            rows,
            sheet,
            id_column=book.id_column,
            gold=roles.expensive,
            known_ids=book.ledger.drawn(),
            hidden=hidden,
        )
    except InputError as error:
        raise InputError(f"{error} Wave {wave['wave']} is stored, and will come again.") from error
    without = f", without {listed(hidden, 12)}" if hidden else ""
    text = (
        f"Wave {wave['wave']} of {status.planned_waves}: drew {wave['drawn']:,} "
        f"{'clusters' if status.clustered else 'rows'} (expected {wave['expected']:,.1f}).\n"
        f"Wrote {len(rows):,} rows to {sheet}{without}.\n"
        f"Fill in {', '.join(roles.expensive)}, then: mwptd record {arguments.study} {sheet}"
    )
    data = {"done": False, "sheet": sheet, "rows": len(rows), "hidden": hidden}
    return Outcome(text, data | wave)
