"""Try a design many times on a fully labelled table, beside uniform labelling."""

import os
from argparse import ArgumentParser, Namespace
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from ...errors import InputError, MwptdError
from ..options.design import add_design, design_columns, design_from
from ..options.estimate import add_estimate, add_plot, estimate_options, save_plot
from ..options.families import add_model, add_roles, model_from, proxies_from
from ..options.study import add_earlier, earlier_from
from ..options.table import add_data, add_survey, read_data, survey_options
from ..output import Reply

if TYPE_CHECKING:
    from distributed import Client

EXAMPLES = """\
  mwptd simulate all.csv --formula "y ~ x + z" --proxy z=z_pred --n 10000 --budget 1000
  mwptd simulate all.csv --loss my_loss.py:model --proxy z=z_pred --budget 1000 \\
      --replications 100000 --checkpoint run.ckpt --scheduler tcp://127.0.0.1:8786
"""


def configure(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("simulation")
    add = group.add_argument
    add("--n", type=int, help="the rows, or clusters, in each replication (default: the table's)")
    add("--replications", type=int, default=1000, help="default: 1000")
    add(
        "--estimators",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="also score these on the same labels: labels_only, proxy_only, or a tuning's name",
    )
    add("--checkpoint", metavar="FILE", help="keeps finished replications, to resume from")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    add("--workers", type=int, help="local threads (default: one more than the cores)")
    add("-o", "--output", metavar="FILE", help="also write every replication to a new table")
    add_plot(group, "coverage and efficiency")
    add_model(parser)
    add_roles(parser)
    add_survey(parser)
    add_design(parser)
    add_earlier(add_estimate(parser))
    add_data(parser)


def run(arguments: Namespace) -> Reply:
    design, model = design_from(arguments), model_from(arguments)
    from ...files import write_table
    from ...results import SimulationResult
    from ...simulation import simulate

    if arguments.output:
        _check_output(Path(arguments.output))
    table = read_data(arguments, model, design_columns(design))
    with _client(arguments.scheduler) as client:
        result = simulate(
            model,
            table,
            proxies_from(arguments),
            design=design,
            n=arguments.n,
            replications=arguments.replications,
            seed=arguments.seed,
            alpha=arguments.alpha,
            expensive=arguments.expensive,
            cluster=arguments.cluster,
            **survey_options(arguments, table.columns),
            checkpoint=arguments.checkpoint,
            executor=client,
            workers=arguments.workers,
            learn_from=earlier_from(arguments, model),
            estimators=arguments.estimators
            and [n for each in arguments.estimators for n in each.split(",")],
            **estimate_options(arguments),
        )
    assert isinstance(result, SimulationResult)  # of one design
    if arguments.output:
        write_table(result.replications, arguments.output)
    save_plot(result.plot, arguments.plot)
    summary, rule = result.summary(), "efficient" if result.rule is None else repr(result.rule)
    heading = (
        f"{arguments.replications:,} replications of {model!r}; {design.waves} waves, {rule}; "
        f"{100 * (1 - arguments.alpha):g}% {result.interval} intervals"
    )
    if arguments.estimators:
        summary.index = summary.index.map(": ".join)
    shown = summary.T.rename_axis(columns=None).to_string(float_format="{:.4g}".format)
    facts = {"replications": arguments.replications, "alpha": arguments.alpha, "rule": rule}
    data = facts | {"summary": summary.to_dict("index"), "notes": result.notes}
    return Reply("\n".join([heading, "", shown, *result.notes]), data)


def _check_output(path: Path) -> None:
    """Refuse an output file that could not be written, before the simulation and not after."""
    from ...files.formats import format_of

    format_of(path)
    if path.exists() or not os.access(path.parent, os.W_OK):
        raise InputError(f"{path} must be a new file in a folder that can be written to.")


def _client(address: str | None) -> AbstractContextManager["Client | None"]:
    """A context that gives a Dask client for the address, or None without an address."""
    if address is None:
        return nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install the 'cluster' extra.") from None
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise MwptdError(f"Cannot reach a Dask scheduler at {address}: {error}") from error
