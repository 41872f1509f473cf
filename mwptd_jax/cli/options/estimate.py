"""Options for the estimate and its intervals."""

from argparse import ArgumentParser, Namespace, _ArgumentGroup
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..output import Outcome, in_command_words
from .values import share

if TYPE_CHECKING:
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


def add_interval(group: _ArgumentGroup) -> None:
    group.add_argument(
        "--interval",
        choices=("calibrated", "wald"),
        default="calibrated",
        help="calibrated intervals hold with few labels (the default); wald is the paper's",
    )


def estimate_options(arguments: Namespace) -> dict[str, Any]:
    names = ("tuning", "small_sample", "control", "interval")
    return {name: value for name in names if (value := getattr(arguments, name, None))}


def fit_outcome(result: "FitResult", arguments: Namespace) -> Outcome:
    notes, warnings = (tuple(map(in_command_words, t)) for t in (result.notes, result.warnings))
    text = replace(result, notes=notes, warnings=warnings).summary(arguments.alpha)
    return Outcome(text, result.to_dict(arguments.alpha))
