"""A study's figures, and its report as a web page."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import FitError, InputError, MwptdWarning
from ..files.atomic import atomic_file
from ..results import FitResult
from ..storage.ledger import FilePath

PAGE_START = b"<!doctype html>"


def widths_by_wave(fit_after: Callable[[int], FitResult], waves: int, alpha: float) -> pd.DataFrame:
    """Interval widths after each wave that has enough labels for a fit."""
    rows = []
    for wave in range(1, waves + 1):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", MwptdWarning)  # early fits rest on few labels
                result = fit_after(wave)
        except FitError:
            continue
        fits: dict[str, Any] = {"width": result, "labels_only": result.labels_only}
        widths = {name: fit.conf_int(alpha).eval("upper - lower") for name, fit in fits.items()}
        rows.append(pd.DataFrame(widths).rename_axis("parameter").reset_index().assign(wave=wave))
    if not rows:
        raise FitError("No wave has enough labels for a fit yet.")
    return pd.concat(rows, ignore_index=True)


def write_page(path: FilePath, page: str) -> None:
    """Write a report. An earlier one is replaced, but no other file is."""
    target = Path(path)
    try:
        if target.exists():
            with target.open("rb") as existing:
                if existing.read(len(PAGE_START)) not in (PAGE_START, b""):
                    raise InputError(f"{target} exists and is not a report. Choose another name.")
        with atomic_file(target, overwrite=True) as scratch:
            scratch.write_text(page, encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}.") from error
