"""The results of Monte Carlo studies."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..arguments import FilePath, between
from ..core import Status
from ..design import Design, picklable
from ..errors import InputError, MwptdError, listed, unknown_name, warn
from . import plots
from .archive import read_archive, write_archive
from .replications import BASELINE, DESIGN, OURS, Arm, Fits, wald_ends

if TYPE_CHECKING:
    from matplotlib.figure import Figure

USUAL_ALPHAS = (0.01, 0.05, 0.1, 0.2)
# The other columns of `replications`, which no factor of a study may be called.
TAKEN_NAMES = frozenset(
    {"replication", "estimator", "parameter", "estimate", "se", "lower", "upper"}
    | {"labels", "status", "warned"}
)


class Rerun(NamedTuple):
    """The way to a simulation's calibrated intervals at another level."""

    fits: Callable[[float], Fits]
    is_quick: bool  # it takes about a second at most


def _mean_and_error(values: np.ndarray) -> tuple[float, float]:
    """The mean over the replications that did not fail, and its standard error."""
    known = values[~np.isnan(values)]
    error = known.std(ddof=1) / np.sqrt(len(known)) if len(known) > 1 else np.nan
    return known.mean() if len(known) else np.nan, error


def _ratio_and_error(top: np.ndarray, bottom: np.ndarray) -> tuple[float, float]:
    """The ratio of two means over the replications that have both, and its standard error."""
    top, bottom = np.where(np.isnan(top + bottom), np.nan, [top, bottom])
    scale = np.float64(_mean_and_error(bottom)[0])
    ratio = _mean_and_error(top)[0] / scale
    return ratio, _mean_and_error(top - ratio * bottom)[1] / scale


def _index(names: Sequence[str], rows: Sequence[tuple[Hashable, ...]]) -> pd.Index:
    """An index whose levels keep their order. An entry may be a tuple, which pandas would split."""
    columns = [pd.Index(list(column), tupleize_cols=False) for column in zip(*rows, strict=True)]
    if len(columns) == 1:
        return columns[0].rename(names[0])
    codes, levels = zip(*(each.factorize(use_na_sentinel=False) for each in columns), strict=True)
    return pd.MultiIndex(levels, codes, names=names)


class _Tabulated:
    """A result that prints as its table, at a prompt and in a notebook."""

    def _rows(self, alpha: float | None) -> dict[tuple[Hashable, ...], dict[str, float]]:
        """The summary's rows, by their entries in the index."""
        raise NotImplementedError

    @property
    def _levels(self) -> list[str]:
        raise NotImplementedError

    def _table(self, alpha: float | None = None) -> pd.DataFrame:
        rows = self._rows(None if alpha is None else between(alpha, "alpha"))
        return pd.DataFrame(list(rows.values()), _index(self._levels, list(rows)))

    def __repr__(self) -> str:
        return self._table().to_string(float_format="{:.4g}".format)

    def _repr_html_(self) -> str:
        return self._table().to_html(float_format="{:.4g}".format, border=0)


