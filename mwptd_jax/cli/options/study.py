"""The study file, and the Python code that it needs passed again."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from .design import design_in_file
from .model import custom_model

if TYPE_CHECKING:
    from ...study import Logbook, Study


def add_study(parser: ArgumentParser) -> None:
    parser.add_argument("study", metavar="STUDY", help="the study's file")


def open_logbook(arguments: Namespace) -> "Logbook":
    from ...study import Logbook

    return Logbook.open(arguments.study)


def open_study(arguments: Namespace) -> "Study":
    """Load the study. `--loss` is its own loss if it has one, and otherwise is not used here."""
    needs_loss = open_logbook(arguments).settings.has_custom_loss
    from ...study import Study

    model = custom_model(arguments) if needs_loss and arguments.loss else None
    design = design_in_file(arguments.design) if arguments.design else None
    return Study.load(arguments.study, model, design)
