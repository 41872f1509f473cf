"""Recognise a simulation's Python code by its numbers, which outlast a change of library."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..compiling.programs import compiled
from ..core import Objective
from ..core.rows import Columns
from ..design import Design
from ..models import Model
from ..models.programs import constants
from ..models.tracing import Traced
from ..preparation.problem import Problem
from ..rules import Regressor
from ..sampling.error_models import RegressedErrors
from .jobs import Job

# For each piece of code and each aspect of it: a row of values, and a row of their tolerances.
Fingerprints = dict[str, dict[str, list[list[float]]]]
Aspects = Iterator[tuple[str, np.ndarray]]
TOLERANCE = 1e-8  # of the spread of the values
ROUNDING = 1e-12  # of their size


def fingerprints(
    problem: Problem,
    designs: Mapping[str, Design],
    jobs: Mapping[str, Job],
    draw: Callable[..., Any] | None,
    theta: np.ndarray,
) -> Fingerprints:
    """Summaries of what the code gives on every row, at parameters around `theta`."""
    points = _points(problem.objective, theta)
    aspects = {
        "population function": _population(problem, draw, next(iter(jobs.values()))),
        "loss": _loss(problem, points),
        "rule": _rules(designs, jobs),
        "target": _targets(jobs, points),
    }
    return {code: {name: a.tolist() for name, a in each} for code, each in aspects.items()}


def job_fingerprints(job: Job) -> Fingerprints:
    """The same for a job alone, by which a worker knows that it has the client's code."""
    experiment, sampler = job.experiment, job.experiment.sampler
    found: dict[str, np.ndarray] = {}
    with jax.enable_x64(True):
        population, points = (
            job.inputs.population,
            _points(sampler.objective, job.inputs.gold_start),
        )
        if experiment.generate is not None:
            population = jax.jit(experiment.generate)(jax.random.key(0, impl="threefry2x32"))
            drawn = jax.tree.leaves((population.sample.cheap.columns, population.gold))
            found["population function"] = np.concatenate(list(map(_summary, drawn)), axis=1)
        if population is not None and isinstance(sampler.objective.loss, Traced):
            columns = population.sample.cheap.columns | population.gold
            along = _along(sampler.objective, points[0], points[2] - points[1], columns)
            found["loss"] = _summary(along)
        if isinstance(sampler.rule, RegressedErrors) and isinstance(sampler.rule.predict, Traced):
            found["rule"] = _summary(sampler.rule.predict(*_rule_arguments(sampler.rule)))
        if any(isinstance(part, Traced) for part in sampler.target.parts):
            found["target"] = _summary(sampler.target.jacobian(jnp.asarray(points[0])).T)
    return {code: {"values": summary.tolist()} for code, summary in found.items()}


def changed_code(stored: Fingerprints, now: Fingerprints) -> list[str]:
    """The pieces of code that differ in an aspect that both sides know."""

    def differs(before: np.ndarray, after: np.ndarray) -> bool:
        return before.shape != after.shape or bool((np.abs(before - after)[0] > before[1]).any())

    return [
        code
        for code, aspects in now.items()
        if any(
            differs(np.array(stored[code][name]), np.array(aspects[name]))
            for name in aspects.keys() & stored.get(code, {}).keys()
        )
    ]


def _population(problem: Problem, draw: Callable[..., Any] | None, job: Job) -> Aspects:
    if draw is not None:
        table, key = problem.views.table, jax.random.key(0, impl="threefry2x32")
        yield from ((f"column {name}", _summary(table[name])) for name in sorted(table.read))
        yield _constants("draw", lambda key: draw(key, job.experiment.units), key)


def _loss(problem: Problem, points: np.ndarray) -> Aspects:
    if not isinstance(problem.model, Model):
        return
    objective, cheap = problem.objective, problem.encoded.cheap
    sides = {"gold": cheap | problem.encoded.gold} | ({"proxy": cheap} if problem.has_proxy else {})
    for side, columns in sides.items():
        for number, point in enumerate(points):
            along = _along(objective, point, points[2] - points[1], columns)
            yield f"{side} rows, point {number}", _summary(along)
    if objective.curvature is not None:
        count = len(problem.views.table)
        matrix = objective.curvature(points[0], sides["gold"], jnp.full(count, 1 / count))
        yield "curvature", _summary(np.ravel(matrix))


