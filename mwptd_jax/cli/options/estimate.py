"""Options for the estimate and its intervals."""

from argparse import ArgumentParser, Namespace, _ArgumentGroup
from typing import Literal, TypedDict, cast

from .plot import add_plot
from .values import share


class EstimateOptions(TypedDict, total=False):
    """Those that are not given are left to a study, or else to the library's defaults."""

    tuning: Literal["diagonal", "full", "identity", "zero"]
    control: Literal["proxy", "learned"]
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
        help="how far the proxy is trusted (default: diagonal)",
    )
    group.add_argument(
        "--control",
        choices=("proxy", "learned"),
        help="the paper's control variate, or one learned from all cheap columns",
    )
    group.add_argument(
        "--interval",
        choices=("calibrated", "wald"),
        help="calibrated intervals hold with few labels (the default); wald is the paper's",
    )
    group.add_argument(
        "--small-sample", action="store_true", help="correct the standard errors for leverage"
    )
    return group


def add_fit(parser: ArgumentParser) -> _ArgumentGroup:
    """The options of `add_estimate`, and those of one fit as opposed to a simulation."""
    group = add_estimate(parser)
    more = parser.add_argument_group("further results")
    more.add_argument("--margins", action="store_true", help="add average marginal effects")
    more.add_argument(
        "--ranks", action="store_true", help="add ranks, with intervals that hold all at once"
    )
    more.add_argument("--html", metavar="FILE", help="also write a self-contained web page")
    add_plot(more, "the intervals")
    return group


def estimate_options(arguments: Namespace) -> EstimateOptions:
    given = {name: getattr(arguments, name) for name in EstimateOptions.__annotations__}
    return cast(EstimateOptions, {name: value for name, value in given.items() if value})
