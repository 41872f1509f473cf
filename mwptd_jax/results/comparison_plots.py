"""Figures that set quantities of one unit against each other. Tables hold one row for each."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .plots import BLUE, GREY, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

ROW_INCHES = 0.24


def _size(table: pd.DataFrame, width: float) -> tuple[float, float]:
    return width, max(1.8, 1 + ROW_INCHES * len(table))


def _bars(ax: "Axes", centres: pd.Series, ends: pd.DataFrame, names: bool = True) -> None:
    heights = np.arange(len(centres))
    ax.hlines(heights, ends.lower, ends.upper, color=BLUE)
    ax.plot(centres.to_numpy(), heights, "o", color=BLUE, markersize=4.5)
    ax.set_yticks(heights, list(centres.index) if names else [""] * len(heights))
    ax.set_ylim(len(heights) - 0.4, -0.6)
    ax.grid(axis="y", color="#eeeeee")
    ax.set_axisbelow(True)


def forest(table: pd.DataFrame, level: float, *, as_ratios: bool = False) -> "Figure":
    """`table` has the columns estimate, lower and upper."""
    figure: Figure
    with panels(1, 1, _size(table, 5.5)) as (figure, (ax,)):
        from matplotlib import ticker

        _bars(ax, table.estimate, table)
        if as_ratios:
            ax.set_xscale("log")
            is_narrow = max(table.upper.max(), 1) < 100 * min(table.lower.min(), 1)
            ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if is_narrow else (1,)))
            ax.xaxis.set_major_formatter("{x:g}")
            ax.xaxis.set_minor_formatter(ticker.NullFormatter())
        if as_ratios or table.lower.min() < 0:
            ax.axvline(float(as_ratios), color=GREY, linestyle="--", linewidth=1)
        ax.set_xlabel(f"{'ratio' if as_ratios else 'estimate'} and {100 * level:g}% interval")
    return figure


def leaderboard(scores: pd.DataFrame, ranks: pd.DataFrame, level: float) -> "Figure":
    order = np.argsort(ranks["rank"].to_numpy(), kind="stable")
    scores, ranks = scores.iloc[order], ranks.iloc[order]
    figure: Figure
    with panels(2, 2, _size(scores, 4.2)) as (figure, (left, right)):
        _bars(left, scores.estimate, scores)
        _bars(right, ranks["rank"], ranks, names=False)
        left.set_xlabel(f"estimate and {100 * level:g}% interval")
        right.set(xlabel=f"rank and joint {100 * level:g}% interval", xlim=(0.5, len(ranks) + 0.5))
        right.locator_params(axis="x", integer=True)
    return figure
