"""Options for the estimate and its intervals."""

from argparse import ArgumentParser, Namespace, _ArgumentGroup
from typing import Literal, TypedDict

from .plot import add_plot
from .values import share


class EstimateOptions(TypedDict):
    """What `fit`, `Study.fit` and `simulate` all take."""

    tuning: Literal["diagonal", "full", "identity", "zero"]
    small_sample: bool
    interval: Literal["calibrated", "wald"]


def add_estimate(parser: ArgumentParser) -> _ArgumentGroup:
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
    return group


def add_fit(parser: ArgumentParser) -> _ArgumentGroup:
    """The options of `add_estimate`, and those of one fit as opposed to a simulation."""
    group = add_estimate(parser)
    group.add_argument(
        "--control",
        choices=("proxy", "learned"),
        help="the paper's control variate, or one learned from all cheap columns",
    )
    more = parser.add_argument_group("further results")
    more.add_argument("--margins", action="store_true", help="add average marginal effects")
    more.add_argument(
        "--ranks", action="store_true", help="add ranks, with intervals that hold all at once"
    )
    more.add_argument("--html", metavar="FILE", help="also write a self-contained web page")
    add_plot(more, "the intervals")
    return group


def add_interval(group: _ArgumentGroup) -> None:
    group.add_argument(
        "--interval",
        choices=("calibrated", "wald"),
        default="calibrated",
        help="calibrated intervals hold with few labels (the default); wald is the paper's",
    )


def estimate_options(arguments: Namespace) -> EstimateOptions:
    return EstimateOptions(
        tuning=arguments.tuning, small_sample=arguments.small_sample, interval=arguments.interval
    )
