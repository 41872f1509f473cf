"""The option that saves a result's picture."""

from argparse import ArgumentTypeError, _ActionsContainer
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from ...errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUFFIXES = (".png", ".pdf", ".svg")


def add_plot(group: _ActionsContainer, shows: str) -> None:
    text = f"also draw {shows}, as .png, .pdf or .svg"
    group.add_argument("--plot", type=_picture_file, metavar="FILE", help=text)


def _picture_file(text: str) -> Path:
    """What would stop the picture is found before the work, which may be long."""
    path = Path(text)
    if path.suffix.lower() not in SUFFIXES:
        raise ArgumentTypeError(f"{text!r} must end in one of {', '.join(SUFFIXES)}")
    if not path.parent.is_dir():
        raise ArgumentTypeError(f"there is no folder {path.parent}")
    if find_spec("matplotlib") is None:
        raise ArgumentTypeError("it needs matplotlib: install the 'plot' extra")
    return path


def save_plot(draw: Callable[[], "Figure"], path: Path | None) -> None:
    if path is None:
        return
    from matplotlib import pyplot

    from ...files.atomic import atomic_file

    pyplot.switch_backend("agg")  # so that no display is needed
    figure = draw()
    try:
        with atomic_file(path, overwrite=True) as scratch:
            figure.savefig(scratch, format=path.suffix[1:].lower(), dpi=150)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error
    finally:
        pyplot.close(figure)
