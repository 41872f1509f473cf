"""Figures that set quantities of one unit against each other. Tables hold one row for each."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .plots import BLUE, GREY, panels, plain_log, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

NAME_WIDTH, NAME_LINES = 22, 3  # characters, and lines


def _names(table: pd.DataFrame) -> list[str]:
    return [wrapped(name, NAME_WIDTH, NAME_LINES) for name in table.index]


def height_of(table: pd.DataFrame) -> float:
    """In inches, with room in each row for the name of most lines."""
    lines = 1 + max(name.count("\n") for name in _names(table))
    return 0.8 + (0.08 + 0.17 * lines) * max(len(table), 2)


def _bars(ax: "Axes", centres: pd.Series, ends: pd.DataFrame) -> None:
    heights = np.arange(len(centres))
    ax.hlines(heights, ends.lower, ends.upper, color=BLUE)
    ax.plot(centres.to_numpy(), heights, "o", color=BLUE, markersize=4.5)
    ax.set_yticks(heights, _names(ends))
    ax.set_ylim(len(heights) - 0.4, -0.6)
    ax.grid(axis="y", color="#eeeeee")
    ax.set_axisbelow(True)


def draw_forest(ax: "Axes", table: pd.DataFrame, label: str, as_ratios: bool = False) -> None:
    """`table` has the columns estimate, lower and upper."""
    _bars(ax, table.estimate, table)
    if as_ratios or table.lower.min() < 0:
        ax.axvline(1 if as_ratios else 0, color=GREY, linestyle="--", linewidth=1)
    if as_ratios:
        ax.set_xscale("log")
        plain_log(ax.xaxis)
    else:
        ax.locator_params(axis="x", nbins=5)
    ax.set_xlabel(label)


def forest(table: pd.DataFrame, level: float, ratio: str | None = None) -> "Figure":
    """Estimates and intervals on one axis, which is logarithmic for a kind of `ratio`."""
    with panels(1, 1, (5.5, height_of(table))) as (figure, (ax,)):
        draw_forest(ax, table, f"{ratio or 'estimate'} and {100 * level:g}% interval", bool(ratio))
    return figure


def leaderboard(scores: pd.DataFrame, ranks: pd.DataFrame, level: float) -> "Figure":
    order = np.argsort(ranks["rank"].to_numpy(), kind="stable")
    scores, ranks = scores.iloc[order], ranks.iloc[order]
    with panels(2, 2, (4.2, height_of(scores))) as (figure, (left, right)):
        _bars(left, scores.estimate, scores)
        _bars(right, ranks["rank"], ranks)
        left.set_xlabel(f"estimate and {100 * level:g}% interval")
        right.set(xlabel=f"rank and joint {100 * level:g}% interval", xlim=(0.5, len(ranks) + 0.5))
        right.tick_params(labelleft=False)
        right.locator_params(axis="x", integer=True)
    return figure
