"""What a checkpoint, or a cluster's worker, knows of a simulation's code.

Probes are its values on a few rows, which every format has. Fingerprints, which came with
format 2, summarise its values on every row, and tell which piece of code has changed.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..arguments import Estimator
from ..core import Objective
from ..core.sample import Population
from ..design import Design
from ..models import Model
from ..models.programs import constants, program_of
from ..models.tracing import Traced, in_era
from ..preparation.problem import Problem
from ..rules import Regressor
from ..sampling.error_models import RegressedErrors
from ..sampling.wave import Scheme
from ..simulation.generated import PopulationFunction
from .comparison import agree
from .estimators import library_of, predictions
from .evaluation import called, losses_along, row_losses, target_jacobian
from .points import (
    checkpoint_rows,
    few_rule_arguments,
    parameters_near,
    rule_arguments,
    scattered,
)

# For each piece of code and each aspect of it: a row of values, and a row of their tolerances.
Fingerprints = dict[str, dict[str, list[list[float]]]]
Aspects = Iterator[tuple[str, np.ndarray]]
TOLERANCE = 1e-8  # of the spread of the values
SINGLE_PRECISION = 1e-6  # the same, for a regressor on the host
ROUNDING = 1e-12  # of their size
PROBE_TOLERANCE = 1e-6  # relative; probes hold the fit, whose last digits depend on the solver
PROBED_DRAWS = 8
LEARNER_WIDTH = 8  # columns of the rows on which a learner is tried


@dataclass(frozen=True)
class SimulatedCode:
    """The parts of a simulation that can hold a user's code."""

    problem: Problem
    designs: Mapping[str, Design]
    schemes: Mapping[str, Scheme]  # one for each design
    draw: PopulationFunction | None
    units: int  # in one Phase I sample
    capacities: Mapping[str, int]  # each design's room for labels
    learner: Estimator | None = None  # of the fits, if it is not a design's

    def probes(self, theta: np.ndarray) -> list[float]:
        """The fit `theta`, and a few values of each piece of code, in one list."""
        encoded, table = self.problem.encoded, self.problem.views.table
        rows = checkpoint_rows(len(table))
        columns = {name: values[rows] for name, values in (encoded.cheap | encoded.gold).items()}
        found = [theta, *(row_losses(encoded.objective, t, columns) for t in (theta, theta * 1.1))]
        if self.draw is not None:
            found += [table[name][:PROBED_DRAWS] for name in sorted(table.read)]
        for name, scheme in self.schemes.items():
            found.append(target_jacobian(scheme.target, theta))
            is_known_by_repr = estimator_of(self.designs[name]) is not None
            if isinstance(rule := scheme.score.kernel, RegressedErrors) and not is_known_by_repr:
                found.append(called(rule.predict, few_rule_arguments(rule.width)))
        return np.nan_to_num(np.concatenate([np.ravel(values) for values in found])).tolist()

    def fingerprints(self, theta: np.ndarray) -> Fingerprints:
        """Summaries of what the code gives on every row, at parameters around `theta`."""
        points = _points(self.problem.objective, theta)
        aspects = {
            "population function": self._population(),
            "loss": self._loss(points),
            "rule": self._rules(),
            "regressor or learner": self._estimators(),
            "target": self._targets(points),
        }
        return {code: {name: a.tolist() for name, a in each} for code, each in aspects.items()}

    def _population(self) -> Aspects:
        if (draw := self.draw) is not None:
            table = self.problem.views.table
            yield from ((f"column {name}", _summary(table[name])) for name in sorted(table.read))
            yield _constants("draw", lambda key: draw(key, self.units), _first_key())

    def _loss(self, points: np.ndarray) -> Aspects:
        problem = self.problem
        if not isinstance(problem.model, Model):
            return
        objective, sides = problem.objective, {"gold": problem.encoded.cheap | problem.encoded.gold}
        if problem.has_proxy:
            sides["proxy"] = problem.encoded.cheap
        for side, columns in sides.items():
            for number, point in enumerate(points):
                along = losses_along(objective, point, points[2] - points[1], columns)
                yield f"{side} rows, point {number}", _summary(along)
        if objective.curvature is not None:
            count = len(problem.views.table)
            arguments = points[0], sides["gold"], np.full(count, 1 / count)
            yield "curvature", _summary(np.ravel(called(objective.curvature, arguments)))
        # A function of many rows may do something else with as many as a replication has.
        for count in sorted({self.units, *self.capacities.values()}):
            rows = np.arange(count) % len(problem.views.table)
            some = {name: values[rows] for name, values in sides["gold"].items()}
            if objective.rows_interact:
                along = losses_along(objective, points[0], points[2] - points[1], some)
                yield f"{count} rows", _summary(along)
            if objective.curvature is not None:
                matrix = called(objective.curvature, (points[0], some, np.full(count, 1 / count)))
                yield f"curvature of {count} rows", _summary(np.ravel(matrix))

    def _rules(self) -> Aspects:
        for name, scheme in self.schemes.items():
            kernel, rule = scheme.score.kernel, self.designs[name].rule
            if not isinstance(kernel, RegressedErrors):
                continue
            arguments = rule_arguments(kernel.width)
            if not isinstance(rule, Regressor):
                yield str(name), _summary(called(kernel.predict, arguments))
                yield _constants(str(name), kernel.predict, *arguments)
                arguments = rule_arguments(kernel.width, self.units, self.capacities[name])
                lengths = f"{self.units} units and {self.capacities[name]} labels"
                yield f"{name}, {lengths}", _summary(called(kernel.predict, arguments))
            elif not hasattr(rule.estimator, "get_params"):  # format 2 knows only these
                first, second = (called(kernel.predict, arguments) for _ in range(2))
                if np.array_equal(first, second):  # an unseeded one cannot be known by its values
                    yield str(name), _summary(first, SINGLE_PRECISION)

    def _estimators(self) -> Aspects:
        tried = [("the fits' own", self.learner, LEARNER_WIDTH)]
        for name, design in self.designs.items():
            width = getattr(self.schemes[name].score.kernel, "width", LEARNER_WIDTH)
            tried.append((name, estimator_of(design), width))
        for name, estimator, width in tried:
            if estimator is not None and (values := predictions(estimator, width)) is not None:
                yield f"{name} {library_of(estimator)}", _summary(values, SINGLE_PRECISION)

    def _targets(self, points: np.ndarray) -> Aspects:
        for name, scheme in self.schemes.items():
            for number, point in enumerate(points):
                yield f"{name}, point {number}", _summary(target_jacobian(scheme.target, point).T)


