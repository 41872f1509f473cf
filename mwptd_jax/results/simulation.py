"""The results of Monte Carlo studies."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..core import Status
from ..design import Design, picklable
from ..errors import unknown_name, warn
from . import plots
from .uncertainty import critical_value

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DESIGN, BASELINE = 0, 1  # the two arms of a replication


class Replicated(Protocol):
    """What a simulation keeps of its fits. All the arrays lead with the same axes."""

    @property
    def estimate(self) -> ArrayLike: ...
    @property
    def se(self) -> ArrayLike: ...
    @property
    def freedom(self) -> ArrayLike: ...
    @property
    def labels(self) -> ArrayLike: ...
    @property
    def status(self) -> ArrayLike: ...
    @property
    def ends(self) -> ArrayLike | None: ...  # of calibrated intervals, as (..., levels, 2, d)
    @property
    def warned(self) -> ArrayLike | None: ...


def interval_ends(outcome: Replicated, tail: float, level: int = 0) -> np.ndarray:
    """The lower and upper ends of every fit: Wald's at `tail`, or the stored ones of a `level`."""
    if outcome.ends is not None:
        return np.moveaxis(np.asarray(outcome.ends)[..., level, :, :], -2, 0)
    with np.errstate(all="ignore"):  # a failed fit may hold any numbers
        reach = critical_value(tail, np.asarray(outcome.freedom)) * np.asarray(outcome.se)
        return np.stack([np.asarray(outcome.estimate) + sign * reach for sign in (-1, 1)])


class Fits(NamedTuple):
    """All that a result keeps, as (replications, arms, ...). A failed fit's numbers are NaN."""

    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    labels: np.ndarray
    status: np.ndarray
    warned: np.ndarray | None = None

    @classmethod
    def of(cls, outcome: Replicated, alpha: float) -> "Fits":
        status = np.asarray(outcome.status)
        numbers = [np.asarray(outcome.estimate), np.asarray(outcome.se)]
        numbers.extend(interval_ends(outcome, alpha / 2))
        estimate, se, lower, upper = np.where((status == Status.OK)[..., None], numbers, np.nan)
        warned = None if outcome.warned is None else np.asarray(outcome.warned)
        return cls(estimate, se, lower, upper, np.asarray(outcome.labels), status, warned)


def _mean_and_error(values: np.ndarray) -> tuple[float, float]:
    """The mean over the replications that did not fail, and its standard error."""
    known = values[~np.isnan(values)]
    error = known.std(ddof=1) / np.sqrt(len(known)) if len(known) > 1 else np.nan
    return known.mean() if len(known) else np.nan, error


class _Tabulated:
    """A result that prints as its `_table`, at a prompt and in a notebook."""

    def _table(self) -> pd.DataFrame:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._table().to_string(float_format="{:.4g}".format)

    def _repr_html_(self) -> str:
        return self._table().to_html(float_format="{:.4g}".format, border=0)


