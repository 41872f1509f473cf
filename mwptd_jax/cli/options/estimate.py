"""Options for the estimate, its intervals and its picture."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace, _ActionsContainer, _ArgumentGroup
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Literal, TypedDict, cast

from ...errors import InputError
from .values import share

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# --------------------------------------------------------------------------------------------------
# The option that saves a result's picture.

SUFFIXES = (".png", ".pdf", ".svg")


def add_plot(group: _ActionsContainer, shows: str) -> None:
    text = f"also draw {shows}, as .png, .pdf or .svg"
    group.add_argument("--plot", type=_picture_file, metavar="FILE", help=text)


def _picture_file(text: str) -> Path:
    """The path of --plot, checked now so that a fault shows before the work, which may be long."""
    path = Path(text)
    if path.suffix.lower() not in SUFFIXES:
        raise ArgumentTypeError(f"{text!r} must end in one of {', '.join(SUFFIXES)}")
    if not path.parent.is_dir():
        raise ArgumentTypeError(f"there is no folder {path.parent}")
    if find_spec("matplotlib") is None:
        raise ArgumentTypeError("it needs matplotlib: install the 'plot' extra")
    return path


def save_plot(draw: Callable[[], "Figure"], path: Path | None) -> None:
    """Draw a figure and write it to `path`, replacing any file. With no path, nothing is drawn."""
    if path is None:
        return
    from matplotlib import pyplot

    from ...files.writing import atomic_file

    pyplot.switch_backend("agg")  # so that no display is needed
    figure = draw()
    try:
        with atomic_file(path, overwrite=True) as scratch:
            figure.savefig(scratch, format=path.suffix[1:].lower(), dpi=150)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error
    finally:
        pyplot.close(figure)


# --------------------------------------------------------------------------------------------------
# The level, the tuning and the kind of interval, and the further results of a fit.


class EstimateOptions(TypedDict, total=False):
    """The estimate's options that were given. Others are left to a study, or to the defaults."""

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
    """Add the options of `add_estimate`, and those for the further results of a single fit."""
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
