"""A cell's studies, run by the compiled step of `simulate`, which a test holds equal to `Study`.

Intervals then come from the code that a fit's `conf_int`, `contrast` and `transform` use.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from audit_questions import MODELS, ROWS, Cell
from jax import lax

from mwptd_jax import Survey
from mwptd_jax.core import draws
from mwptd_jax.core.frames import Frame, Redrawn, Resurvey
from mwptd_jax.core.terms import Terms
from mwptd_jax.core.weaknesses import has_interval
from mwptd_jax.design import reaches_goal
from mwptd_jax.kernels.compiling import compiled
from mwptd_jax.preparation.options import Options
from mwptd_jax.preparation.replicates import replicated_frame
from mwptd_jax.results.uncertainty import Calibrated
from mwptd_jax.sampling import Sample
from mwptd_jax.sampling.wave import RowsOf
from mwptd_jax.simulation.jobs import Setting
from mwptd_jax.simulation.replication import Experiment, Inputs, LabelsSoFar, Trial

SEED, EARLIER, TRIAL_STUDIES = 0, 0.3, 20  # earlier labels are that share of the budget


class Fit(NamedTuple):
    params: np.ndarray
    terms: Terms
    warned: np.ndarray
    has_interval: np.ndarray


class Intervals(NamedTuple):
    """One entry for each of a cell's quantities."""

    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    warned: np.ndarray


@dataclass(frozen=True)
class PickByHand:
    """The units with the highest gold values, as a reviewer who hunts for cases would pick."""

    entry: str

    def __call__(self, key: jax.Array, sample: Sample, gold: RowsOf, count: int) -> jax.Array:
        units = sample.cheap.units
        rows = gold(jnp.arange(units))
        values = rows.columns[self.entry].reshape(rows.length, -1)[:, -1]
        score = rows.collect(values) + 1e-6 * draws.uniform_numbers(key, units)
        score = jnp.where(sample.cheap.is_present, score, -jnp.inf)
        return score > jnp.sort(score)[units - count - 1]


class Jackknifed(NamedTuple):
    """Surveys that are drawn again by their design, and analysed by replicate weights alone."""

    resurvey: Resurvey
    frame: Frame

    @classmethod
    def of(cls, resurvey: Resurvey) -> "Jackknifed":
        """Each replicate drops a primary unit, and the others of its stratum make up for it."""
        of_unit, stratum = resurvey.frame.of_unit, resurvey.frame.stratum
        count = np.bincount(stratum)[stratum]
        factors = np.where(stratum[:, None] == stratum, count / (count - 1), 1.0)
        np.fill_diagonal(factors, 0)
        survey = Survey(replicates=list(map(str, range(len(count)))), scale=1 - 1 / count)
        rows = np.arange(len(of_unit))
        return cls(resurvey, replicated_frame(survey, 1.0 + 0 * rows, factors[:, of_unit], rows)[0])

    def __call__(self, key: jax.Array, size: int, available: jax.Array) -> Redrawn:
        return self.resurvey(key, size, available)._replace(frame=self.frame)


@compiled("experiment")
def _looks(experiment: Experiment, inputs: Inputs, number: jax.Array) -> Fit:
    trial = Trial.start(experiment, inputs, number)

    def fit(stage: LabelsSoFar) -> Fit:
        result, terms, warned = trial.analyse(experiment.analysis, stage.labels)
        is_whole = stage.labels.size <= experiment.capacity
        return Fit(result.params, terms, warned, has_interval(result, terms) & is_whole)

    return lax.map(fit, trial.label()[0])


class Studies:
    def __init__(self, cell: Cell) -> None:
        self.cell, family = cell, MODELS[cell.model]
        with jax.enable_x64(True):
            setting = Setting.of(family.model(), cell.table(), Options(**cell.options(), seed=SEED))
            starts, self.names = setting.starts, setting.problem.names
            self.target = family.pair[0] if family.pair else 0
            design = cell.design(self.names[self.target])
            if cell.life == "stopped":
                design = replace(design, stop_at_width=1.0)  # for a fit after each wave
            job = setting.job(design, ROWS)[0]
        self.experiment, self.inputs, _ = job
        if cell.life == "earlier":
            count = round(EARLIER * cell.labels)
            room = self.experiment.capacity if job.inputs.kinds is None else 2 * cell.labels
            choose = PickByHand(job.experiment.analysis.varied[0])
            self.experiment = replace(job.experiment, choose=choose, capacity=room + count)
            self.inputs = job.inputs._replace(choice=count, kinds=None)
        if cell.frame == "replicates":
            self.inputs = self.inputs._replace(redraw=Jackknifed.of(job.inputs.redraw))
        # Out to the largest deviate that a ratio's or a contrast's interval can ask of a parameter.
        self.inputs = self.inputs._replace(levels=jax.tree.map(lambda a: 2 * a, job.inputs.levels))
        with jax.enable_x64(True):
            self.inputs = jax.device_put(self.inputs)
        self.truth = self._quantities(np.asarray(starts.gold.params)[None])[0]
        if cell.quantity != "parameters":
            self.names = [cell.quantity]
        self.goal = self._median_width() if cell.life == "stopped" else 0.0

    def _quantities(self, points: np.ndarray) -> np.ndarray:
        if self.cell.quantity == "parameters":
            return points
        first, second = (points[:, [k]] for k in MODELS[self.cell.model].pair)
        with np.errstate(all="ignore"):
            return first - second if self.cell.quantity == "contrast" else first / second

    def _fits(self, number: int) -> Iterator[Fit]:
        with jax.enable_x64(True):
            looks = _looks(self.experiment, self.inputs, np.int64(number))
        return (jax.tree.map(lambda a, k=k: a[k], looks) for k in range(len(looks.params)))

    def _width(self, fit: Fit) -> float:
        if not fit.has_interval:
            return np.inf
        return np.ptp(Calibrated.of(fit.params, fit.terms).quantiles(0.025)[:, self.target])

    def _median_width(self) -> float:
        """A goal that half of the studies reach after their second wave."""
        return np.median([self._width([*self._fits(-1 - k)][1]) for k in range(TRIAL_STUDIES)])

    def _stops(self, fit: Fit) -> bool:
        return bool(reaches_goal([self._width(fit)], fit.warned[self.target], self.goal))

    def last_fit(self, number: int) -> Fit:
        *earlier, last = self._fits(number)
        stops = filter(self._stops, earlier)
        return next((fit for fit in stops if fit.has_interval), last)

    def intervals(self, fit: Fit) -> Intervals | None:
        if not fit.has_interval:
            return None
        calibrated, warned = Calibrated.of(fit.params, fit.terms), fit.warned
        if self.cell.quantity != "parameters":
            pair, jacobian = list(MODELS[self.cell.model].pair), np.zeros((1, len(fit.params)))
            first, second = fit.params[pair]
            if self.cell.quantity == "ratio" and second == 0:
                return None  # `transform` refuses it
            is_ratio = self.cell.quantity == "ratio"
            jacobian[0, pair] = (1 / second, -first / second**2) if is_ratio else (1, -1)
            calibrated = calibrated.mapped(jacobian, self._quantities)
            warned = warned[pair].any(keepdims=True)
        estimate = self._quantities(fit.params[None])[0]
        return Intervals(estimate, *calibrated.quantiles(0.025), warned)