@dataclass(frozen=True, eq=False, repr=False)
class SimulationResult(_Tabulated):
    """Replications of a design, each with a uniform baseline on the same Phase I sample.

    It can be pickled. A target, rule or learner that pickle cannot keep, such as a lambda, is then
    left out of its `design`.

    Attributes:
        truth: the parameters' true values, against which errors and coverage are measured.
        alpha: intervals are at level 1 - alpha.
        design: the design that was tried.
        rule: the design's rule, or the one chosen for it. The efficient method has none.
        notes: what the simulation assumed or decided.
        interval: the kind of its intervals: "calibrated", or the paper's "wald".
    """

    truth: pd.Series
    alpha: float
    design: Design
    rule: object
    _fits: Fits
    notes: tuple[str, ...] = ()
    interval: str = "calibrated"

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"design": picklable(self.design), "rule": picklable(self.rule)}

    def _frame(self, arm: int) -> pd.DataFrame:
        """One arm's fits, with a row for each replication and parameter."""
        fits, size = jax.tree.map(lambda values: values[:, arm], self._fits), len(self.truth)
        words = pd.Index([status.name.lower() for status in Status])
        return pd.DataFrame(
            {
                "replication": np.repeat(np.arange(len(fits.status)), size),
                "parameter": self.truth.index[np.tile(np.arange(size), len(fits.status))],
                "estimate": fits.estimate.ravel(),
                "se": fits.se.ravel(),
                "labels": np.repeat(fits.labels.astype(np.int64), size),
                "status": words[np.repeat(fits.status, size)],
                "lower": fits.lower.ravel(),
                "upper": fits.upper.ravel(),
            }
            | ({} if fits.warned is None else {"warned": fits.warned.ravel()})
        )

    @property
    def replications(self) -> pd.DataFrame:
        """One row a replication and parameter. A failed one has its status and no numbers.

        With calibrated intervals, `warned` says whether a fit would find the interval unreliable.
        """
        return self._frame(DESIGN)

    @property
    def baseline(self) -> pd.DataFrame:
        """`replications` for one uniform wave with the Predict-Then-Debias estimator."""
        return self._frame(BASELINE)

    def _table(self) -> pd.DataFrame:
        with np.errstate(divide="ignore", invalid="ignore"):  # as in a census, with no width
            rows = [self._measures(place, truth) for place, truth in enumerate(self.truth)]
        return pd.DataFrame(rows, self.truth.index.rename("parameter"))

    def _measures(self, place: int, truth: float) -> dict[str, float]:
        """The summary's row for the parameter at `place`."""
        fits = self._fits
        error, lower, upper = (
            a[..., place].T - truth for a in (fits.estimate, fits.lower, fits.upper)
        )
        covered = np.where(fits.status.T == Status.OK, (lower <= 0) & (upper >= 0), np.nan)
        width, labels = upper - lower, fits.labels.T
        gain = (width[BASELINE] / width[DESIGN]) ** 2 * labels[BASELINE] / labels[DESIGN]
        squared, squared_se = _mean_and_error(error[DESIGN] ** 2)
        coverage, coverage_se = _mean_and_error(covered[DESIGN])
        ess_ratio, ess_ratio_se = _mean_and_error(gain)
        return {
            "truth": truth,
            "bias": _mean_and_error(error[DESIGN])[0],
            "rmse": np.sqrt(squared),
            "coverage": coverage,
            "mean_width": _mean_and_error(width[DESIGN])[0],
            "ess_ratio": ess_ratio,
            "rmse_se": squared_se / (2 * np.sqrt(squared)),
            "coverage_se": coverage_se,
            "ess_ratio_se": ess_ratio_se,
            "baseline_rmse": np.sqrt(_mean_and_error(error[BASELINE] ** 2)[0]),
            "baseline_coverage": _mean_and_error(covered[BASELINE])[0],
            "failed": np.sum(fits.status[:, DESIGN] != Status.OK),
        } | ({"mean_labels": labels[DESIGN].mean()} if self.design.stop_at_width else {})

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self.notes])

    def failures(self) -> list[str]:
        """What went wrong, and how often."""
        messages = []
        for arm, name in ((DESIGN, "replications"), (BASELINE, "uniform baselines")):
            status = self._fits.status[:, arm]
            codes, counts = np.unique(status[status != Status.OK], return_counts=True)
            if len(codes):
                causes = (
                    f"{n} {Status(c).name.lower()}" for c, n in zip(codes, counts, strict=True)
                )
                messages.append(
                    f"{counts.sum()} of {len(status)} {name} failed ({', '.join(causes)}); the "
                    "summary describes the others."
                )
        return messages

    def summary(self) -> pd.DataFrame:
        """One row a parameter, with Monte Carlo standard errors in the `_se` columns.

        `bias`, `rmse`, `coverage` and `mean_width` describe the design's replications that did not
        fail, and the `baseline_` columns uniform labelling. `ess_ratio`, the gain in effective
        sample size, is the mean of (uniform width / width)² × (uniform labels / labels).
        With `stop_at_width`, `mean_labels` is the number of labels spent by the stop.
        """
        for message in self.failures():
            warn(message)
        return self._table()

    def plot(self, parameter: str | None = None) -> "Figure":
        """Coverage and efficiency, and the normality of one parameter (by default the target)."""
        names, target = list(self.truth.index), self.design.target
        parameter = parameter or (
            target if isinstance(target, str) and target in names else names[-1]
        )
        if parameter not in names:
            raise unknown_name("parameter", parameter, names)
        estimates = self.replications.query("parameter == @parameter").estimate
        return plots.simulation(self._table(), 1 - self.alpha, estimates.rename(parameter))


@dataclass(frozen=True, eq=False, repr=False)
class SimulationGrid(_Tabulated, Mapping[str, SimulationResult]):
    """The results of several designs on shared Phase I samples, by name."""

    _results: dict[str, SimulationResult]

    def __getitem__(self, name: str) -> SimulationResult:
        return self._results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def _table(self) -> pd.DataFrame:
        return self._stacked([result._table() for result in self.values()])

    def summary(self) -> pd.DataFrame:
        """One row a design and parameter."""
        return self._stacked([result.summary() for result in self.values()])

    def plot(self) -> "Figure":
        """Coverage and efficiency of each design."""
        return plots.simulation(self._table(), 1 - next(iter(self.values())).alpha)

    @property
    def replications(self) -> pd.DataFrame:
        """One row a design, replication and parameter."""
        frames = [result.replications for result in self.values()]
        return self._stacked(frames).reset_index(0).reset_index(drop=True)

    def _stacked(self, frames: list[pd.DataFrame]) -> pd.DataFrame:
        """The designs' tables as one. Each name is one label, even a tuple, which pandas splits."""
        stacked = pd.concat(frames, keys=range(len(self)), names=["design"])
        names = pd.Index(list(self), tupleize_cols=False)
        return stacked.set_axis(stacked.index.set_levels([names], level=[0]))
