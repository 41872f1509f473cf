"""The study file, the levels of its labels, and the Python code that it needs passed again."""

from argparse import ArgumentParser, Namespace, _ActionsContainer
from collections.abc import Callable
from typing import TYPE_CHECKING, Literal

from ...errors import InputError
from .design import design_in_file
from .families import custom_model
from .table import read_data
from .values import by_name, pair

if TYPE_CHECKING:
    import pandas as pd

    from ...models import BaseModel
    from ...study import Study, StudyLabels

_SQLITE = b"SQLite format 3\0"


def add_study(parser: ArgumentParser) -> None:
    parser.add_argument("study", metavar="STUDY", help="the study's file")


def add_levels(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--levels",
        action="append",
        default=[],
        type=pair,
        metavar="GOLD=A,B,C",
        help="the only values that a gold column may take; GOLD=any for any number",
    )


def levels_from(
    arguments: Namespace, proxy_of: "Callable[[str], pd.Series | None]"
) -> dict[str, list[str] | list[float] | Literal["any"]]:
    """Each column's --levels, read as the data file's cells are so that they match its proxy."""
    from ...files.numbers import parse_numbers, parse_truths
    from ...study.answers import Proxy
    from ...study.gold_columns import Worded

    levels: dict[str, list[str] | list[float] | Literal["any"]] = {}
    lists = [(name, [word.strip() for word in text.split(",")]) for name, text in arguments.levels]
    for name, words in by_name("--levels", lists).items():
        proxy = Proxy(proxy_of(name))
        values = parse_numbers(words, ".")
        if values is None and not proxy.words.intersection(words):
            values = parse_truths(words, letters=False)
        if values is None or proxy.is_numbered_text:
            levels[name] = "any" if words == ["any"] else words
        else:
            levels[name] = list[float](map(Worded.of, values.astype(float).tolist(), words))
    return levels


def add_earlier(parser: _ActionsContainer) -> None:
    parser.add_argument(
        "--learn-from",
        metavar="FILE",
        help="an earlier study or labelled table, which teaches but never enters the estimate",
    )


def earlier_from(arguments: Namespace, model: "BaseModel") -> "StudyLabels | pd.DataFrame | None":
    """What --learn-from names. A table is read as the data file of this model is."""
    if (path := arguments.learn_from) is None:
        return None
    if is_study(path):
        return open_labels(Namespace(study=path))
    return read_data(Namespace(**vars(arguments) | {"data": path, "id": None}), model, [])


def is_study(path: str) -> bool:
    try:
        with open(path, "rb") as file:
            return file.read(len(_SQLITE)) == _SQLITE
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


def open_labels(arguments: Namespace) -> "StudyLabels":
    """Open the study without its model, which loads no JAX."""
    from ...study import StudyLabels

    return StudyLabels.open(arguments.study)


def open_study(arguments: Namespace) -> "Study":
    """Load the study. `--loss` is its own loss if it has one, and otherwise is not used here."""
    needs_loss = open_labels(arguments).settings.has_custom_loss
    from ...study import Study

    model = custom_model(arguments) if needs_loss and arguments.loss else None
    design = design_in_file(arguments.design) if arguments.design else None
    study = Study.load(arguments.study, model, design)
    study.status_refits = False  # a fit would compile, and keep the user waiting
    return study
