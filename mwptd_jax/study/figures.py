"""A study's figures, and its report as a web page."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from ..design import Design
from ..errors import FitError, InputError, MwptdWarning
from ..files.atomic import atomic_file
from ..models import BaseModel
from ..results import FitResult, plots, report
from ..storage.ledger import FilePath
from .logbook import Logbook

PAGE_START = b"<!doctype html>"


class StudyFigures(Logbook, ABC):
    """The part of a study that shows its fits."""

    design: Design

    @abstractmethod
    def fit(
        self, model: BaseModel | None = None, *, waves: int | None = None, **options: Any
    ) -> FitResult: ...

    def plot_widths(
        self,
        model: BaseModel | None = None,
        *,
        alpha: float = 0.05,
        waves: int | None = None,
        **options: Any,
    ) -> Any:
        """Interval widths after each complete wave, as a matplotlib figure."""
        last = self._stage(waves)[1].probabilities.shape[1]
        widths = widths_by_wave(lambda k: self.fit(model, waves=k, **options), last, alpha)
        return plots.width_by_wave(widths)

    def plot_weights(self, waves: int | None = None) -> Any:
        """Each complete wave's probabilities, and the weights, as a matplotlib figure."""
        probabilities = self._stage(waves)[1].probabilities
        if not probabilities.size:
            raise InputError("There is nothing to plot until the first wave is complete.")
        weights = self.labelled_data(waves)[self.weight_column].to_numpy()
        return plots.probabilities_and_weights(probabilities, weights)

    def to_html(
        self,
        path: FilePath | None = None,
        model: BaseModel | None = None,
        *,
        alpha: float = 0.05,
        waves: int | None = None,
        **options: Any,
    ) -> str:
        """One self-contained page with the fit, a methods paragraph and figures.

        It is also written to `path`, if that is given. The other arguments are those of `fit`.
        """
        result = self.fit(model, waves=waves, **options)
        used = self.waves.iloc[: self._stage(waves)[1].probabilities.shape[1]]
        figures = {
            "Estimates": result.plot(alpha),
            "Interval width by wave": self.plot_widths(model, alpha=alpha, waves=waves, **options),
            "Probabilities and weights": self.plot_weights(waves),
        }
        proxies = options.get("proxies", self.settings.proxies) or {}
        methods = report.methods_paragraph(result, self.design, used, proxies, alpha)
        page = report.page(result, used, methods, figures, alpha)
        if path is not None:
            write_page(path, page)
        return page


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
