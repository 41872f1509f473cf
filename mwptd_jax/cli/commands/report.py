"""Fit a study's model, or another, to its labels.

Only complete waves count. A fit before the last wave is marked as interim. Options that make no
whole model, such as --by or --firth, change the study's own.

--require is a one-sided test. The exit code is 0 if every requirement is shown, 4 if one is shown
false, and 5 if one is undecided. With --against, change(NAME) is this study's minus the earlier.

--plot shows the marginal effects or the ranks if you asked for them, and otherwise what suits the
model. It replaces its file, and its intervals are the ordinary ones even with --sequential. Write
a range with a negative end as --outcome-range=-5,5.
"""

import textwrap
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from typing import TYPE_CHECKING

from ...errors import InputError
from ..options.design import add_design_file
from ..options.estimate import add_fit, estimate_options
from ..options.families import add_model, built_in_model, model_from, names_built_in
from ..options.study import add_study, open_study
from ..options.values import numbers
from ..output import GATE_CODES, Reply, fit_reply

if TYPE_CHECKING:
    from ...models import BaseModel
    from ...results.findings import Findings
    from ...results.gate import Gate
    from ...results.report import Contents
    from ...study import Study

EXAMPLES = """\
  mwptd report s.mwptd --html report.html
  mwptd report s.mwptd --sequential
  mwptd report s.mwptd --by region    # the study's own mean, overall and in each group
  mwptd report next.mwptd --against s.mwptd --by segment -o table.csv
  mwptd report s.mwptd --by model --require "candidate - prod >= -0.02"
  mwptd report next.mwptd --against s.mwptd --require "change(ok) >= -0.02"
  mwptd report s.mwptd --alpha 0.1 --small-sample --json
  mwptd report s.mwptd --model quantreg --formula "y ~ z" --q 0.9
"""


def configure(parser: ArgumentParser) -> None:
    add_study(parser)
    parser.add_argument("--waves", type=int, metavar="K", help="use the first K waves only")
    add = parser.add_argument
    add("--where", metavar="CONDITION", help="fit only these rows, as in \"region == 'north'\"")
    add("--against", metavar="STUDY", help="add the change from this earlier study")
    add(
        "--require",
        action="append",
        default=[],
        metavar="REQUIREMENT",
        help='such as "ok >= 0.8"; repeat for more',
    )
    add("-o", "--output", metavar="TABLE", help="write a table for a paper: .csv, .md or .tex")
    add_design_file(parser)
    group = add_fit(parser)
    group.add_argument(
        "--sequential",
        action="store_true",
        help="add intervals that hold at every wave at once, so that you may stop on seeing them",
    )
    group.add_argument(
        "--outcome-range",
        type=numbers,
        metavar="LOW,HIGH",
        help="the values that the outcome can take, for the worst case of unmeasurable rows",
    )
    add_model(parser, "another model, or the study's own --loss")


def run(arguments: Namespace) -> Reply:
    study = open_study(arguments)
    from ...results.paper_table import check_table_path
    from ...results.report import Contents, write_page
    from ...study.api import StudyFitOptions

    if arguments.output:
        check_table_path(arguments.output)
    model, waves = _other_model(study, arguments), arguments.waves
    options = StudyFitOptions(
        outcome_range=arguments.outcome_range, where=arguments.where, **estimate_options(arguments)
    )
    found = study.findings(model, against=_earlier(arguments), waves=waves, **options)
    alpha, sequential = arguments.alpha, arguments.sequential
    contents, gate = Contents(alpha, sequential, arguments.margins, arguments.ranks), None
    if arguments.require:
        gate = found.require(*arguments.require, alpha=alpha, sequential=sequential)
    reply = fit_reply(found.fit, arguments, sequential=sequential)
    if arguments.html:
        write_page(arguments.html, study._page(found, gate, contents, model, waves, options))
    if arguments.output:
        found.write_table(arguments.output, alpha, sequential=sequential)
    status = study.status()
    parts = [
        reply.text,
        _filled(status.agreement_summary()),
        *_overview(found, contents),
        f"Wrote the table to {arguments.output}." if arguments.output else "",
        _filled(map(str, () if gate is None else gate.verdicts)),
    ]
    data = reply.data | {"study": status.to_dict()} | _data(found, contents, gate)
    code = 0 if gate is None else GATE_CODES[gate.outcome]
    return Reply("\n\n".join(filter(None, parts)), data, code)


def _earlier(arguments: Namespace) -> "Study | None":
    if arguments.against is None:
        return None
    try:
        return open_study(Namespace(**vars(arguments) | {"study": arguments.against}))
    except InputError as error:
        raise InputError(f"In the earlier study: {error}") from error


def _filled(sentences: Iterable[str]) -> str:
    return "\n".join(textwrap.fill(text, 100, subsequent_indent="  ") for text in sentences)


def _overview(found: "Findings", contents: "Contents") -> list[str]:
    """The paragraphs on the overall result and on the change, if there are such."""
    if (overview := found._overview(contents)) is None:
        return []
    title, worded = overview
    lines = ("  ".join(row).rstrip() for row in worded.lines())
    notes = [text for text in found.notes if text not in found.fit.notes]
    return [title, "\n".join(lines), _filled(notes)]


def _data(found: "Findings", contents: "Contents", gate: "Gate | None") -> dict[str, object]:
    """What --json has beyond the fit's own keys."""
    worded, alpha = found._worded(contents), contents.alpha
    data: dict[str, object] = {"table": [worded.head, *worded.rows]}
    if found.overall is not None:
        data["overall"] = found.overall.to_dict(alpha)
    for name, part in zip(("change", "overall_change"), found._parts, strict=False):
        if part.change is not None:
            data[name] = contents.table(part.change).assign(se=part.change.bse).to_dict("index")
            data |= {"shared_rows": found.shared_rows, "change_notes": found.notes}
    if gate is not None:
        data |= {"gate": gate.outcome, "requirements": list(map(vars, gate.verdicts))}
    return data


def _other_model(study: "Study", arguments: Namespace) -> "BaseModel | None":
    """The model that the flags ask to fit in place of the study's own, if any."""
    if study.settings.has_custom_loss:
        return built_in_model(arguments) if names_built_in(arguments) else None
    is_named = arguments.loss or names_built_in(arguments)
    return model_from(arguments, own=study.model) if is_named else None
