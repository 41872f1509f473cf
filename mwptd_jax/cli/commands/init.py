"""Start a study: check the model and the design, and store them with the data.

DATA needs no gold column, and is not read again. Repeating the same command changes nothing. With
one gold column and no model, the study estimates that column's mean.

--like takes the model, columns, design, levels, --where, question, team and hidden columns of an
earlier study. Any option that you give replaces its counterpart. The seed is the next one.
"""

import os
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from ...errors import InputError, unknown_name, warn
from ..options.design import add_design, design_columns, design_from
from ..options.families import add_model, add_roles, mean_by_default, model_from, proxies_from
from ..options.likeness import Pattern, remember_source
from ..options.study import (
    add_earlier,
    add_levels,
    add_study,
    earlier_from,
    is_study,
    levels_from,
    open_labels,
)
from ..options.table import add_data, add_survey, read_data, read_verbatim_data, survey_options
from ..options.team import add_team, remember_team, team_from
from ..output import Reply
from .status import status_reply

if TYPE_CHECKING:
    import pandas as pd

    from ...files.sheets import ReturnedSheet

EXAMPLES = """\
  mwptd init s.mwptd log.jsonl --proxy ok=judge --budget 200 --where "split == 'test'" \\
      --question "Is it right?"
  mwptd init next.mwptd new.jsonl --like s.mwptd
  mwptd init s.mwptd data.csv --id id --model ols --formula "y ~ x + z" --proxy z=z_pred \\
      --budget 1000 --waves 4 --target z --seed 0
  mwptd init s.mwptd evals.jsonl --model mean --formula correct --levels correct=0,1 \\
      --proxy correct=judge_a --proxy correct=judge_b --budget 400 --method efficient
  mwptd init s.mwptd data.csv --id id --model mean --formula ok --proxy ok=judge \\
      --known earlier.csv --budget 2000 --waves 10 --exact --stop-at-width 0.04
"""


def configure(parser: ArgumentParser) -> None:
    add_study(parser)
    parser.add_argument(
        "--like",
        metavar="STUDY",
        help="copy an earlier study's settings, and learn from its labels",
    )
    learning = parser.add_mutually_exclusive_group()
    add_earlier(learning)
    learning.add_argument("--no-learning", action="store_true", help="with --like, only copy")
    parser.add_argument(
        "--where", metavar="CONDITION", help="study only these rows, as in \"split == 'test'\""
    )
    add_model(parser)
    add_roles(parser)
    add_survey(parser)
    add_levels(parser)
    add_design(parser)
    add_team(parser)
    add = parser.add_argument_group("labels from before the study").add_argument
    add("--known", metavar="FILE", help="ids and gold columns, never drawn again; it may be DATA")
    add(
        "--known-as",
        choices=("chosen", "uniform"),
        default="chosen",
        help="uniform only if they were a uniform random sample of DATA (default: chosen)",
    )
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help="replace another study of this name, if it has drawn no row and has no label",
    )
    add_data(parser)


def run(arguments: Namespace) -> Reply:
    pattern = Pattern(arguments) if arguments.like else None
    if pattern:
        design, model = pattern.design(), pattern.model()
    else:
        design, model = design_from(arguments), model_from(mean_by_default(arguments), stored=True)
    from ...preparation.earlier import CannotTeachError
    from ...study import Study
    from ...study.settings import LEARN_FROM
    from ...tables import Roles
    from ...tables.conditions import Condition, selected

    condition = Condition(arguments.where) if arguments.where else None
    further = [*design_columns(design), *(condition.columns if condition else ())]
    data, proxies = read_data(arguments, model, further), proxies_from(arguments)
    verbatim, whole = read_verbatim_data(arguments, model, further), len(data)
    gold = Roles.of(proxies, arguments.expensive).expensive
    if condition:
        rows = condition.rows(data, gold)
        data, verbatim = selected(data, rows), verbatim[rows]
    _check_team(arguments, pattern, data.columns.difference(gold))
    levels = levels_from(arguments, lambda name: data.get(proxies.get(name, [None])[0]))
    start = partial(
        Study,
        model,
        data,
        proxies,
        design=design,
        seed=arguments.seed,
        expensive=arguments.expensive,
        cluster=arguments.cluster,
        **survey_options(arguments, data.columns),
        levels={**(pattern.levels(gold) if pattern else {}), **levels},
        verbatim=verbatim,
        path=arguments.study,
        known=_known(arguments, data, gold),
        known_as=arguments.known_as,
        overwrite=arguments.overwrite,
        **(pattern.options() if pattern else {}),
    )
    earlier, remarks = earlier_from(arguments, model), []
    if pattern is None or earlier is not None or arguments.no_learning:
        study = start(learn_from=earlier)
    elif os.path.isfile(arguments.study) and is_study(arguments.study) and not arguments.overwrite:
        # A repeated command keeps what was learned, though the earlier study has more labels now.
        study = start(learn_from=open_labels(arguments).settings.option(LEARN_FROM))
    else:
        try:
            study = start(learn_from=pattern.study)
            remarks.append(f"It learns from the labels of {arguments.like}, but counts none.")
        except CannotTeachError as error:
            study = start()
            remarks.append(f"It learns nothing from {arguments.like}. {error}")
    study.status_refits = False
    with study.ledger.atomically():
        if pattern:
            pattern.pass_on_team(study)
        remember_team(study, arguments)
        remember_source(study, arguments)
    for name in study.expensive if arguments.known is None else ():
        if name in data and data[name].notna().any():
            warn(
                f"The values in the gold column {name!r} are not used: labels come from `record`. "
                f"To keep them, begin the study with --known {arguments.data}."
            )
    reply = status_reply(study, arguments)
    kept = (
        [f"Kept the {len(data):,} of {whole:,} rows where {condition.text}."] if condition else []
    )
    return reply._replace(text="\n".join([*kept, *remarks, reply.text]))


def _check_team(arguments: Namespace, pattern: Pattern | None, cheap: "pd.Index") -> None:
    """Refuse a mistake in the options on labelling before there is a file."""
    team_from(arguments, pattern.study.team if pattern else None)
    if arguments.question is not None and not arguments.question.strip():
        raise InputError("The question must be some text.")
    for name in (*arguments.hide, *arguments.show):
        if name not in cheap:
            raise unknown_name("column", name, cheap)


def _known(
    arguments: Namespace, data: "pd.DataFrame", gold: Sequence[str]
) -> "pd.DataFrame | ReturnedSheet | None":
    """The labels of --known, from a file of their own or from the data; None without any."""
    from ...files.sheets import read_returned

    path = arguments.known
    if path is None or not gold:
        return None
    if os.path.exists(path) and os.path.samefile(path, arguments.data):
        return data[data.columns.intersection(gold)]  # which may have no column of ids
    ids, others = data.index, data.columns.difference(gold).tolist()
    return read_returned(
        path, id_column=str(ids.name), gold=gold, known_ids=ids.tolist(), optional=others
    )