@compiled("objective")
def _along(objective: Objective, theta: Array, direction: Array, columns: Columns) -> Array:
    """Each row's loss, with the derivatives that a fit uses, along one direction."""
    if not objective.has_row_hessians:
        along = jax.jvp(lambda theta: objective.row_values(theta, columns), [theta], [direction])
        return jnp.stack(along, axis=1)

    def one(row: Columns) -> Array:
        def slope(theta: Array) -> Array:
            value, gradient = jax.value_and_grad(objective.row_loss)(theta, row)
            return jnp.stack([value, gradient @ direction])

        return jnp.ravel(
            jnp.array(jax.jvp(slope, [theta], [direction])) if objective.smooth else slope(theta)
        )

    rows = len(jax.tree.leaves(columns)[0])
    return lax.map(one, columns, batch_size=min(rows, objective.block))


def _rules(designs: Mapping[str, Design], jobs: Mapping[str, Job]) -> Aspects:
    for name, job in jobs.items():
        kernel, rule = job.experiment.sampler.rule, designs[name].rule
        if not isinstance(kernel, RegressedErrors):
            continue
        arguments = _rule_arguments(kernel)
        if not isinstance(rule, Regressor):
            yield f"{name}", _summary(kernel.predict(*arguments))
            yield _constants(f"{name}", kernel.predict, *arguments)
        elif not hasattr(rule.estimator, "get_params"):  # else its repr shows its settings
            first, second = (np.asarray(kernel.predict(*arguments)) for _ in range(2))
            if np.array_equal(first, second):  # an unseeded one cannot be known by its values
                yield f"{name}", _summary(first, tolerance=1e-6)  # it runs in single precision


def _rule_arguments(kernel: RegressedErrors) -> tuple[Array, ...]:
    features = np.arctanh(0.9999 * _scattered(512, kernel.width))  # with long tails
    errors, weights = np.tan(0.75 * (1 + _scattered(2, 128)))
    return tuple(map(jnp.asarray, (features, features[:128], errors, 1 + weights)))


def _points(objective: Objective, theta: Any) -> np.ndarray:
    """Beside `theta`, since a fit can sit on a kink, where rounding decides the derivative."""
    steps = np.array([[1e-3], [0.1], [-0.5]]) * _scattered(3, len(theta))
    return np.asarray(objective.clip(theta + steps * (np.abs(theta) + 1e-3)))


def _targets(jobs: Mapping[str, Job], points: np.ndarray) -> Aspects:
    for name, job in jobs.items():
        for number, point in enumerate(points):
            jacobian = job.experiment.sampler.target.jacobian(jnp.asarray(point))
            yield f"{name}, point {number}", _summary(jacobian.T)


def _constants(name: str, function: Callable[..., Any], *arguments: Any) -> tuple[str, np.ndarray]:
    """The numbers written into a function, which tell of events too rare for a sample to show.

    JAX's own are among them, so the aspect's name holds its version.
    """
    program = jax.make_jaxpr(lambda *args: function(*args))(*arguments)
    found = [_summary(np.ravel(np.real(c))) for c in constants(program) if c.size]
    found.sort(key=lambda summary: summary[0].tolist())  # the order of the lines does not matter
    summaries = np.concatenate([np.zeros((2, 0)), *found], axis=1)
    return f"constants of {name} in JAX {jax.__version__}", summaries


def _summary(values: Any, tolerance: float = TOLERANCE) -> np.ndarray:
    """The mean, the spread and a scattered sum of each column, which any one row moves."""
    columns = np.asarray(values, float).reshape(len(values), -1).T
    columns = np.ascontiguousarray(np.nan_to_num(columns, posinf=0, neginf=0).clip(-1e300, 1e300))
    mean = columns.mean(axis=1)
    centred = columns - mean[:, None]
    spread = np.abs(centred).mean(axis=1)
    scattered = (centred * _scattered(1, len(values))).mean(axis=1)
    allowed = tolerance * spread + ROUNDING * np.abs(mean)
    return np.stack([np.concatenate([mean, spread, scattered]), np.tile(allowed, 3)])


def _scattered(rows: int, columns: int) -> np.ndarray:
    """Numbers between -1 and 1 with no pattern, from whole-number arithmetic that never changes."""
    index = np.arange(1, rows * columns + 1, dtype=np.int64) % 1_000_003
    return ((index * index * 618_041 + 12_345) % 1_000_003 / 500_002 - 1).reshape(rows, columns)
