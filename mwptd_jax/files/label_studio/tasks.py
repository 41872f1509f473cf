"""Write rows as Label Studio's tasks, with the labelling configuration beside them."""

import json
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ...errors import InputError, warn
from ..questions import Question
from ..request import HALF_CHARACTERS
from ..writing import printed, writing_file
from .config import is_unedited, labelling_config
from .keys import ID_KEY, key_of


def config_path(tasks: Path) -> Path:
    return tasks.with_suffix(".xml")


def write_tasks(rows: pd.DataFrame, path: Path, questions: Sequence[Question]) -> None:
    """One task a row. Every cell goes as text, as JavaScript would round a long number.

    Tasks are replaced only if they hold no annotation, and a configuration only if it is unedited.
    """
    replacing = path.exists()
    if replacing and not _are_blank_tasks(path):
        raise InputError(
            f"{path} was not overwritten: it exists and is not a file of blank tasks. Choose "
            "another name."
        )
    items = {str(name): printed(column) for name, column in rows.items()}
    id_column = str(rows.index.name)
    id_key = id_column if id_column == "id" else key_of(id_column)
    _write_config(labelling_config(id_column, items, questions), config_path(path))
    # The ids go under their own name too, for other programs that read the tasks.
    columns = {key: list(map(str, rows.index)) for key in (ID_KEY, id_key)}
    columns |= {key_of(name): cells for name, cells in items.items()}
    cells = zip(*columns.values(), strict=True)
    tasks = [{"data": dict(zip(columns, row, strict=True))} for row in cells]
    _write(json.dumps(tasks, ensure_ascii=False, indent=1) + "\n", path, overwrite=replacing)


def _write_config(config: str, path: Path) -> None:
    replacing = path.exists()
    if replacing and not (path.is_file() and is_unedited(path.read_text("utf-8", "replace"))):
        warn(f"{path} has been edited, so it was kept. Remove it to get a new configuration.")
    else:
        _write(config, path, overwrite=replacing)


def _write(text: str, path: Path, *, overwrite: bool) -> None:
    with writing_file(path, overwrite=overwrite) as scratch:
        scratch.write_text(text, "utf-8", HALF_CHARACTERS, newline="\n")


def _are_blank_tasks(path: Path) -> bool:
    try:
        tasks = json.loads(path.read_bytes())
        return all(list(task) == ["data"] and ID_KEY in task["data"] for task in tasks)
    except (OSError, ValueError, TypeError, RecursionError):
        return False
