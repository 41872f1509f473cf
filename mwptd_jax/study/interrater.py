"""How well people agree on the rows that several labelled. Nothing here imports JAX."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..errors import counted, unknown_name
from ..files.round_trip import UnitId
from ..storage import Gold
from .answers import MOST_STEPS, Value
from .opinions import Opinions

SCALES = ("nominal", "ordinal", "interval")
DRAWS = 4000


@dataclass(frozen=True, eq=False)
class Ratings:
    """Each person's first answer in one gold column, on the rows with two or more.

    "Cannot tell" is no answer here. Every row counts alike, whatever its chance of being drawn.
    """

    column: str
    units: list[UnitId]
    people: list[str | None]
    values: list[Value]  # the distinct answers, in order
    codes: np.ndarray  # (rows, people) places in `values`, or -1
    scale: str

    @classmethod
    def of(
        cls, rows: Mapping[UnitId, Opinions], gold: Gold, scale: str | None = None
    ) -> "Ratings | None":
        """The column's ratings; None if it holds vectors, or no row was labelled twice."""
        if scale not in (None, *SCALES):
            raise unknown_name("scale", scale, SCALES)
        given = {
            unit: {
                person: value
                for person, entry in row.first.items()
                if entry.label and not isinstance(value := entry.label[gold.name], list)
            }
            for unit, row in rows.items()
        }
        given = {unit: answers for unit, answers in given.items() if len(answers) > 1}
        if not given:
            return None
        people = sorted({person for answers in given.values() for person in answers}, key=str)
        used = {value for answers in given.values() for value in answers.values()}
        values = [level for level in gold.levels or () if level in used and gold.kind == "text"]
        values += sorted(used - set(values), key=lambda value: (isinstance(value, str), value))
        place: dict[Value | None, int] = {value: at for at, value in enumerate(values)}
        codes = [[place.get(answers.get(p), -1) for p in people] for answers in given.values()]
        scale = scale or ("interval" if _are_measurements(gold, values) else "nominal")
        return cls(gold.name, list(given), people, values, np.array(codes), scale)

    @cached_property
    def statistics(self) -> dict[str, float]:
        """The share of agreeing pairs, Cohen's kappa for two people, and Krippendorff's alpha."""
        found = self._weighted(self.codes, np.ones((1, len(self.codes))))
        return {name: float(values[0]) for name, values in found.items()}

    def draws(self, clusters: Sequence[Hashable]) -> np.ndarray:
        """The statistics under a Bayesian bootstrap of the rows' clusters, as (draws, statistics).

        Two imagined rows join the real ones, one agreed and one not. For yes and no that is
        Jeffreys' prior, and it keeps an interval open where a few rows all agree.
        """
        size, rng = max(len(self.values), 2), np.random.default_rng(0)
        own, other = np.arange(size), (np.arange(size) + size // 2) % size
        imagined = np.full((3 * size, len(self.people)), -1)
        imagined[:, :2] = np.column_stack([np.r_[own, own, other], np.r_[own, other, own]])
        prior = np.repeat([1, 0.5, 0.5], size) / size
        cluster = pd.factorize(pd.Series(clusters))[0]
        real = rng.exponential(size=(DRAWS, cluster.max() + 1))[:, cluster]
        mean_size = len(cluster) / (cluster.max() + 1)
        weights = np.hstack([real, mean_size * rng.gamma(prior, size=(DRAWS, len(prior)))])
        found = self._weighted(np.vstack([self.codes, imagined]), weights)
        return np.column_stack(list(found.values()))

    def _weighted(self, codes: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        """The statistics for each row of `weights`, which says how often each unit counts."""
        chosen = codes[..., None] == np.arange(max(len(self.values), 2))
        counts = chosen.sum(axis=1)
        raters, totals = counts.sum(axis=1), weights @ counts
        agreeing = (counts * (counts - 1)).sum(axis=1) / (raters * (raters - 1))
        found = {"agreement": weights @ agreeing / weights.sum(axis=1)}
        distances = self._distances()
        observed = weights @ ((counts @ distances * counts).sum(axis=1) / (raters - 1))
        expected = (totals @ distances * totals).sum(axis=1) / (totals.sum(axis=1) - 1)
        with np.errstate(invalid="ignore", divide="ignore"):  # if all answers are the same
            if len(self.people) == 2:
                shares = weights / weights.sum(axis=1, keepdims=True)
                chance = ((shares @ chosen[:, 0]) * (shares @ chosen[:, 1])).sum(axis=1)
                found["kappa"] = (found["agreement"] - chance) / (1 - chance)
            found["alpha"] = 1 - observed / expected
        if len(self.values) < 2:
            return {n: v if n == "agreement" else v * np.nan for n, v in found.items()}
        return found

    def _distances(self) -> np.ndarray:
        """Krippendorff's squared difference between each two values."""
        if self.scale == "nominal" or len(self.values) < 2:
            return 1 - np.eye(max(len(self.values), 2))
        points = np.arange(len(self.values), dtype=float)  # words lie one step apart
        if self.scale == "ordinal":
            counts = np.bincount(self.codes[self.codes >= 0])
            points = np.cumsum(counts) - counts / 2
        elif not any(isinstance(value, str) for value in self.values):
            points = np.array(self.values, float)
        return (points[:, None] - points[None]) ** 2

    def summary(self) -> dict[str, object]:
        """The counts and the statistics that exist, in plain JSON values."""
        known = {name: value for name, value in self.statistics.items() if np.isfinite(value)}
        counts = {"rows": len(self.units), "people": len(self.people)}
        return {"column": self.column, **counts, "scale": self.scale, **known}


def _are_measurements(gold: Gold, values: Sequence[Value]) -> bool:
    """Whether near misses should count: the answers are numbers, and not a few grades."""
    if gold.kind == "text" or gold.levels:
        return False
    numbers = [value for value in values if isinstance(value, float)]
    are_grades = all(value % 1 == 0 for value in numbers) and np.ptp(numbers or [0]) < MOST_STEPS
    return not (are_grades or set(numbers) <= {0, 0.5, 1})


def all_ratings(
    rows: Mapping[UnitId, Opinions], gold: Sequence[Gold], scale: str | None = None
) -> list[Ratings]:
    """The ratings of each gold column that has any."""
    return [found for column in gold if (found := Ratings.of(rows, column, scale))]


def agreement_sentences(summaries: Sequence[Mapping[str, object]]) -> Iterator[str]:
    """A sentence on each column's `Ratings.summary`."""
    for each in summaries:
        names = {"kappa": "Cohen's kappa", "alpha": "Krippendorff's alpha"}
        if each["scale"] == "interval":  # measurements seldom agree to the last digit
            names = {"alpha": "Krippendorff's alpha for measurements"}
        figures = ", ".join(f"{text} {each[n]:.2f}" for n, text in names.items() if n in each)
        rows = counted(int(str(each["rows"])), "row")
        yield (
            f"On {rows} labelled by more than one person, answers on {each['column']} agreed "
            f"{each['agreement']:.0%} of the time{f' ({figures})' if figures else ''}."
        )
