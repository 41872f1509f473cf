"""How a proxy agrees with the labels, in numbers and in pictures."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ..arguments import Proxies
from ..tables import Views
from ..tables.needs import Need, meanings
from ..tables.proxies import EMPTY, holds_fractions, numbers_among, vocabulary_of
from ..tables.reader import Column, is_text, not_finite
from ..tables.views import as_names
from .plots import BLUE, GREY, MOST_PANELS, panels, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# --------------------------------------------------------------------------------------------------
# What a fit keeps of its labelled rows, to show how the proxies agree with them.


class LabelledColumn(NamedTuple):
    """A gold column on the labelled rows. A column of vectors is None."""

    name: str
    labels: Column | None
    proxies: dict[str, Column | None]  # as the data give them, with their gaps and own words
    weights: np.ndarray
    need: Need = Need()  # which says how the model reads its words


def labelled_columns(
    views: Views, proxies: Proxies | None, weights: np.ndarray, need: Callable[[str], Need]
) -> tuple[LabelledColumn, ...]:
    """The gold columns that a model uses, on the rows whose `weights` are positive."""
    rows = np.flatnonzero(weights > 0)
    kept = weights[rows]

    def cells(name: str) -> Column | None:
        values = views.table.cells(name, rows)
        if isinstance(values, pd.Categorical):
            return values.remove_unused_categories()
        is_numbers = isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype == float
        return values if is_numbers else None

    def proxies_of(gold: str) -> dict[str, Column | None]:
        return {name: cells(name) for name in as_names((proxies or {}).get(gold), "A proxy")}

    return tuple(
        LabelledColumn(name, cells(name), proxies_of(name), kept, need(name)) for name in views.gold
    )


# --------------------------------------------------------------------------------------------------
# The comparison in numbers.
#
# Adaptive labelling seeks out the proxy's errors, so each label counts by its weight. Every share,
# mean and correlation here is then an estimate for all rows.

MOST_CATEGORIES = 12
OTHER = "(other)"
RANGES = 5  # into which a table cuts numbers
MOST_GROUPS, LABELS_A_GROUP = 10, 25  # of a calibration plot


@dataclass(frozen=True, eq=False)
class Agreement:
    """One proxy beside its gold column."""

    gold: str
    proxy: str


@dataclass(frozen=True, eq=False)
class Confusion(Agreement):
    """How a proxy agrees with labels that are categories, as a table of shares."""

    shares: pd.DataFrame  # of all rows, with a row for each label and a column for each proxy value
    matches: np.ndarray  # the cells in which the two say the same
    agreeing: float | None  # None if the proxy has words or a scale of its own


@dataclass(frozen=True, eq=False)
class Calibration(Agreement):
    """How a score agrees with a label of two values: the event's rate in groups of like scores."""

    event: str  # the label whose rate is shown
    groups: pd.DataFrame  # the proxy's mean `score`, the event's `rate`, and effective `labels`
    is_probability: bool
    unscored: float  # the share of rows in which the proxy is no number


@dataclass(frozen=True, eq=False)
class Scatter(Agreement):
    """How a proxy agrees with labels that are measurements, as weighted points."""

    points: pd.DataFrame  # `score`, `label` and `weight`
    correlation: float  # NaN if either is constant
    unscored: float


def agreements(columns: Iterable[LabelledColumn]) -> list[Agreement]:
    """The agreement of each gold column with each of its proxies, unless either holds vectors."""
    return [
        _compared(
            column.name,
            name,
            column.labels,
            proxy,
            column.weights / column.weights.sum(),
            column.need,
        )
        for column in columns
        for name, proxy in column.proxies.items()
        if column.labels is not None and proxy is not None
    ]


