"""Estimate from labels that are already in a table.

DATA holds every row, labelled or not. Gold columns are empty on unlabelled rows.
"""

from argparse import ArgumentParser, Namespace

from ..options.estimate import add_fit, estimate_options
from ..options.families import add_model, add_roles, model_from, proxies_from
from ..options.study import add_earlier, earlier_from
from ..options.table import add_data, add_survey, read_data, survey_options
from ..output import Reply, fit_reply

EXAMPLES = """\
  mwptd fit data.csv --model ols --formula "y ~ x + z" --proxy z=z_pred --weights weight
  mwptd fit evals.jsonl --model mean --formula correct --proxy correct=judge --json
  mwptd fit data.csv --loss my_loss.py:loss --init a=0,b=0 --proxy z=z_pred --html report.html
  mwptd fit cohort.csv --model cox --formula "age + z" --time t --event died --proxy z=z_pred
  mwptd fit battles.csv --model bradley_terry --win win --a left --b right --proxy win=judge \\
      --ranks --plot ranks.png
"""


def configure(parser: ArgumentParser) -> None:
    add_model(parser)
    add_roles(parser)
    add_survey(parser)
    parser.add_argument(
        "--weights",
        metavar="COLUMN",
        help="inverse probability weights (default: the labels are one uniform sample)",
    )
    parser.add_argument(
        "--strata",
        dest="label_strata",
        action="append",
        metavar="COLUMN",
        help="labels were drawn in fixed numbers within these strata; repeat to cross columns",
    )
    parser.add_argument("--seed", type=int, default=0, help="fixes the folds of --control learned")
    add_earlier(add_fit(parser))
    add_data(parser)


def run(arguments: Namespace) -> Reply:
    model = model_from(arguments)
    data = read_data(arguments, model, [arguments.weights] if arguments.weights else [])
    from ...fitting.api import fit

    result = fit(
        model,
        data,
        proxies_from(arguments),
        arguments.weights,
        expensive=arguments.expensive,
        cluster=arguments.cluster,
        strata=arguments.label_strata,
        **survey_options(arguments, data.columns),
        auxiliary=arguments.auxiliary,
        seed=arguments.seed,
        learn_from=earlier_from(arguments, model),
        **estimate_options(arguments),
    )
    if arguments.html:
        result.report(
            arguments.html, arguments.alpha, margins=arguments.margins, ranks=arguments.ranks
        )
    return fit_reply(result, arguments)
