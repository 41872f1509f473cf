"""Write the sheet of rows to label, drawing a wave if no row is pending.

Until they are recorded, the same rows come again. A sheet that has been filled in is never
overwritten. A hidden column stays hidden on later sheets. The exit code is 3 if the study is
complete.

--hide-proxies also hides a list or an object from which a proxy was taken. It names the columns
that are still shown, so that you can --hide any other prediction.
"""

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ...errors import InputError, listed
from ..options.design import add_design_file
from ..options.families import add_loss
from ..options.study import add_study, open_labels, open_study
from ..options.team import add_hiding, names
from ..output import COMPLETE, Reply

if TYPE_CHECKING:
    from ...labelling import SentSheet, Team
    from ...study import StudyLabels

EXAMPLES = """\
  mwptd next s.mwptd -o wave1.csv
  mwptd next s.mwptd -o wave2.xlsx --hide-proxies --hide income
  mwptd next s.mwptd -o wave2.xlsx --split 3 --twice 0.1
  mwptd next s.mwptd -o tasks.json    # for Label Studio, with tasks.xml
"""
_MOST_NAMED = 30
_OWN_TEAM = object()


def configure(parser: ArgumentParser) -> None:
    add_study(parser)
    parser.add_argument(
        "-o",
        "--output",
        metavar="SHEET",
        help=".xlsx has dropdowns, and .json is for Label Studio (default: STUDY-waveN.csv)",
    )
    parser.add_argument(
        "--split",
        type=_people,
        nargs="?",
        const=_OWN_TEAM,
        metavar="PEOPLE",
        help="share the rows among this many people, among names such as a,b,c, or with no value "
        "among the study's team",
    )
    parser.add_argument(
        "--twice",
        type=float,
        default=0.0,
        metavar="SHARE",
        help="with --split: the overlap, as the share of rows that two people label",
    )
    parser.add_argument(
        "--hide-proxies", action="store_true", help="keep the proxies from those who label"
    )
    add_hiding(parser)
    parser.add_argument("--no-sheet", action="store_true", help="only draw the wave")
    group = parser.add_argument_group("code that the study began with, if any")
    add_loss(group)
    add_design_file(group)


def run(arguments: Namespace) -> Reply:
    from ...labelling import write_sheets
    from ...study.blinding import proxy_columns

    book = open_labels(arguments)
    split = _split(book, arguments)
    proxies = proxy_columns(book._state.table, book.settings) if arguments.hide_proxies else []
    if proxies or arguments.hide or arguments.show:
        book.hide([*proxies, *arguments.hide], show=arguments.show)
    status = book.status()
    if not status.pending and not status.done:
        book = open_study(arguments)
        book.next_wave()
    hidden, status = book.hidden, book.status()
    if not status.pending:
        last = f"The study is complete. Next: mwptd report {arguments.study}"
        text = "\n".join([*status.width_summary(), last])
        return Reply(text, {"done": True, "sheet": None, "rows": 0}, COMPLETE)

    wave, study = status.waves[-1], Path(arguments.study)
    drew = (
        f"Wave {wave['wave']} of {status.planned_waves}: drew {wave['drawn']:,} "
        f"{'clusters' if status.clustered else 'rows'} (expected {wave['expected']:,.1f})."
    )
    if arguments.no_sheet:
        return Reply(drew, {"done": False, "sheet": None, "rows": status.pending} | wave)
    path = arguments.output or str(study.with_name(f"{study.stem}-wave{wave['wave']}.csv"))
    try:
        sheets = write_sheets(book, path, split=split, twice=arguments.twice)
    except InputError as error:
        raise InputError(f"{error} Wave {wave['wave']} is stored, and will come again.") from error
    lines = [
        drew,
        *(_written(sheet, hidden) for sheet in sheets),
        *(_still_shown(book) if arguments.hide_proxies else ()),
        *([f"Question: {status.question}"] if status.question else ()),
        *(_team_hint(status.people) if split is None else ()),
        *_next_step(sheets, _asked(book), arguments.study),
    ]
    is_split = any(sheet.person for sheet in sheets)
    data = {"done": False, "sheet": None if is_split else path, "rows": status.pending}
    data |= {"hidden": hidden, "sheets": [_described(sheet) for sheet in sheets]}
    return Reply("\n".join(lines), data | wave)


def _split(book: "StudyLabels", arguments: Namespace) -> "int | list[str] | Team | None":
    """The value of --split for `write_sheets`. A mistake in it is refused before any draw."""
    from ...labelling import Team

    if arguments.no_sheet and (arguments.output or arguments.split):
        raise InputError("--no-sheet goes with neither -o nor --split.")
    if arguments.split is not _OWN_TEAM:
        Team.of(arguments.split, arguments.twice)
        return arguments.split
    if book.team is None:
        raise InputError("The study has no team yet. Name its people, as in --split ana,bo.")
    return Team.named(book.team.people, arguments.twice or book.team.twice)


def _team_hint(people: list[str]) -> list[str]:
    return [f"For a sheet each for {listed(people)}, add --split."] if len(people) > 1 else []


def _still_shown(book: "StudyLabels") -> list[str]:
    """A line that names the columns left on the sheet, for the user to spot predictions in."""
    auxiliary, hidden = book.settings.design.get("auxiliary") or (), book.hidden
    shown = [name for name in book.ledger.column_names if name not in hidden]
    shown.sort(key=lambda name: name not in auxiliary)
    advice = "Add --hide COLUMN for any that gives a prediction away."
    return [f"Still shown: {listed(shown, _MOST_NAMED)}. {advice}"] if shown else []


def _people(text: str) -> int | list[str]:
    """The value of --split: a number of people, or their names."""
    return int(text) if text.isdecimal() else names(text)


def _written(sheet: "SentSheet", hidden: list[str]) -> str:
    """The line that tells what became of one sheet."""
    if sheet.kept:
        return f"Left {sheet.path} as it is, as it has labels in it."
    shared = f" ({len(sheet.shared):,} shared)" if sheet.shared else ""
    without = f", without {listed(hidden, 12)}" if hidden else ""
    config = f" Its labelling configuration is {sheet.config}." if sheet.config else ""
    return f"Wrote {len(sheet.ids):,} rows{shared} to {sheet.path}{without}.{config}"


def _described(sheet: "SentSheet") -> dict[str, object]:
    """One sheet's entry in the JSON output."""
    counts = {"rows": len(sheet.ids), "shared": len(sheet.shared), "kept": sheet.kept}
    return {"sheet": sheet.path, "person": sheet.person, "config": sheet.config, **counts}


def _asked(book: "StudyLabels") -> list[str]:
    """The gold columns, each with its words if it has just two: a CSV sheet cannot show them."""
    from ...labelling import questions_of

    return [
        f"{each.name} ({' or '.join(each.choice_texts)})"
        if each.kind == "text" and len(each.choices) == 2
        else each.name
        for each in questions_of(book)
    ]


def _next_step(sheets: "list[SentSheet]", gold: Sequence[str], study: str) -> list[str]:
    if any(sheet.config for sheet in sheets):
        lines = [
            "In Label Studio, paste the configuration under Labeling Interface, and import the "
            f"tasks.\nExport as JSON or CSV, then: mwptd record {study} EXPORT"
        ]
    else:
        paths = " ".join(str(sheet.path) for sheet in sheets)
        lines = [f"Fill in {', '.join(gold)}, then: mwptd record {study} {paths}"]
    if any(sheet.shared for sheet in sheets):
        lines.append("Record the sheets together, so that the shared rows are compared.")
    return lines
