"""Figures from plain tables. A function named `draw_...` fills one panel, as a report needs."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..errors import InputError, MwptdError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

BLUE, GREY, ORANGE = "#0072b2", "#777777", "#d55e00"  # distinct under colour blindness
FIT_COLORS = {"estimate": BLUE, "labels only": GREY, "proxy only": ORANGE}
LINE_STYLES = tuple(
    zip((BLUE, ORANGE, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "black"), "os^Dv<>", strict=True)
)
REFERENCES = {"gain": 1, "ess_ratio": 1, "bias": 0}  # of a simulation's measures
MOST_PANELS = 12
STYLE = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": "medium",
    "legend.frameon": False,
    "text.parse_math": False,  # a "$" in a column's name is just text
}


@contextmanager
def panels(
    count: int, columns: int, size: tuple[float, float]
) -> Iterator[tuple["Figure", np.ndarray]]:
    """A figure and its axes, each of `size` inches."""
    try:
        from matplotlib import pyplot
    except ImportError:
        raise MwptdError('Plots need matplotlib: install the "plot" extra.') from None
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    with pyplot.rc_context(STYLE):  # type: ignore[arg-type]
        inches = (size[0] * columns, size[1] * rows)
        figure, axes = pyplot.subplots(
            rows, columns, figsize=inches, layout="constrained", squeeze=False
        )
        for spare in axes.flat[count:]:
            spare.remove()
        yield figure, axes.ravel()[:count]


def plain_log(axis: "Axis") -> None:
    """Plain numbers on a logarithmic axis: at least a few, and not so many that they collide."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    if high < 5 * low:
        axis.set_major_locator(ticker.MaxNLocator(5, steps=(1, 2, 5, 10)))
        axis.set_minor_locator(ticker.NullLocator())
    else:
        steps = (1, 2, 5) if high < 300 * low else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=12))
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:,g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def wrapped(name: object, width: int = 30, lines: int = 3) -> str:
    """A name on a few short lines. A longer one loses its middle, as names often differ last."""
    parts = [""]
    for word in re.findall(rf"[^\s_:]{{1,{width - 1}}}[\s_:]?|[\s_:]", str(name)):
        if len(parts[-1] + word) > width:
            parts.append("")
        parts[-1] += word
    if len(parts) > lines:
        parts = [*parts[: lines - 1], "…" + str(name)[1 - width :]]
    return "\n".join(map(str.strip, parts))


def draw_intervals(ax: "Axes", fits: Mapping[str, pd.DataFrame], name: str) -> None:
    """One parameter's intervals. `fits` holds tables with estimate, lower and upper."""
    for height, (kind, table) in enumerate(fits.items()):
        row = table.loc[name]
        ax.plot([row.lower, row.upper], [height] * 2, color=FIT_COLORS[kind])
        ax.plot(row.estimate, height, "o", color=FIT_COLORS[kind])
    ax.set_yticks(range(len(fits)), list(fits))
    ax.set_ylim(len(fits) - 0.5, -0.5)
    ax.locator_params(axis="x", nbins=4)


def coefficients(fits: Mapping[str, pd.DataFrame]) -> "Figure":
    """The fits' intervals, with a panel for each parameter, as their units differ."""
    names = next(iter(fits.values())).index[:MOST_PANELS]
    size = (3.1 if len(names) > 1 else 5, 1.7 + _room_for_titles(names))
    with panels(len(names), 3, size) as (figure, axes):
        for place, (name, ax) in enumerate(zip(names, axes, strict=True)):
            draw_intervals(ax, fits, name)
            ax.set_title(wrapped(name))
            ax.tick_params(labelleft=place % 3 == 0)
    return figure


def _room_for_titles(names: Iterable[object]) -> float:
    return 0.17 * max(wrapped(name).count("\n") for name in names)


def draw_widths(ax: "Axes", rows: pd.DataFrame) -> None:
    """One parameter's interval width after each wave, beside that of the labels alone."""
    ax.plot(rows.wave, rows.labels_only, "o--", color=GREY, label="labels only")
    ax.plot(rows.wave, rows.width, "o-", color=BLUE, label="estimate")
    widths = rows[["width", "labels_only"]].to_numpy()
    ax.set(xlabel="wave", ylim=(0, 1.1 * widths[np.isfinite(widths)].max(initial=0) or 1))
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)


