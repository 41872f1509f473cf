"""Fit a study's model, or another, to its labels.

Only complete waves count. A fit before the last wave is marked as interim.
"""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from ..options.design import add_design_file
from ..options.estimate import add_estimate, estimate_options, fit_outcome
from ..options.model import add_model, built_in_model, model_from, names_built_in
from ..options.study import add_study, open_study
from ..output import Reply

if TYPE_CHECKING:
    from ...models import BaseModel
    from ...study import Study

EXAMPLES = """\
  mwptd report s.mwptd --html report.html
  mwptd report s.mwptd --alpha 0.1 --small-sample --json
  mwptd report s.mwptd --model quantreg --formula "y ~ z" --q 0.9
"""


def configure(parser: ArgumentParser) -> None:
    add_study(parser)
    parser.add_argument("--waves", type=int, metavar="K", help="use the first K waves only")
    parser.add_argument("--html", metavar="FILE", help="also write a self-contained web page")
    add_design_file(parser)
    add_estimate(parser)
    add_model(parser, "another model, or the study's own --loss")


def run(arguments: Namespace) -> Reply:
    study = open_study(arguments)
    model = _other_model(study, arguments)
    options = {"waves": arguments.waves, **estimate_options(arguments)}
    result = study.fit(model, **options)
    if arguments.html:
        study.to_html(arguments.html, model, alpha=arguments.alpha, **options)
    outcome = fit_outcome(result, arguments)
    return outcome._replace(data=outcome.data | {"study": study.status().to_dict()})


def _other_model(study: "Study", arguments: Namespace) -> "BaseModel | None":
    if study.settings.has_custom_loss:
        return built_in_model(arguments) if names_built_in(arguments) else None
    return model_from(arguments) if arguments.loss or names_built_in(arguments) else None