def scheme_fingerprints(
    scheme: Scheme,
    population: Population | None,
    generate: Callable[[Array], Population] | None,
    theta: np.ndarray,
) -> Fingerprints:
    """Fingerprints of the code that a worker is sent, which comes with no table or design."""
    found: dict[str, np.ndarray] = {}
    objective, rule = scheme.objective, scheme.score.kernel
    with jax.enable_x64(True):
        points = _points(objective, theta)
        if generate is not None:
            population = called(generate, (_first_key(),))
            drawn = jax.tree.leaves((population.sample.cheap.columns, population.gold))
            found["population function"] = np.concatenate(list(map(_summary, drawn)), axis=1)
        if population is not None and isinstance(objective.loss, Traced):
            columns = population.sample.cheap.columns | population.gold
            along = losses_along(objective, points[0], points[2] - points[1], columns)
            found["loss"] = _summary(along)
        if isinstance(rule, RegressedErrors) and isinstance(rule.predict, Traced):
            found["rule"] = _summary(called(rule.predict, rule_arguments(rule.width)))
        if any(isinstance(part, Traced) for part in scheme.target.parts):
            found["target"] = _summary(target_jacobian(scheme.target, points[0]).T)
    return {code: {"values": summary.tolist()} for code, summary in found.items()}


def estimator_of(design: Design) -> Estimator | None:
    """The design's regressor or learner, or None."""
    return getattr(design.rule, "estimator", design.learner)


def same_probes(stored: list[float], now: list[float]) -> bool:
    return agree(stored, now, relative=PROBE_TOLERANCE, absolute=ROUNDING)


def changed_code(stored: Fingerprints, now: Fingerprints) -> list[str]:
    """The pieces of code that differ in an aspect that both sides know."""

    def is_same(code: str, aspect: str) -> bool:
        values, tolerances = stored[code][aspect]
        return agree(values, now[code][aspect][0], relative=0, absolute=tolerances)

    return [
        code
        for code, aspects in now.items()
        if not all(is_same(code, name) for name in aspects.keys() & stored.get(code, {}).keys())
    ]


def _first_key() -> Array:
    return jax.random.key(0, impl="threefry2x32")


def _points(objective: Objective, theta: np.ndarray) -> np.ndarray:
    points = parameters_near(theta)
    return points if objective.bounds is None else np.clip(points, *objective.bounds)


def _constants(
    name: str, function: Callable[..., object], *arguments: ArrayLike
) -> tuple[str, np.ndarray]:
    """The numbers written into a function, which tell of events too rare for a sample to show.

    JAX's own are among them, so the aspect's name holds its version.
    """
    program = program_of(partial(in_era, object(), function), *arguments)
    found = [_summary(np.ravel(np.real(c))) for c in constants(program) if c.size]
    found.sort(key=lambda summary: summary[0].tolist())  # the order of the lines does not matter
    summaries = np.concatenate([np.zeros((2, 0)), *found], axis=1)
    return f"constants of {name} in JAX {jax.__version__}", summaries


def _summary(values: np.ndarray, tolerance: float = TOLERANCE) -> np.ndarray:
    """Each column's mean, spread and irregularly weighted mean, over the tolerances of these.

    A change in any one row moves them, and so does a change in the order of the rows.
    """
    columns = np.asarray(values, float).reshape(len(values), -1).T
    columns = np.ascontiguousarray(np.nan_to_num(columns, posinf=0, neginf=0).clip(-1e300, 1e300))
    mean = columns.mean(axis=1)
    centred = columns - mean[:, None]
    spread = np.abs(centred).mean(axis=1)
    weighted = (centred * scattered(1, len(values))).mean(axis=1)
    allowed = tolerance * spread + ROUNDING * np.abs(mean)
    return np.stack([np.concatenate([mean, spread, weighted]), np.tile(allowed, 3)])