@dataclass(frozen=True, eq=False, repr=False)
class SimulationResult(_Tabulated):
    """Replications of a design, each with a uniform baseline on the same Phase I sample.

    It can be saved, or pickled. A target, rule or learner that the file cannot keep, such as a
    lambda, is then left out of its `design`. A pickle keeps calibrated intervals at the levels that
    were asked for, and those of a small simulation at the usual levels too.

    Attributes:
        truth: the true values of the parameters and of any quantities.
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
    _arms: tuple[Arm, ...] = ()
    _rerun: Rerun | None = None
    _other_ends: dict[float, np.ndarray] = field(default_factory=dict)  # by alpha

    def __getstate__(self) -> dict[str, object]:
        if self._rerun is not None and self._rerun.is_quick:
            with suppress(MwptdError):
                for alpha in USUAL_ALPHAS:
                    self._ends(alpha)
        kept = {"design": picklable(self.design), "rule": picklable(self.rule), "_rerun": None}
        return vars(self) | kept

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"_other_ends": {}} | state)

    def _ends(self, alpha: float | None) -> np.ndarray:
        """Every interval's lower and upper end at a level; NaN for a rival that states its own."""
        fits = self._fits
        if alpha is None or np.isclose(alpha, self.alpha, rtol=1e-12, atol=0):
            return np.stack([fits.lower, fits.upper])
        if fits.freedom is not None:
            return wald_ends(fits.estimate, fits.se, fits.freedom, alpha / 2)
        if (alpha := round(alpha, 12)) not in self._other_ends:
            if self._rerun is None:
                known = listed(f"{each:g}" for each in sorted([self.alpha, *self._other_ends]))
                raise InputError(
                    f"This stored result has calibrated intervals for alpha = {known}. For "
                    f"{alpha:g}, run the simulation again, and name it in save(alphas=...)."
                )
            again = self._rerun.fits(alpha)
            if not np.allclose(again.estimate, fits.estimate, 1e-6, 1e-9, equal_nan=True):
                raise MwptdError(
                    f"Intervals for alpha = {alpha:g} need the replications again, and these now "
                    "give other estimates, as with an unseeded learner or changed code. Run a new "
                    "simulation with that alpha."
                )
            self._other_ends[alpha] = np.where(np.isnan(fits.se), np.nan, again[2:4])
        return self._other_ends[alpha]

    def _shown(self) -> Iterator[tuple[tuple[Hashable, ...], int, np.ndarray]]:
        """Each estimator's entry in an index, if there are several; its arm; and its places."""
        yield (OURS,) if self._arms else (), DESIGN, np.arange(len(self.truth))
        for number, arm in enumerate(self._arms, BASELINE + 1):
            yield (arm.name,), number, np.array(arm.places)

    def _frame(self, arm: int, places: np.ndarray) -> pd.DataFrame:
        """One arm's fits, with a row for each replication and parameter."""
        fits, count, size = self._fits, len(self._fits.status), len(places)
        estimate, se, lower, upper = (values[:, arm][:, places].ravel() for values in fits[:4])
        status = np.repeat(fits.status[:, arm], size)
        status[(status == Status.OK) & np.isnan(estimate)] = Status.NOT_FINITE
        return pd.DataFrame(
            {
                "replication": np.repeat(np.arange(count), size),
                "parameter": self.truth.index[np.tile(places, count)],
                "estimate": estimate,
                "se": se,
                "labels": np.repeat(fits.labels[:, arm].astype(np.int64), size),
                "status": pd.Index([each.name.lower() for each in Status])[status],
                "lower": lower,
                "upper": upper,
            }
            | ({} if fits.cost is None else {"cost": np.repeat(fits.cost[:, arm], size)})
            | ({} if fits.warned is None else {"warned": fits.warned[:, arm][:, places].ravel()})
        )

    @property
    def replications(self) -> pd.DataFrame:
        """One row an estimator, replication and parameter. A failed one has only its status.

        With calibrated intervals, `warned` says whether a fit would find the interval unreliable.
        """
        frames = {label: self._frame(arm, places) for label, arm, places in self._shown()}
        return _stacked(frames, self._levels[:-1])

    @property
    def baseline(self) -> pd.DataFrame:
        """`replications` for one uniform wave with the Predict-Then-Debias estimator."""
        return self._frame(BASELINE, np.arange(len(self.truth)))

    @property
    def _levels(self) -> list[str]:
        return ["estimator", "parameter"] if self._arms else ["parameter"]

    def _rows(self, alpha: float | None) -> dict[tuple[Hashable, ...], dict[str, float]]:
        ends = self._ends(alpha)
        with np.errstate(divide="ignore", invalid="ignore"):  # as in a census, with no width
            return {
                (*label, self.truth.index[place]): self._measures(arm, place, ends)
                for label, arm, places in self._shown()
                for place in places
            }

    def _measures(self, arm: int, place: int, ends: np.ndarray) -> dict[str, float]:
        """The summary's row for one estimator, and the parameter at `place`."""
        fits, truth, arms = self._fits, self.truth.iloc[place], [arm, BASELINE]
        error, lower, upper = (a[:, arms, place].T - truth for a in (fits.estimate, *ends))
        covered = np.where(np.isnan(lower), np.nan, (lower <= 0) & (upper >= 0))
        width, labels = upper - lower, fits.labels[:, arms].T
        spent = labels if fits.cost is None else fits.cost[:, arms].T
        (bias, bias_se), (squared, squared_se) = map(_mean_and_error, (error[0], error[0] ** 2))
        coverage, coverage_se = _mean_and_error(covered[0])
        mean_width, mean_width_se = _mean_and_error(width[0])
        ess_ratio, ess_ratio_se = _mean_and_error((width[1] / width[0]) ** 2 * spent[1] / spent[0])
        gain, gain_se = _ratio_and_error(error[1] ** 2, error[0] ** 2)
        return {
            "truth": truth,
            "bias": bias,
            "rmse": np.sqrt(squared),
            "coverage": coverage,
            "mean_width": mean_width,
            "ess_ratio": ess_ratio,
            "rmse_se": squared_se / (2 * np.sqrt(squared)),
            "coverage_se": coverage_se,
            "ess_ratio_se": ess_ratio_se,
            "baseline_rmse": np.sqrt(_mean_and_error(error[1] ** 2)[0]),
            "baseline_coverage": _mean_and_error(covered[1])[0],
            "failed": np.isnan(error[0]).sum(),
            **({"mean_labels": labels[0].mean()} if self._has_open_count else {}),
            **({} if fits.cost is None else {"mean_cost": spent[0].mean()}),
            "gain": gain,
            "gain_se": gain_se,
            "bias_se": bias_se,
            "mean_width_se": mean_width_se,
        }

    @property
    def _has_open_count(self) -> bool:
        """Whether the budget does not say how many labels to expect."""
        return bool(self.design.stop_at_width) or self.design.cost is not None

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self.notes])

    def failures(self) -> list[str]:
        """What went wrong, and how often."""
        messages, every = [], tuple(range(len(self.truth)))
        arms = [("replications", every), ("uniform baselines", every)]
        arms += [(f"replications of the estimator {arm.name!r}", arm.places) for arm in self._arms]
        for number, (name, places) in enumerate(arms):
            status = self._fits.status[:, number].copy()
            lacks_one = np.isnan(self._fits.estimate[:, number][:, places]).any(axis=1)
            status[(status == Status.OK) & lacks_one] = Status.NOT_FINITE
            codes, counts = np.unique(status[status != Status.OK], return_counts=True)
            if len(codes):
                causes = (
                    f"{n} {Status(c).name.lower()}" for c, n in zip(codes, counts, strict=True)
                )
                rest = "the summary describes the others"
                if counts.sum() == len(status) and number > BASELINE:
                    rest = "gold values are NaN where there is no label, and 0 × NaN is NaN"
                messages.append(
                    f"{counts.sum()} of {len(status)} {name} failed ({', '.join(causes)}); {rest}."
                )
        return messages

    def summary(self, alpha: float | None = None) -> pd.DataFrame:
        """One row an estimator and parameter, with Monte Carlo errors in the `_se` columns.

        `bias`, `rmse`, `coverage` and `mean_width` describe the replications that did not fail,
        `failed` counts the others, and the `baseline_` columns describe uniform labelling. `gain`
        is that baseline's mean squared error over the estimator's, in the replications where
        neither failed. `ess_ratio`, the gain in effective sample size, is the mean of
        (uniform width / width)² × (uniform labels / labels). With `stop_at_width`, `mean_labels` is
        the number of labels spent by the stop. With costs, `mean_cost` is what the labels cost; the
        baseline then expects to spend as much, and `ess_ratio` takes costs in place of labels.

        Args:
            alpha: intervals are at level 1 - alpha; by default the simulation's. Calibrated ones at
                a new level run the replications again, with no compiling. A rival that states its
                own ends has none at another level.
        """
        for message in self.failures():
            warn(message)
        return self._table(alpha)

    def plot(self, parameter: str | None = None) -> "Figure":
        """Coverage and efficiency, and the normality of one parameter (by default the target)."""
        name = self._chosen(parameter)
        estimates = self._fits.estimate[:, DESIGN, self.truth.index.get_loc(name)]
        return plots.simulation(self._table(), 1 - self.alpha, pd.Series(estimates, name=name))

    def _chosen(self, parameter: str | None) -> str:
        """A parameter's name, checked; by default the design's target, or else the last."""
        names, target = list(self.truth.index), self.design.target
        parameter = parameter or (
            target if isinstance(target, str) and target in names else names[-1]
        )
        if parameter not in names:
            raise unknown_name("parameter", parameter, names)
        return parameter

    def save(self, path: FilePath, alphas: Sequence[float] = USUAL_ALPHAS) -> None:
        """Write the result to a file that `load_simulation` reads. It holds no code and no data.

        Args:
            path: the file, which is replaced if it exists.
            alphas: the further levels at which to keep calibrated intervals. Each takes as long as
                the replications did, so give `()` after a long simulation.
        """
        write_archive(path, {"cells": [self._stored(alphas)]})

    def _stored(self, alphas: Sequence[float]) -> dict[str, Any]:
        for alpha in alphas if self._rerun is not None or alphas is not USUAL_ALPHAS else ():
            self._ends(between(alpha, "Each of alphas"))
        return {
            "truth": list(self.truth.items()),
            "alpha": self.alpha,
            "design": self.design.spec(),
            "rule": None if self.rule is None else repr(self.rule),
            "fits": self._fits._asdict(),
            "notes": self.notes,
            "interval": self.interval,
            "arms": self._arms,
            "ends": list(self._other_ends.items()),
        }

    @classmethod
    def _restored(cls, stored: dict[str, Any]) -> "SimulationResult":
        design = Design.without_code(stored["design"])
        rule = stored["rule"]
        return cls(
            pd.Series(dict(stored["truth"]), name="truth"),
            stored["alpha"],
            design,
            design.rule if repr(design.rule) == rule else rule,
            Fits(**stored["fits"]),
            stored["notes"],
            stored["interval"],
            tuple(Arm(*arm) for arm in stored["arms"]),
            _other_ends=dict(stored["ends"]),
        )


