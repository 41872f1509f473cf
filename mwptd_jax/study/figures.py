"""A study's figures, and its report as a web page."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Unpack

import pandas as pd

from ..arguments import FilePath
from ..errors import FitError, InputError
from ..models import BaseModel
from ..results import FitResult, plots, report
from ..results.report.pictures import can_draw
from .fit_options import StudyFitOptions
from .fits import StudyFits, quietly

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class StudyFigures(StudyFits):
    """The part of a study that shows its fits."""

    def plot_widths(
        self,
        model: BaseModel | None = None,
        *,
        alpha: float = 0.05,
        waves: int | None = None,
        **options: Unpack[StudyFitOptions],
    ) -> "Figure":
        """Plot the width of each interval after each complete wave. This needs matplotlib.

        Args:
            model: Another model to fit to the same labels. By default it is the study's.
            alpha: One minus the level of the intervals.
            waves: Use only the first so many waves.
            **options: Those of `fit`.
        """
        last = self._stage(waves)[1].probabilities.shape[1]
        widths = widths_by_wave(lambda k: self.fit(model, waves=k, **options), last, alpha)
        return plots.width_by_wave(widths)

    def plot_weights(self, waves: int | None = None) -> "Figure":
        """Plot each complete wave's probabilities, and the weights. This needs matplotlib.

        Args:
            waves: Use only the first so many waves.
        """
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
        **options: Unpack[StudyFitOptions],
    ) -> str:
        """One self-contained web page that explains the result and the study to any reader.

        Its figures need matplotlib, and are left out without it.

        Args:
            path: A file to write it to as well. An earlier report is replaced, but no other file.
            model: Another model to fit to the same labels. By default it is the study's.
            alpha: One minus the level of the intervals.
            waves: Use only the first so many waves.
            sequential: Give intervals that hold at every wave at once.
            margins: Add the average marginal effects.
            ranks: Add the ranks. A leaderboard always has them.
            **options: Those of `fit`.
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
            with quietly():  # early fits rest on few labels
                result = fit_after(wave)
        except FitError:
            continue
        fits = {"width": result, "labels_only": result.labels_only}
        widths = {name: fit.conf_int(alpha).eval("upper - lower") for name, fit in fits.items()}
        rows.append(pd.DataFrame(widths).rename_axis("parameter").reset_index().assign(wave=wave))
    if not rows:
        raise FitError("No wave has enough labels for a fit yet.")
    return pd.concat(rows, ignore_index=True)
