"""`check_model`: the theorems' conditions and conclusions, tried on a loss and its data."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arguments import Data, Proxies, checked_seed, whole_number
from ..core import Objective, Rows, Solution, Status, minimise
from ..core.rows import Columns, Values
from ..design import Design
from ..diagnosis.cautions import explain
from ..errors import InputError, MwptdWarning
from ..kernels.compiling import compiled
from ..models import BaseModel
from ..preparation.options import Options
from ..preparation.problem import Problem, bind, read
from ..results import SimulationResult
from ..simulation import simulate
from .claims import ClaimError, shown

MOST_ROWS = 5000  # a sample of so many stands for the table, except in the check of coverage
STARTS, RESAMPLES = 24, 60
DEVIATIONS = 4  # of Monte Carlo error, beyond which a claim fails
SMALL_STEP, EXACT_WITHIN = (
    1e-3,
    1e-3,
)  # in standard errors; and the share by which slopes may differ
ESTIMATED_WITHIN = 0.15  # the same, over a whole standard error, beside the noise of the rows
MOST_REMAINDER = 0.5  # standard errors, in the median resample
MOST_FAILED = 0.05  # of the simulated studies


def check_model(
    model: BaseModel,
    data: Data,
    proxies: Proxies | None = None,
    *,
    expensive: Sequence[str] | None = None,
    design: Design | None = None,
    replications: int = 1000,
    seed: int = 0,
) -> None:
    """Try what the theory assumes of a loss, and what it concludes, on a fully labelled table.

    The first three claims are tried on the gold values and on the proxies. Passing them is evidence
    and no proof: a far-off minimum or a rare kind of row can be missed.

    Args:
        model: a `Model`, or a built-in one.
        data: a fully labelled table like the one to be studied.
        proxies: as in `fit`.
        expensive: the gold columns, when there are no proxies.
        design: the study to simulate. By default it has two waves, and 300 labels or 30 for each
            parameter.
        replications: of that study.
        seed: fixes every random choice.

    Raises:
        ClaimError: an `AssertionError` that names the claim, and gives a counter-example.

    Claims:
        - "unique minimum": the fit converges, and 24 scattered starts lead to no other point that
          is as good.
        - "gradient" and "Hessian": those that the fit uses agree with differences of the loss and
          of the gradient. A loss that may have kinks is differenced over a standard error.
        - "linear expansion": in resamples of the design's size, the fit's error is the mean of
          the influences, to within half a standard error.
        - "coverage": 95% intervals cover, within four Monte Carlo errors, and at most 5% of the
          studies fail.
    """
    options, random = Options(proxies=proxies, expensive=expensive), checked_seed(seed)
    replications = whole_number(replications, "replications", 1)
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore", MwptdWarning)  # what matters of those becomes a failure
        problem = _problem(model, data, options)
        if design is not None and design.cost is not None:
            raise InputError("check_model counts labels, so leave out the design's cost.")
        design = design or Design(max(300, 30 * len(problem.names)), waves=2)
        count, generator = len(problem.views.table), np.random.default_rng(random)
        rows = np.sort(generator.permutation(count)[:MOST_ROWS])
        encoded = problem.encoded
        sides = {"gold values": encoded.cheap | encoded.gold}
        sides |= {"proxies": encoded.cheap} if problem.has_proxy else {}
        for name, columns in sides.items():
            some = {entry: values[rows] for entry, values in columns.items()}
            side = _Side(problem, name, some, rows, min(design.budget, len(rows)))
            side.check_minimum(generator)
            side.check_derivatives()
            side.check_expansion(generator)
        n = round(max(min(count, 10 * design.budget), 4 * design.budget))
        shared: dict[str, Any] = {"expensive": expensive, "replications": replications, "n": n}
        result = simulate(model, data, proxies, design=design, seed=seed, **shared)
    assert isinstance(result, SimulationResult)
    _check_coverage(result)


def _problem(model: BaseModel, data: Data, options: Options) -> Problem:
    views, units = read(model, data, options.roles, None)
    if not options.roles.expensive or not views.labelled.all():
        raise InputError("check_model needs every row's gold values, and proxies or expensive=.")
    try:
        return bind(model, views, units, np.ones(len(views.table)), as_sample=True)
    except InputError as error:  # such as a stopped gradient, or equations that jump
        claim = "gradient" if "gradient" in str(error) else "a loss that can be fitted"
        raise ClaimError(claim, str(error)) from error


@compiled("objective")
def _fits(objective: Objective, columns: Columns, weights: Array, starts: Array) -> Solution:
    """The fit for each row of `weights`, from the same row of `starts`."""
    return lax.map(lambda each: minimise(objective, Rows(columns), *each), (weights, starts))


@compiled("objective")
def _at_points(objective: Objective, columns: Columns, points: Array) -> tuple[Array, Array]:
    """At each point the mean loss, and each row's gradient."""
    rows = Rows(columns)
    weights = jnp.full(rows.length, 1 / rows.length)
    around = objective.around(rows, weights)
    return lax.map(
        lambda theta: (objective.total(theta, columns, weights), around.gradients(theta, rows)),
        points,
    )