def _stacked(
    frames: Mapping[tuple[Hashable, ...], pd.DataFrame], names: Sequence[str]
) -> pd.DataFrame:
    """Tables as one, led by a column for each part of their labels."""
    whole = pd.concat(frames.values(), ignore_index=True)
    source = np.repeat(np.arange(len(frames)), [len(frame) for frame in frames.values()])
    for place, name in enumerate(names):
        values = pd.Index([label[place] for label in frames], tupleize_cols=False)
        whole.insert(place, name, values[source])
    return whole


@dataclass(frozen=True, eq=False, repr=False)
class SimulationGrid(_Tabulated, Mapping[Any, SimulationResult]):
    """The results of several designs or scenarios, each a cell. Designs share Phase I samples.

    A cell's key is its design's name. With scenarios, it is the tuple of its entries in the
    summary's index, or that entry alone if there is one.

    Attributes:
        factors: the levels of the summary's index that tell the cells apart.
    """

    _results: dict[Any, SimulationResult]
    factors: tuple[str, ...] = ("design",)

    def __getitem__(self, name: Hashable) -> SimulationResult:
        return self._results[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def _first(self) -> SimulationResult:
        return next(iter(self.values()))

    def _labelled(self) -> Iterator[tuple[tuple[Hashable, ...], SimulationResult]]:
        return ((key if len(self.factors) > 1 else (key,), cell) for key, cell in self.items())

    @property
    def _levels(self) -> list[str]:
        return [*self.factors, *self._first._levels]

    def _rows(self, alpha: float | None) -> dict[tuple[Hashable, ...], dict[str, float]]:
        cells = ((label, cell._rows(alpha)) for label, cell in self._labelled())
        return {(*label, *rest): row for label, rows in cells for rest, row in rows.items()}

    def failures(self) -> list[str]:
        """What went wrong in each cell, and how often."""
        return [
            f"With {', '.join(map('{} = {}'.format, self.factors, label))}: {message}"
            for label, cell in self._labelled()
            for message in cell.failures()
        ]

    def summary(self, alpha: float | None = None) -> pd.DataFrame:
        """One row a cell, estimator and parameter, as in `SimulationResult.summary`."""
        for message in self.failures():
            warn(message)
        return self._table(alpha)

    def plot(
        self,
        against: str | None = None,
        measures: str | Sequence[str] = ("coverage", "gain"),
        parameter: str | None = None,
    ) -> "Figure":
        """Measures against a factor; or with none, the coverage and efficiency of each row.

        Args:
            against: the level of the summary's index to put on the horizontal axis. Estimators get
                a line each, and the other factors a panel for each of their combinations.
            measures: columns of the summary, with a row of panels each.
            parameter: the one to show. By default the design's target, or else the last.
        """
        table, level = self._table(), 1 - self._first.alpha
        if against is None:
            return plots.simulation(table, level)
        measures = [measures] if isinstance(measures, str) else list(measures)
        if against not in self._levels:
            raise unknown_name("factor", against, self._levels)
        for measure in (each for each in measures if each not in table):
            raise unknown_name("measure", measure, table.columns)
        if against != "parameter":
            name = self._first._chosen(parameter)
            table = table[table.index.get_level_values("parameter") == name]
        return plots.against_factor(table, against, measures, level)

    @property
    def replications(self) -> pd.DataFrame:
        """One row a cell, estimator, replication and parameter."""
        frames = {label: cell.replications for label, cell in self._labelled()}
        return _stacked(frames, self.factors)

    def save(self, path: FilePath, alphas: Sequence[float] = USUAL_ALPHAS) -> None:
        """Write every cell to one file, as in `SimulationResult.save`."""
        cells = [cell._stored(alphas) for cell in self.values()]
        write_archive(path, {"cells": cells, "keys": list(self), "factors": self.factors})


def load_simulation(path: FilePath) -> SimulationResult | SimulationGrid:
    """The result of `simulate` that `save` wrote to a file. No code in the file is ever run."""
    stored = read_archive(path)
    cells = [SimulationResult._restored(cell) for cell in stored["cells"]]
    if "keys" not in stored:
        return cells[0]
    return SimulationGrid(dict(zip(stored["keys"], cells, strict=True)), stored["factors"])