def _compared(
    gold: str, proxy: str, labels: Column, cells: Column, mass: np.ndarray, need: Need
) -> Agreement:
    """The kind of comparison that suits the two columns. `mass` holds weights that sum to one."""
    scores = numbers_among(cells)
    scored = np.isfinite(scores)
    levels = _levels(labels)
    if scored.mean() > 0.5:
        score, weight, unscored = scores[scored], mass[scored], float(mass[~scored].sum())
        is_probability = holds_fractions(score) and score.min() >= 0 and score.max() <= 1
        says_labels = set(np.unique(score)) <= set(meanings(levels))
        is_binary = len(levels) == 2 or event_of(labels) is not None
        if is_binary and not says_labels and (is_probability or _is_fine(score)):
            one = event_of(labels)
            event, is_probability = one or levels[1], bool(is_probability and one)
            groups = _groups(score, np.asarray(labels == event)[scored], weight)
            return Calibration(gold, proxy, spelt(event), groups, is_probability, unscored)
        if not is_text(labels) and (_is_fine(labels) or _is_fine(score)):
            points = pd.DataFrame({"score": score, "label": labels[scored], "weight": weight})
            return Scatter(gold, proxy, points, _correlation(points), unscored)
    return _confusion(gold, proxy, labels, cells, mass, need)


def event_of(labels: Column) -> str | float | None:
    """The label that says 1, as "yes" does, if the labels say nothing but 0 and 1."""
    levels = _levels(labels)
    if len(levels) > 2 or not set(said := meanings(levels)) <= {0, 1}:
        return None
    ones = [level for level, truth in zip(levels, said, strict=True) if truth == 1]
    if len(ones) == 1:
        return ones[0]
    return None if is_text(labels) else 1.0  # numbers that are all 0 still have an event


def spelt(value: object) -> str:
    """A value as text, with 1 for 1.0 and no quotes."""
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _levels(values: Column) -> list[str | float]:
    return (values.categories if is_text(values) else np.unique(values)).tolist()


def _is_fine(numbers: np.ndarray) -> bool:
    """Whether the numbers are measurements, rather than a few grades that repeat."""
    return len(np.unique(numbers)) > min(MOST_CATEGORIES, max(len(numbers) / 2, 2))


def _correlation(points: pd.DataFrame) -> float:
    if points.score.nunique() < 2 or points.label.nunique() < 2:
        return np.nan
    moments = np.cov(points.score, points.label, aweights=points.weight, ddof=0)
    return float(moments[0, 1] / np.sqrt(moments[0, 0] * moments[1, 1]))


def _ranges(numbers: np.ndarray, count: int) -> np.ndarray:
    """Each number's range, of about as many labels each. A much tied value has one to itself."""
    cuts = np.quantile(numbers, np.arange(1, count) / count, method="lower")
    below, through = np.searchsorted(cuts, numbers), np.searchsorted(cuts, numbers, "right")
    return 2 * below + (through - below > 1)


