"""Options for the estimate and its intervals."""

from argparse import ArgumentParser, Namespace, _ArgumentGroup
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..output import Reply, in_command_words
from .values import share

if TYPE_CHECKING:
    import pandas as pd

    from ...results import FitResult


def add_estimate(parser: ArgumentParser, *, control: bool = True) -> None:
    group = parser.add_argument_group("estimate")
    group.add_argument(
        "--alpha",
        type=share,
        default=0.05,
        help="intervals are at level 1 - alpha (default: 0.05)",
    )
    group.add_argument(
        "--tuning",
        choices=("diagonal", "full", "identity", "zero"),
        default="diagonal",
        help="how far the proxy is trusted (default: diagonal)",
    )
    add_interval(group)
    group.add_argument(
        "--small-sample", action="store_true", help="correct the standard errors for leverage"
    )
    if control:
        group.add_argument(
            "--control",
            choices=("proxy", "learned"),
            help="the paper's control variate, or one learned from all cheap columns",
        )
        group.add_argument("--margins", action="store_true", help="add average marginal effects")
        group.add_argument(
            "--ranks", action="store_true", help="add ranks, with intervals that hold all at once"
        )


def add_interval(group: _ArgumentGroup) -> None:
    group.add_argument(
        "--interval",
        choices=("calibrated", "wald"),
        default="calibrated",
        help="calibrated intervals hold with few labels (the default); wald is the paper's",
    )


def estimate_options(arguments: Namespace) -> dict[str, Any]:
    names = ("tuning", "small_sample", "control", "interval", "outcome_range")
    return {name: value for name in names if (value := getattr(arguments, name, None))}


def fit_outcome(result: "FitResult", arguments: Namespace) -> Reply:
    notes, warnings = (tuple(map(in_command_words, t)) for t in (result.notes, result.warnings))
    text = replace(result, notes=notes, warnings=warnings).summary(arguments.alpha)
    parts, data = [text], result.to_dict(arguments.alpha)
    for name, (heading, table) in _further_tables(result, arguments).items():
        shown = table.to_string(float_format="{:.4g}".format, index_names=False)
        parts.append(f"{heading}\n\n{shown}")
        data[name] = table.to_dict("index")
    return Reply("\n\n".join(parts), data)


def _further_tables(
    result: "FitResult", arguments: Namespace
) -> "dict[str, tuple[str, pd.DataFrame]]":
    alpha, tables = arguments.alpha, {}
    level = f"{100 * (1 - alpha):g}%"
    if getattr(arguments, "margins", False):
        effects = result.margins().tidy(alpha)[["estimate", "se", "lower", "upper", "pvalue"]]
        tables["margins"] = f"Average marginal effects, with {level} intervals", effects
    if getattr(arguments, "ranks", False):
        ranks = result.ranks(alpha).sort_values("rank", kind="stable")
        tables["ranks"] = f"Ranks from the largest, with {level} intervals for all at once", ranks
    return tables
