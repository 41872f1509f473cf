"""Fit a study's model, or another, to its labels.

Only complete waves count. A fit before the last wave is marked as interim. Options that make no
whole model, such as --by or --firth, change the study's own.

--plot shows the marginal effects or the ranks if you asked for them, and otherwise what suits the
model. It replaces its file, and its intervals are the ordinary ones even with --sequential. Write
a range with a negative end as --outcome-range=-5,5.
"""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from ..options.design import add_design_file
from ..options.estimate import EstimateOptions, add_fit, estimate_options
from ..options.families import add_model, built_in_model, model_from, names_built_in
from ..options.study import add_study, open_study
from ..options.values import numbers
from ..output import Reply, fit_reply

if TYPE_CHECKING:
    from ...models import BaseModel
    from ...study import Study

EXAMPLES = """\
  mwptd report s.mwptd --html report.html
  mwptd report s.mwptd --sequential
  mwptd report s.mwptd --by region    # the study's own mean, in each group
  mwptd report s.mwptd --alpha 0.1 --small-sample --json
  mwptd report s.mwptd --model quantreg --formula "y ~ z" --q 0.9
"""


class _FitOptions(EstimateOptions):
    waves: int | None
    outcome_range: list[float] | None


def configure(parser: ArgumentParser) -> None:
    add_study(parser)
    parser.add_argument("--waves", type=int, metavar="K", help="use the first K waves only")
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
    model = _other_model(study, arguments)
    options = _FitOptions(
        waves=arguments.waves,
        outcome_range=arguments.outcome_range,
        **estimate_options(arguments),
    )
    reply = fit_reply(study.fit(model, **options), arguments, sequential=arguments.sequential)
    if arguments.html:
        study.to_html(
            arguments.html,
            model,
            alpha=arguments.alpha,
            sequential=arguments.sequential,
            margins=arguments.margins,
            ranks=arguments.ranks,
            **options,
        )
    return reply._replace(data=reply.data | {"study": study.status().to_dict()})


def _other_model(study: "Study", arguments: Namespace) -> "BaseModel | None":
    """The model that the flags ask to fit in place of the study's own, if any."""
    if study.settings.has_custom_loss:
        return built_in_model(arguments) if names_built_in(arguments) else None
    is_named = arguments.loss or names_built_in(arguments)
    return model_from(arguments, own=study.model) if is_named else None