@dataclass(frozen=True)
class _Side:
    """A loss on the gold values, or on the proxies."""

    problem: Problem
    name: str
    columns: Columns
    rows: np.ndarray  # of the table
    labels: float  # in the study that sets the scale of a standard error

    @property
    def objective(self) -> Objective:
        return self.problem.objective

    def _fitted(self, weights: np.ndarray, starts: Values) -> list[Solution]:
        """A fit for each pair. All calls have one shape, and so one program."""
        shape = max(STARTS, RESAMPLES)
        filled = (np.resize(a, (shape, a.shape[-1])) for a in (weights, starts))
        found = _fits(self.objective, self.columns, *filled)
        count = max(len(np.atleast_2d(weights)), len(np.atleast_2d(starts)))
        return [Solution._make(part[k] for part in found) for k in range(count)]

    @property
    def _even(self) -> np.ndarray:
        return np.full(len(self.rows), 1 / len(self.rows))

    def _at(self, *points: Values) -> tuple[np.ndarray, np.ndarray]:
        found = [_at_points(self.objective, self.columns, point[None]) for point in points]
        losses, gradients = map(np.concatenate, zip(*found, strict=True))
        return losses, gradients

    def _shown(self, theta: Values) -> str:
        return shown(self.problem.names, theta)

    @cached_property
    def best(self) -> Solution:
        (found,) = self._fitted(self._even, self.problem.encoded.start)
        if found.status != Status.OK:
            cause, end = explain(found.status, found, self.problem), self._shown(found.params)
            example = f"The fit to the {self.name} ends at {end}, where {cause}."
            raise ClaimError("unique minimum", example)
        return found

    @cached_property
    def influences(self) -> np.ndarray:
        return -self.best.inverse @ self._at(self.best.params)[1][0]

    @cached_property
    def errors(self) -> np.ndarray:
        """The parameters' standard errors with the design's number of labels."""
        least = 1e-9 * (1 + np.abs(self.best.params))
        return np.maximum(self.influences.std(axis=1) / np.sqrt(self.labels), least)

    def check_minimum(self, random: np.random.Generator) -> None:
        theta, objective = self.best.params, self.objective
        reach = np.geomspace(0.3, 5, STARTS)[:, None] * (np.abs(theta) + self.errors + 1)[None]
        starts = theta[None] + reach * random.normal(size=reach.shape)
        starts[:2] = -theta, theta[::-1]  # where a symmetry would put a twin
        for other in self._fitted(self._even, starts):
            if other.status != Status.OK or np.all(abs(other.params - theta) < self.errors):
                continue
            (own, its), _ = self._at(theta, other.params)
            both = f"{self._shown(theta)} and {self._shown(other.params)}"
            if not objective.has_value:
                raise ClaimError("unique minimum", f"On the {self.name}, {both} are both roots.")
            # Within this, sampling noise decides which of the two a study finds.
            margin = self.errors @ self.best.hessian @ self.errors / len(theta) / 2
            if its <= own + abs(margin):
                losses = f"the mean losses {own:.6g} and {its:.6g}"
                example = f"On the {self.name}, {both} are both minima, with {losses}."
                raise ClaimError("unique minimum", example)

    def check_derivatives(self) -> None:
        objective, theta, hessian = self.objective, self.best.params, self.best.hessian
        is_exact = objective.by_autodiff and getattr(objective.loss, "plainly_smooth", True)
        # With the other parameters held fixed, as they are in a difference.
        spread = self._at(theta)[1][0].std(axis=1) / np.sqrt(self.labels)
        steps = np.minimum(self.errors, spread / np.abs(np.diag(hessian))) + 1e-3 * self.errors
        low, high = np.array(objective.bounds or [[-np.inf], [np.inf]]) + 0 * theta[None]
        scale = np.sqrt(np.abs(np.outer(np.diag(hessian), np.diag(hessian))))
        for place, name in enumerate(self.problem.names):
            if not low[place] < theta[place] - 2 * steps[place] < high[place] - 4 * steps[place]:
                continue  # the claim of an expansion, or of coverage, speaks for a bound
            axis = np.eye(len(theta))[place] * steps[place]
            if objective.has_value:
                self._check_gradient(theta + axis, SMALL_STEP * axis, place)
            step = axis * (SMALL_STEP if is_exact else 1.0)
            ahead, behind = self._at(theta + step, theta - step)[1]
            slopes = (ahead - behind) / (2 * step[place])
            noise = DEVIATIONS * slopes.std(axis=1) / np.sqrt(len(self.rows))
            allowed = EXACT_WITHIN * scale[place]
            if not is_exact:  # autodiff shares the rows' noise, unless it misses their kinks
                is_own = objective.by_autodiff
                allowed = ESTIMATED_WITHIN * scale[place] + noise * (0.5 if is_own else 1)
            if objective.has_value or is_exact or len(theta) == 1:
                gaps = np.abs(slopes.mean(axis=1) - hessian[:, place]) - allowed
            else:  # each equation has units of its own
                gaps = np.abs(slopes.mean(axis=1) - hessian[:, place]) - noise
                gaps -= ESTIMATED_WITHIN * np.abs(hessian) @ steps / steps[place]
            if not (gaps <= 0).all():
                worst = int(np.argmax(gaps))
                raise ClaimError(
                    "Hessian",
                    f"On the {self.name} at {self._shown(theta)}, the fit takes the entry "
                    f"({self.problem.names[worst]}, {name}) to be {hessian[worst, place]:.5g}. "
                    f"Differences of the gradient over ±{step[place]:.2g} give "
                    f"{slopes[worst].mean():.5g}.",
                )

    def _check_gradient(self, point: Values, step: np.ndarray, place: int) -> None:
        """Beside the minimum, since at it every multiple of the true gradient is zero too."""
        (ahead, behind, here), gradients = self._at(point + step, point - step, point)
        claimed, found = gradients[2, place].mean(), (ahead - behind) / (2 * step[place])
        rounding = (1e-13 + 10 * self.objective.rounding) * abs(here) / step[place]
        kinks = abs(gradients[0, place].mean() - gradients[1, place].mean())
        if not abs(claimed - found) <= 0.01 * abs(found) + kinks + rounding:
            raise ClaimError(
                "gradient",
                f"On the {self.name} at {self._shown(point)}, JAX gives the mean loss a slope of "
                f"{claimed:.5g} in {self.problem.names[place]}, and differences give {found:.5g}. "
                "A derivative rule may be wrong, and the Hessian with it.",
            )

    def check_expansion(self, random: np.random.Generator) -> None:
        theta, size = self.best.params, round(self.labels)
        weights = random.multinomial(size, self._even, RESAMPLES) / size
        fits = self._fitted(weights, theta)
        linear = (weights - self._even[None]) @ self.influences.T
        moved = np.array([np.where(f.status == Status.OK, f.params - theta, np.inf) for f in fits])
        remainders = np.abs(moved - linear) / self.errors[None]
        typical = np.sort(remainders, axis=0)[RESAMPLES // 2]
        if typical.max() > MOST_REMAINDER:
            place = int(typical.argmax())
            case = int(np.argmax(remainders[:, place] == typical[place]))
            outcome = f"moves {self.problem.names[place]} by {moved[case, place]:.3g}"
            raise ClaimError(
                "linear expansion",
                f"On the {self.name}, a typical resample of {size} rows "
                f"{outcome if np.isfinite(typical[place]) else 'has no fit'}, where its influences "
                f"give {linear[case, place]:.3g} and the standard error is "
                f"{self.errors[place]:.3g}.",
            )


def _check_coverage(result: SimulationResult) -> None:
    frame, level, budget = result.replications, 1 - result.alpha, result.design.budget
    for name, rows in frame.groupby("parameter", sort=False):
        fitted, truth = rows[rows.status == "ok"], result.truth[name]
        if len(fitted) < (1 - MOST_FAILED) * len(rows):
            raise ClaimError("coverage", f"With {budget} labels, {result.failures()[0]}")
        missed = fitted[(truth < fitted.lower) | (fitted.upper < truth)]
        coverage = 1 - len(missed) / len(fitted)
        if coverage < level - DEVIATIONS * np.sqrt(level * (1 - level) / len(fitted)):
            first = missed.iloc[0]
            raise ClaimError(
                "coverage",
                f"With {budget} labels, {level:.0%} intervals for {name} covered in {coverage:.1%} "
                f"of {len(fitted):,} studies; a fit would warn in {missed.warned.mean():.0%} of "
                f"the misses. Study {first.replication} gave ({first.lower:.4g}, "
                f"{first.upper:.4g}) for a truth of {truth:.4g}.",
            )
