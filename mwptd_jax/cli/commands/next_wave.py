"""Write the sheet of rows to label, drawing a wave if no row is pending.

Until they are recorded, the same rows come again. A sheet that has been filled in is never
overwritten. The exit code is 3 if the study is complete.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ...errors import InputError, unknown_name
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
    group = parser.add_argument_group("code that the study began with, if any")
    add_loss(group)
    add_design_file(group)


def run(arguments: Namespace) -> Outcome:
    from ...files import write_sheet

    book = open_logbook(arguments)
    for name in arguments.hide:
        if name not in book.ledger.column_names:
            raise unknown_name("column", name, book.ledger.column_names)
    status = book.status()
    if not status.pending and not status.done:
        book = open_study(arguments)
        book.next_wave()
    rows, status = book.pending(), book.status()
    if not len(rows):
        text = f"The study is complete. Next: mwptd report {arguments.study}"
        return Outcome(text, {"done": True, "sheet": None, "rows": 0}, COMPLETE)

    wave, roles, study = status.waves[-1], book.settings.roles, Path(arguments.study)
    sheet = arguments.output or str(study.with_name(f"{study.stem}-wave{wave['wave']}.csv"))
    proxies = [*roles.proxies.values(), *roles.further] if arguments.hide_proxies else []
    try:
        write_sheet(
            rows.drop(columns=[*proxies, *arguments.hide]),
            sheet,
            id_column=book.id_column,
            gold=roles.expensive,
            known_ids=book.ledger.drawn(),
        )
    except InputError as error:
        raise InputError(f"{error} Wave {wave['wave']} is stored, and will come again.") from error
    text = (
        f"Wave {wave['wave']} of {status.planned_waves}: drew {wave['drawn']:,} "
        f"{'clusters' if status.clustered else 'rows'} (expected {wave['expected']:,.1f}).\n"
        f"Wrote {len(rows):,} rows to {sheet}. Fill in {', '.join(roles.expensive)}, then: "
        f"mwptd record {arguments.study} {sheet}"
    )
    return Outcome(text, {"done": False, "sheet": sheet, "rows": len(rows), **wave})
