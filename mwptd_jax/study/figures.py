"""A study's figures, and its report as a web page."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import pandas as pd

from ..design import Design
from ..errors import FitError, InputError, MwptdWarning
from ..models import BaseModel
from ..results import FitResult, plots, report
from ..results.report.pictures import can_draw
from ..storage.ledger import FilePath
from .labels import StudyLabels


class StudyFigures(StudyLabels, ABC):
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
        sequential: bool = False,
        margins: bool = False,
        ranks: bool = False,
        **options: Any,
    ) -> str:
        """One self-contained web page that explains the result and the study to any reader.

        Its figures need matplotlib. The arguments not listed here are those of `fit`.

        Args:
            path: where to write it as well. An earlier report is replaced, but no other file is.
            alpha: intervals are at level 1 - alpha.
            sequential: give intervals that hold at every wave at once.
            margins: add the average marginal effects.
            ranks: add the ranks. A leaderboard always has them.
        """
        result = self.fit(model, waves=waves, **options)
        snapshot, stage = self._stage(waves)
        schedule, last = self._schedule(snapshot), stage.probabilities.shape[1]

        def fit_after(wave: int) -> FitResult:
            return result if wave == last else self.fit(model, waves=wave, **options)

        record = report.StudyRecord(
            design=self.design,
            waves=self.waves.iloc[:last],
            history=self.history(),
            probabilities=stage.probabilities,
            weights=self.labelled_data(waves)[self.weight_column].to_numpy(),
            widths=widths_by_wave(fit_after, last, alpha) if last > 1 and can_draw() else None,
            plans=schedule.plans,
            kept=schedule.kept,
            known=schedule.known_units,
            known_as=schedule.known_as,
            goal=schedule.goal,
            stopped=schedule.stopped and not result.interim,
        )
        page = report.page(result, report.Contents(alpha, sequential, margins, ranks), record)
        if path is not None:
            report.write_page(path, page)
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
