"""The results of Monte Carlo studies."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..core import Status
from ..core.intervals import Shape
from ..design import Design
from ..errors import unknown_name, warn
from . import calibrated, plots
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
    def shape(self) -> ArrayLike | None: ...  # of calibrated intervals, packed


def interval_ends(outcome: Replicated, tail: float, arm: int | None = None) -> np.ndarray:
    """The lower and upper ends of every fit, or of those in one arm of (replications, arms)."""

    def chosen(values: ArrayLike) -> np.ndarray:
        return np.asarray(values) if arm is None else np.asarray(values)[:, arm]

    estimate = chosen(outcome.estimate)
    with np.errstate(all="ignore"):  # a failed fit may hold any numbers
        if outcome.shape is None:
            reach = critical_value(tail, chosen(outcome.freedom)) * chosen(outcome.se)
            return np.stack([estimate - reach, estimate + reach])
        shape = Shape.unpacked(np.moveaxis(chosen(outcome.shape), -2, 0))
        return calibrated.ends(shape, estimate, tail)


class _Tabulated:
    def _table(self) -> pd.DataFrame:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._table().to_string(float_format="{:.4g}".format)

    def _repr_html_(self) -> str:
        return self._table().to_html(float_format="{:.4g}".format, border=0)


@dataclass(frozen=True, eq=False, repr=False)
class SimulationResult(_Tabulated):
    """Replications of a design, each with a uniform baseline on the same Phase I sample.

    Attributes:
        truth: the parameters' true values, against which errors and coverage are measured.
        alpha: intervals are at level 1 - alpha.
        design: the design that was tried.
        rule: the design's rule, or the one chosen for it. The efficient method has none.
        notes: what the simulation assumed or decided.
    """

    truth: pd.Series
    alpha: float
    design: Design
    rule: object
    _outcome: Replicated  # arrays of shape (replications, 2, ...)
    notes: tuple[str, ...] = ()

    @property
    def interval(self) -> str:
        """The kind of its intervals: "calibrated", or the paper's "wald"."""
        return "wald" if self._outcome.shape is None else "calibrated"

    def _frame(self, arm: int) -> pd.DataFrame:
        outcome, size = self._outcome, len(self.truth)
        status, labels = (np.asarray(a)[:, arm] for a in (outcome.status, outcome.labels))
        words = np.array([Status(code).name.lower() for code in range(len(Status))])
        numbers = [np.asarray(a)[:, arm] for a in (outcome.estimate, outcome.se)]
        numbers.extend(interval_ends(outcome, self.alpha / 2, arm))
        estimate, se, lower, upper = np.where((status == Status.OK)[:, None], numbers, np.nan)
        return pd.DataFrame(
            {
                "replication": np.repeat(np.arange(len(status)), size),
                "parameter": np.tile(self.truth.index, len(status)),
                "estimate": estimate.ravel(),
                "se": se.ravel(),
                "labels": np.repeat(labels.astype(np.int64), size),
                "status": np.repeat(words[status], size),
                "lower": lower.ravel(),
                "upper": upper.ravel(),
            }
        )

    @property
    def replications(self) -> pd.DataFrame:
        """One row a replication and parameter. A failed one has its status and no numbers."""
        return self._frame(DESIGN)

    @property
    def baseline(self) -> pd.DataFrame:
        """The same for one uniform wave with the Predict-Then-Debias estimator."""
        return self._frame(BASELINE)

    def _table(self) -> pd.DataFrame:
        ours, theirs = self.replications, self.baseline
        truth = ours.parameter.map(self.truth)

        def covers(frame: pd.DataFrame) -> pd.Series:
            return (1.0 * truth.between(frame.lower, frame.upper)).where(frame.status == "ok")

        width = ours.upper - ours.lower
        measures = pd.DataFrame(
            {
                "error": ours.estimate - truth,
                "squared": (ours.estimate - truth) ** 2,
                "covered": covers(ours),
                "width": width,
                "ess": ((theirs.upper - theirs.lower) / width) ** 2 * theirs.labels / ours.labels,
                "baseline_squared": (theirs.estimate - truth) ** 2,
                "baseline_covered": covers(theirs),
                "failed": ours.status != "ok",
                "labels": ours.labels,
            }
        ).groupby(ours.parameter, sort=False)
        mean, error = measures.mean(), measures.sem()
        return pd.DataFrame(
            {
                "truth": self.truth,
                "bias": mean.error,
                "rmse": np.sqrt(mean.squared),
                "coverage": mean.covered,
                "mean_width": mean.width,
                "ess_ratio": mean.ess,
                "rmse_se": error.squared / (2 * np.sqrt(mean.squared)),
                "coverage_se": error.covered,
                "ess_ratio_se": error.ess,
                "baseline_rmse": np.sqrt(mean.baseline_squared),
                "baseline_coverage": mean.baseline_covered,
                "failed": measures.failed.sum(),
                **({"mean_labels": mean.labels} if self.design.stop_at_width else {}),
            }
        ).rename_axis("parameter")

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self.notes])

    def failures(self) -> list[str]:
        """What went wrong, and how often."""
        messages = []
        for arm, name in ((DESIGN, "replications"), (BASELINE, "uniform baselines")):
            status = np.asarray(self._outcome.status)[:, arm]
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
        return pd.concat({name: r._table() for name, r in self.items()}, names=["design"])

    def summary(self) -> pd.DataFrame:
        """One row a design and parameter."""
        return pd.concat({name: r.summary() for name, r in self.items()}, names=["design"])

    def plot(self) -> "Figure":
        """Coverage and efficiency of each design."""
        return plots.simulation(self._table(), 1 - next(iter(self.values())).alpha)

    @property
    def replications(self) -> pd.DataFrame:
        """One row a design, replication and parameter."""
        frames = {name: result.replications for name, result in self.items()}
        return pd.concat(frames, names=["design"]).reset_index(0).reset_index(drop=True)
