"""Start a study: check the model and the design, and store them with the data.

DATA needs no gold column, and is not read again. Repeating the same command changes nothing.
"""

from argparse import ArgumentParser, Namespace

from ...errors import warn
from ..options.design import add_design, design_columns, design_from
from ..options.files import add_data, read_data, read_verbatim_data
from ..options.model import add_model, add_roles, model_from, proxies_from
from ..options.study import add_levels, add_study, levels_from
from ..output import Outcome
from .status import status_outcome

EXAMPLES = """\
  mwptd init s.mwptd data.csv --id id --model ols --formula "y ~ x + z" --proxy z=z_pred \\
      --budget 1000 --waves 4 --target z --seed 0
  mwptd init s.mwptd evals.jsonl --model mean --formula correct --levels correct=0,1 \\
      --proxy correct=judge_a --proxy correct=judge_b --budget 400 --method efficient
"""


def configure(parser: ArgumentParser) -> None:
    add_study(parser)
    add_model(parser)
    add_roles(parser)
    add_levels(parser)
    add_design(parser)
    add_data(parser)


def run(arguments: Namespace) -> Outcome:
    design, model = design_from(arguments), model_from(arguments, stored=True)
    data, proxies = read_data(arguments, model, design_columns(design)), proxies_from(arguments)
    from ...study import Study

    study = Study(
        model,
        data,
        proxies,
        design=design,
        seed=arguments.seed,
        expensive=arguments.expensive,
        cluster=arguments.cluster,
        levels=levels_from(arguments, lambda name: data.get(proxies.get(name, [None])[0])),
        verbatim=read_verbatim_data(arguments, model, design_columns(design)),
        path=arguments.study,
    )
    for name in study.expensive:
        if name in data and data[name].notna().any():
            warn(f"The values in the gold column {name!r} are not used: labels come from `record`.")
    return status_outcome(study, arguments)
