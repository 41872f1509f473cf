"""Pictures of a proxy's agreement with the labels."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .agreement import Agreement, Calibration, Confusion, Scatter
from .plots import BLUE, GREY, MOST_PANELS, panels, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_POINTS = 3000
MARGIN = 1.96  # standard errors


def figure(agreements: Sequence[Agreement]) -> "Figure":
    shown = agreements[:MOST_PANELS]
    width, height = np.max([size_of(each) for each in shown], axis=0)
    with panels(len(shown), 3, (width + 0.4, height + 0.7)) as (whole, axes):
        for agreement, ax in zip(shown, axes, strict=True):
            draw(ax, agreement)
            ax.set_xlabel(wrapped(f"{ax.get_xlabel()} ({agreement.proxy})", 40, 2))
            ax.set_ylabel(wrapped(f"{ax.get_ylabel()} ({agreement.gold})", 34, 2))
    return whole


def size_of(agreement: Agreement) -> tuple[float, float]:
    """In inches."""
    if not isinstance(agreement, Confusion):
        return 3.7, 3.2
    shares = agreement.shares
    left, below = (min(max(map(len, names)), 16) * 0.08 for names in shares.axes)
    below = below if _is_crowded(agreement) else 0.3
    width = max(3.7, 0.6 + left + 0.42 * shares.shape[1])
    return width, 0.5 + below + max(1.6, 0.36 * len(shares))


def draw(ax: "Axes", agreement: Agreement) -> None:
    ax.set(xlabel="proxy", ylabel="label")
    if isinstance(agreement, Confusion):
        _confusion(ax, agreement)
    elif isinstance(agreement, Calibration):
        _calibration(ax, agreement)
    elif isinstance(agreement, Scatter):
        _scatter(ax, agreement)


def percent(share: float) -> str:
    """Never 0% or 100% for a share that is not."""
    if 0 < share < 0.0005 or 0.9995 <= share < 1 - 1e-12:
        return "<0.1%" if share < 0.5 else ">99.9%"
    return f"{share:.1%}" if 0 < share < 0.0995 or 0.99 < share < 0.9995 else f"{share:.0%}"


def _is_crowded(confusion: Confusion) -> bool:
    names = confusion.shares.columns
    return max(map(len, names)) > max(4, 28 / len(names))


def _confusion(ax: "Axes", confusion: Confusion) -> None:
    from matplotlib.patches import Rectangle

    shares = confusion.shares.to_numpy()
    shade = np.sqrt(shares / shares.max())  # so that rare errors still show
    ax.imshow(shade, cmap="Blues", vmin=0, vmax=1.15, aspect="auto")
    size = "medium" if shares.shape[1] <= 4 else "small"
    for row, column in np.argwhere(shares > 0):
        color = "white" if shade[row, column] > 0.7 else "black"
        text = percent(shares[row, column])
        ax.text(column, row, text, ha="center", va="center", color=color, size=size)
    for row, column in np.argwhere(confusion.matches):
        ax.add_patch(Rectangle((column - 0.5, row - 0.5), 1, 1, fill=False, clip_on=False))
    down, across = ([wrapped(name, 16, 2) for name in names] for names in confusion.shares.axes)
    ax.set_yticks(range(len(down)), down)
    ax.set_xticks(range(len(across)), across, rotation=90 if _is_crowded(confusion) else 0)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)


def _calibration(ax: "Axes", calibration: Calibration) -> None:
    groups = calibration.groups
    added = MARGIN**2 / groups.labels  # Wilson's interval, for the effective number of labels
    centre = (groups.rate + added / 2) / (1 + added)
    reach = np.sqrt(added * (groups.rate * (1 - groups.rate)).clip(0) + added**2 / 4) / (1 + added)
    ax.plot(groups.score, groups.rate, "o", color=BLUE)
    ax.vlines(groups.score, centre - reach, centre + reach, color=BLUE, alpha=0.4)
    if calibration.is_probability:
        ax.plot([0, 1], [0, 1], "--", color=GREY, linewidth=1, zorder=0)
    ax.set(ylim=(-0.04, 1.04), ylabel=wrapped(f"share labelled {calibration.event}", 34, 2))
    ax.locator_params(nbins=6)


def _scatter(ax: "Axes", scatter: Scatter) -> None:
    points = scatter.points
    if len(points) > MOST_POINTS:
        points = points.sample(MOST_POINTS, random_state=0)
    area = points.weight * min(16 / points.weight.mean(), 200 / points.weight.max())
    ax.scatter(points.score, points.label, area, color=BLUE, alpha=0.45, linewidths=0)
    low = max(points.score.min(), points.label.min())
    high = min(points.score.max(), points.label.max())
    if low < high:
        ax.plot([low, high], [low, high], "--", color=GREY, linewidth=1)
    ax.locator_params(nbins=5)