def width_by_wave(widths: pd.DataFrame) -> "Figure":
    """Widths by wave, a panel a parameter, from the columns wave, parameter, width, labels_only."""
    groups = list(widths.groupby("parameter", sort=False))[:MOST_PANELS]
    size = (3.1 if len(groups) > 1 else 5, 2.5 + _room_for_titles(name for name, _ in groups))
    with panels(len(groups), 3, size) as (figure, axes):
        for (name, rows), ax in zip(groups, axes, strict=True):
            draw_widths(ax, rows)
            ax.set_title(wrapped(name))
        axes[0].set_ylabel("interval width")
        axes[0].legend()
    return figure


def draw_probabilities(ax: "Axes", probabilities: np.ndarray) -> None:
    """The spread of each wave's (N, K) probabilities."""
    waves = np.arange(1, probabilities.shape[1] + 1)
    low, lower, middle, upper, high = np.quantile(probabilities, [0, 0.25, 0.5, 0.75, 1], axis=0)
    ax.vlines(waves, low, high, color=GREY, linewidth=1)
    ax.vlines(waves, lower, upper, color=BLUE, linewidth=6)
    ax.plot(waves, middle, "_", color="black", markersize=12)
    ax.set(yscale="log", xlabel="wave", xlim=(0.5, len(waves) + 0.5))
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    plain_log(ax.yaxis)


def draw_weights(ax: "Axes", weights: np.ndarray) -> None:
    used = weights[weights > 0]
    if len(used):
        edges = np.geomspace(used.min() / 1.5, used.max() * 1.5, 30)
        ax.hist(used, edges.tolist(), color=BLUE)
    ax.set(xscale="log", xlabel="weight", ylabel="labelled rows")
    plain_log(ax.xaxis)


def probabilities_and_weights(probabilities: np.ndarray, weights: np.ndarray) -> "Figure":
    with panels(2, 2, (4.6, 2.8)) as (figure, (left, right)):
        draw_probabilities(left, probabilities)
        left.set_title("Probabilities: median, quartiles and range")
        draw_weights(right, weights)
        right.set_title("Weights")
    return figure


def normality(ax: "Axes", estimates: pd.Series, title: str) -> None:
    """A histogram under the normal density of equal mean and variance."""
    from scipy import stats

    values = estimates.dropna().to_numpy()
    if len(values) < 3 or values.std() == 0:
        ax.set_title(f"{title}: too few estimates")
        return
    ax.hist(values, 30, density=True, color=BLUE, alpha=0.6)
    grid = np.linspace(values.min(), values.max(), 200)
    ax.plot(grid, stats.norm.pdf(grid, values.mean(), values.std()), color=ORANGE)
    ax.set(title=f"{title}\nShapiro-Wilk p = {stats.shapiro(values[:5000]).pvalue:.3f}", yticks=[])


def simulation(summary: pd.DataFrame, level: float, estimates: pd.Series | None = None) -> "Figure":
    """Coverage and efficiency for each row of a summary, and the normality of `estimates`."""
    keys = summary.index if summary.index.nlevels > 1 else zip(summary.index, strict=True)
    names = [" / ".join(map(str, key)) for key in keys]
    size = (3.4, max(2.6, 0.8 + 0.25 * len(names)))
    with panels(2 + (estimates is not None), 3, size) as (figure, axes):
        for ax, measure, reference in zip(
            axes, ("coverage", "ess_ratio"), (level, 1), strict=False
        ):
            reach = 2 * summary[f"{measure}_se"]
            ax.errorbar(summary[measure], range(len(names)), xerr=reach, fmt="o", color=BLUE)
            ax.axvline(reference, color=GREY, linestyle="--")
            ax.set(yticks=range(len(names)), yticklabels=[], ylim=(len(names) - 0.5, -0.5))
        axes[0].set(title="Coverage (±2 SE)", yticklabels=names)
        axes[1].set_title("Efficiency against uniform (±2 SE)")
        if estimates is not None:
            normality(axes[2], estimates, str(estimates.name))
    return figure