def _groups(score: np.ndarray, happened: np.ndarray, weight: np.ndarray) -> pd.DataFrame:
    """For groups of like scores: the mean score, the event's rate and the effective labels."""
    count = int(np.clip(len(score) // LABELS_A_GROUP, 3, MOST_GROUPS))
    group = score if len(np.unique(score)) <= MOST_GROUPS else _ranges(score, count)
    terms = {"mass": weight, "score": weight * score, "rate": weight * happened, "sq": weight**2}
    sums = pd.DataFrame(terms).groupby(group).sum().reset_index(drop=True)
    return sums[["score", "rate"]].div(sums.mass, axis=0).assign(labels=sums.mass**2 / sums.sq)


def _confusion(
    gold: str, proxy: str, labels: Column, cells: Column, mass: np.ndarray, need: Need
) -> Confusion:
    """The weighted table of labels against proxy values, matched by what they say."""
    rows, columns = _categories(labels), _categories(cells)
    vocabulary = vocabulary_of(labels, need)
    says = {
        level: said
        for side in (columns, rows)
        for level, said in zip(side.categories, vocabulary(side.categories), strict=True)
    }
    place = {says[level]: number for number, level in enumerate(rows.categories)}
    said = [says[level] for level in columns.categories]
    # One stray number is an error of the proxy, but several show a scale of its own.
    strays = sum(isinstance(each, float) and each not in place for each in said)
    comparable = strays < 2 and any(each in place for each in said)
    meant = np.array([place[says[level]] for level in rows.categories])[rows.codes]
    agree = np.array([place.get(each, -1) for each in said])[columns.codes] == meant
    if comparable:  # so that agreement lies along the diagonal
        order = np.argsort([place.get(each, len(rows.categories)) for each in said], kind="stable")
        columns = columns.reorder_categories(columns.categories[order])
    rows, columns = _commonest(rows, mass), _commonest(columns, mass)
    shares = np.zeros((len(rows.categories), len(columns.categories)))
    np.add.at(shares, (rows.codes, columns.codes), mass)
    same = [
        [comparable and OTHER not in (a, b) and says[a] == says[b] for b in columns.categories]
        for a in rows.categories
    ]
    table = pd.DataFrame(shares, rows.categories, columns.categories)
    return Confusion(gold, proxy, table, np.array(same), mass @ agree if comparable else None)


def _categories(values: Column) -> pd.Categorical:
    """Each cell in words: itself, its range if it is a measurement, or that it is empty."""
    numbers, empty = numbers_among(values), not_finite(values)
    known = np.isfinite(numbers)
    words = np.array([spelt(cell) for cell in values.tolist()], dtype=object)
    order = [spelt(level) for level in _levels(values[~empty])]
    if _is_fine(numbers[known]) and (not is_text(values) or holds_fractions(values)):
        ranges = _ranges(numbers[known], RANGES)
        ends = pd.Series(numbers[known]).groupby(ranges).agg(["min", "max"])
        names = {
            each: f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"
            for each, low, high in ends.itertuples()
        }
        words[known] = [names[each] for each in ranges]
        order = [*names.values(), *order]
    words[empty] = EMPTY
    return pd.Categorical(words, list(dict.fromkeys([*order, EMPTY]))).remove_unused_categories()


def _commonest(values: pd.Categorical, mass: np.ndarray) -> pd.Categorical:
    """The values with the lightest categories merged into `OTHER`, if there are too many."""
    if len(values.categories) <= MOST_CATEGORIES:
        return values
    heaviest = np.argsort(-np.bincount(values.codes, mass), kind="stable")[: MOST_CATEGORIES - 1]
    kept = [level for level in values.categories[np.sort(heaviest)] if level != OTHER]
    return values.set_categories([*kept, OTHER]).fillna(OTHER)


# --------------------------------------------------------------------------------------------------
# Pictures of a proxy's agreement with the labels.

MOST_POINTS = 3000
MARGIN = 1.96  # standard errors


def agreement_figure(agreements: Sequence[Agreement]) -> "Figure":
    shown = agreements[:MOST_PANELS]
    width, height = np.max([size_of(each) for each in shown], axis=0)
    with panels(len(shown), 3, (width + 0.4, height + 0.7)) as (whole, axes):
        for agreement, ax in zip(shown, axes, strict=True):
            draw_agreement(ax, agreement)
            ax.set_xlabel(wrapped(f"{ax.get_xlabel()} ({agreement.proxy})", 40, 2))
            ax.set_ylabel(wrapped(f"{ax.get_ylabel()} ({agreement.gold})", 34, 2))
    return whole


def size_of(agreement: Agreement) -> tuple[float, float]:
    """The width and height of an agreement's panel, in inches."""
    if not isinstance(agreement, Confusion):
        return 3.7, 3.2
    shares = agreement.shares
    left, below = (min(max(map(len, names)), 16) * 0.08 for names in shares.axes)
    below = below if _is_crowded(agreement) else 0.3
    width = max(3.7, 0.6 + left + 0.42 * shares.shape[1])
    return width, 0.5 + below + max(1.6, 0.36 * len(shares))


def draw_agreement(ax: "Axes", agreement: Agreement) -> None:
    ax.set(xlabel="proxy", ylabel="label")
    if isinstance(agreement, Confusion):
        _draw_confusion(ax, agreement)
    elif isinstance(agreement, Calibration):
        _draw_calibration(ax, agreement)
    elif isinstance(agreement, Scatter):
        _draw_scatter(ax, agreement)


def percent(share: float) -> str:
    """A share as a percentage, which is never 0% or 100% unless the share is."""
    if 0 < share < 0.0005 or 0.9995 <= share < 1 - 1e-12:
        return "<0.1%" if share < 0.5 else ">99.9%"
    return f"{share:.1%}" if 0 < share < 0.0995 or 0.99 < share < 0.9995 else f"{share:.0%}"


def _is_crowded(confusion: Confusion) -> bool:
    """Whether the columns' names are too long to stand side by side."""
    names = confusion.shares.columns
    return max(map(len, names)) > max(4, 28 / len(names))


def _draw_confusion(ax: "Axes", confusion: Confusion) -> None:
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


def _draw_calibration(ax: "Axes", calibration: Calibration) -> None:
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


def _draw_scatter(ax: "Axes", scatter: Scatter) -> None:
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
