"""Forecast interval width and power against budget.

DATA is a study with a complete wave, or a table with a pilot's labels as for `mwptd fit`. For a
study, design options change its design for the forecast alone.

Before any label, give the cheap table or the study, with --sensitivity and --specificity or with
--correlation.
"""

import math
from argparse import ArgumentParser, Namespace
from functools import partial
from typing import TYPE_CHECKING

from ...errors import InputError
from ..options.design import add_design, changed_design, design_columns, design_from
from ..options.estimate import add_estimate, add_plot, estimate_options, save_plot
from ..options.families import (
    add_model,
    add_roles,
    mean_by_default,
    model_from,
    names_built_in,
    proxies_from,
)
from ..options.study import add_earlier, earlier_from, is_study, open_study
from ..options.table import add_data, add_survey, read_data, survey_options
from ..options.values import numbers, share
from ..output import Reply

if TYPE_CHECKING:
    from ...results import Plan

EXAMPLES = """\
  mwptd plan s.mwptd --width 0.05
  mwptd plan cheap.csv --proxy ok=judge --sensitivity 0.9 --specificity 0.8 --width 0.1
  mwptd plan pilot.csv --formula "y ~ x + z" --proxy z=z_pred --target z --effect 0.1 --power 0.8
  mwptd plan s.mwptd --method efficient --budgets 500,1000,2000
"""


def configure(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("plan")
    add = group.add_argument
    add("--width", type=float, help="find the budget for an interval this wide")
    add("--effect", type=float, help="show the power against this true difference")
    add("--power", type=share, help="find the budget for this power against --effect")
    add("--budgets", type=numbers, metavar="N1,N2", help="the budgets to show")
    add("--n", type=int, help="the units that the planned study will have (default: the data's)")
    add("--weights", metavar="COLUMN", help="a table's weights (default: a uniform pilot)")
    add("--sensitivity", type=share, help="assumed: the share of true yeses that the proxy finds")
    add("--specificity", type=share, help="assumed: the share of true noes that it finds")
    add("--correlation", type=share, help="assumed: of the proxy with the gold values")
    add_plot(group, "width against budget")
    add_model(parser)
    add_roles(parser)
    add_survey(parser)
    add_design(parser)
    add_earlier(add_estimate(parser))
    add_data(parser)


def run(arguments: Namespace) -> Reply:
    if arguments.power and (arguments.width or not arguments.effect):
        raise InputError("Give --width, or else --power with --effect.")
    from ...results.plan import LABELLINGS, ONE_WAVE

    result = _plan(arguments)
    budgets = arguments.budgets or (arguments.budget and [arguments.budget])
    lines = [result.summary(budgets, arguments.effect)]
    facts = ("target", "units", "alpha", "interval", "rule", "floor", "uncertainty", "assumption")
    data = {name: getattr(result, name) for name in facts}
    data["curve"] = [
        row
        | {"adaptive_range": result.width_range(row["budget"])}
        | {"one_wave_width": result.width(row["budget"], ONE_WAVE)}
        for row in result.curve(budgets, arguments.effect).reset_index().to_dict("records")
    ]
    if arguments.width is not None or arguments.power:
        goal = {"width": arguments.width, "power": arguments.power, "effect": arguments.effect}
        needed = {way: result.budget_for(**goal, labelling=way) for way in LABELLINGS}
        what = "Labels" if result.cost is None else f"Budget ({result.cost})"
        lines.append(f"{what} needed: {', '.join(f'{n:,} {way}' for way, n in needed.items())}.")
        least, most = result.budget_range(**goal)
        span = f"{least:,} to {most:,}" if most < math.inf else f"{least:,} to more than any number"
        lines.append(f"Over the range, adaptive labelling needs from {span}.")
        data |= {"budget": needed, "budget_range": [least, most]}
    save_plot(result.plot, arguments.plot)
    return Reply("\n".join(lines), data)


def _plan(arguments: Namespace) -> "Plan":
    """The forecast from DATA, which may be a study or a table with a pilot's labels."""
    from ...planning import plan

    forecast = partial(
        plan,
        n=arguments.n,
        alpha=arguments.alpha,
        seed=arguments.seed,
        sensitivity=arguments.sensitivity,
        specificity=arguments.specificity,
        correlation=arguments.correlation,
        **estimate_options(arguments),
    )
    if is_study(arguments.data):
        if names_built_in(arguments) or arguments.proxy or arguments.weights or arguments.cluster:
            raise InputError("A study brings its own model, proxies, weights and clusters.")
        study = open_study(Namespace(**vars(arguments), study=arguments.data))
        earlier = earlier_from(arguments, study.model)
        design, given = changed_design(study.design, arguments), study.ledger.column_names
        return forecast(
            study, design=design, learn_from=earlier, **survey_options(arguments, given)
        )
    model, design = model_from(mean_by_default(arguments)), design_from(arguments, default_budget=1)
    further = [*design_columns(design), *([arguments.weights] if arguments.weights else [])]
    data = read_data(arguments, model, further)
    return forecast(
        model,
        data,
        proxies_from(arguments),
        arguments.weights,
        design=design,
        expensive=arguments.expensive,
        cluster=arguments.cluster,
        learn_from=earlier_from(arguments, model),
        **survey_options(arguments, data.columns),
    )