def against_factor(
    summary: pd.DataFrame, factor: str, measures: Sequence[str], level: float
) -> "Figure":
    """A row of panels for each measure, with a line for each estimator.

    The other levels of the summary's index get a column of panels for each combination; or, if
    there are no estimators to compare, a line.
    """
    keys = summary.index.to_frame(index=False)
    others = [name for name in keys if name != factor and keys[name].nunique(dropna=False) > 1]
    by_line = ["estimator"] if "estimator" in others else others
    columns = _groups(keys, [name for name in others if name not in by_line])
    if len(columns) > MOST_PANELS:
        raise InputError(f"That takes {len(columns)} columns of panels. Plot the summary yourself.")
    is_numeric = pd.api.types.is_numeric_dtype(keys[factor])
    codes, ticks = pd.factorize(keys[factor], use_na_sentinel=False)
    places, lines = keys[factor].to_numpy() if is_numeric else codes, _groups(keys, by_line)
    with panels(len(measures) * len(columns), len(columns), (3.6, 2.7)) as (figure, axes):
        grid = axes.reshape(len(measures), -1)
        for measure, row in zip(measures, grid, strict=True):
            reach = 2 * summary.get(f"{measure}_se", 0 * summary[measure]).to_numpy()
            values = summary[measure].replace([np.inf, -np.inf], np.nan).to_numpy()
            for (title, in_panel), ax in zip(columns.items(), row, strict=True):
                for (label, on_line), style in zip(lines.items(), cycle(LINE_STYLES)):
                    rows = np.flatnonzero(in_panel & on_line)
                    rows = rows[np.argsort(places[rows], kind="stable")]
                    line = {"color": style[0], "marker": style[1], "label": label}
                    ax.errorbar(places[rows], values[rows], np.nan_to_num(reach[rows]), **line)
                if (reference := {"coverage": level, **REFERENCES}.get(measure)) is not None:
                    ax.axhline(reference, color=GREY, linestyle="--", linewidth=1)
                if not is_numeric:
                    ax.set_xticks(range(len(ticks)), [wrapped(tick, 14) for tick in ticks])
                ax.set_title(wrapped(title, 40) if measure == measures[0] else "")
                ax.set_xlabel(factor if measure == measures[-1] else "")
                if ax is not row[0]:
                    ax.sharey(row[0])
            row[0].set_ylabel(measure + " (±2 SE)" * (f"{measure}_se" in summary))
            row[0].autoscale(axis="y")
        figure.suptitle("" if factor == "parameter" else wrapped(keys.parameter[0], 60))
        if len(lines) > 1:
            handles, labels = axes[0].get_legend_handles_labels()
            figure.legend(
                handles, labels, loc="outside lower center", ncols=min(len(columns) * 2, 4)
            )
    return figure


def _groups(keys: pd.DataFrame, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Which rows have each combination of these columns, by its name in a figure."""
    words = [
        ", ".join(str(v) if name == "estimator" else f"{name} = {v}" for name, v in row.items())
        for row in keys[list(names)].to_dict("records") or [{}] * len(keys)
    ]
    return {word: np.array(words) == word for word in dict.fromkeys(words)}


def planning_curve(curve: pd.DataFrame, floor: float, target: str, uncertainty: float) -> "Figure":
    """A plan's widths against budget, with bands for their uncertainty, and the floor."""
    with panels(1, 1, (5.5, 3.6)) as (figure, (ax,)):
        for name, color in (("uniform", GREY), ("adaptive", BLUE)):
            width = curve[f"{name}_width"]
            ax.plot(curve.index, width, color=color, label=name)
            band = (width * (1 - uncertainty), width * (1 + uncertainty))
            ax.fill_between(curve.index, *band, color=color, alpha=0.15, linewidth=0)
        ax.axhline(floor, color=ORANGE, linestyle="--", label="every unit labelled")
        ax.set(xscale="log", xlabel="budget", ylabel="interval width (±1 SE)", title=target)
        ax.set_ylim(bottom=0)
        plain_log(ax.xaxis)
        ax.legend()
    return figure


# --------------------------------------------------------------------------------------------------
# Figures that set quantities of one unit against each other. Tables hold one row for each.

NAME_WIDTH, NAME_LINES = 22, 3  # characters, and lines


def _names(table: pd.DataFrame) -> list[str]:
    return [wrapped(name, NAME_WIDTH, NAME_LINES) for name in table.index]


def height_of(table: pd.DataFrame) -> float:
    """The height of a table's figure in inches, with room in each row for the tallest name."""
    lines = 1 + max(name.count("\n") for name in _names(table))
    return 0.8 + (0.08 + 0.17 * lines) * max(len(table), 2)


def _bars(ax: "Axes", centres: pd.Series, ends: pd.DataFrame) -> None:
    """Draw a dot and an interval for each named row, from the top down."""
    heights = np.arange(len(centres))
    ax.hlines(heights, ends.lower, ends.upper, color=BLUE)
    ax.plot(centres.to_numpy(), heights, "o", color=BLUE, markersize=4.5)
    ax.set_yticks(heights, _names(ends))
    ax.set_ylim(len(heights) - 0.4, -0.6)
    ax.grid(axis="y", color="#eeeeee")
    ax.set_axisbelow(True)


def draw_forest(ax: "Axes", table: pd.DataFrame, label: str, as_ratios: bool = False) -> None:
    """Draw intervals on one axis, from the columns estimate, lower and upper."""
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
    """Scores beside their ranks, each with intervals, from the best down."""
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
