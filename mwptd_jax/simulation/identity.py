"""Everything that a replication depends on, by which stored or shipped work is recognised."""

import hashlib
import inspect
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..arguments import Estimator
from ..core import Objective
from ..core.phases import Population
from ..design import Design
from ..kernels.compiling import compiled
from ..models import Model
from ..models.programs import constants, program_of
from ..models.tracing import Traced, in_era
from ..preparation.features import cheap_names
from ..preparation.functions import raw_scores
from ..preparation.imputers import unfitted
from ..preparation.problem import Problem
from ..preparation.recognition import (
    agree,
    checkpoint_rows,
    evaluated,
    few_rule_arguments,
    losses_along,
    parameters_near,
    row_losses,
    rule_arguments,
    scattered,
    target_jacobian,
)
from ..rules import Regressor
from ..sampling.error_models import RegressedErrors
from ..sampling.scores import GivenScore
from ..sampling.wave import Scheme
from ..tables.reader import is_text
from .estimators import Comparison, SimulatedStudy, UsersRival
from .generated import Drawing, Scenario
from .jobs import Job, Setting

# --------------------------------------------------------------------------------------------------
# What a checkpoint knows of a regressor or a learner: its settings, and what it predicts.

DEEPEST = 8  # of objects within objects; this also ends a cycle


def settings_of(estimator: Estimator) -> str:
    """A digest of an estimator's class and nested settings. A function counts by its name alone."""
    return hashlib.sha256(_text(estimator, DEEPEST).encode()).hexdigest()


def _text(value: Any, depth: int) -> str:
    """A setting as text that is the same in every process, down to `depth` levels."""
    if value is None or isinstance(value, str | int | float):
        return str(value)
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind != "O":
        return str(value.tolist())
    if hasattr(value, "__qualname__"):  # a class or a function
        return value.__qualname__
    kind = type(value).__name__
    if depth == 0:
        return kind
    if isinstance(value, list | tuple | set | frozenset | np.ndarray):
        parts = [_text(item, depth - 1) for item in value]
        return f"[{','.join(sorted(parts) if isinstance(value, set | frozenset) else parts)}]"
    if isinstance(value, Mapping):
        settings = dict(value)
    elif hasattr(value, "get_params"):
        settings = _chosen(value, depth)
    elif hasattr(value, "fit") and hasattr(value, "__dict__"):
        settings = {k: v for k, v in vars(value).items() if "_" not in (k[0], k[-1])}
    else:
        return re.sub(r" at 0x\w+", "", repr(value))
    parts = sorted(f"{name}={_text(item, depth - 1)}" for name, item in settings.items())
    return f"{kind}({','.join(parts)})"


def _chosen(estimator: Any, depth: int) -> dict[str, object]:
    """The settings that are not defaults, as a later release of its library may add others."""
    known = inspect.signature(type(estimator).__init__).parameters
    defaults = {name: _text(each.default, depth - 1) for name, each in known.items()}
    settings = estimator.get_params(deep=False).items()
    return {name: v for name, v in settings if _text(v, depth - 1) != defaults.get(name)}


def library_of(estimator: Estimator) -> str:
    """The release of an estimator's library, whose next one may predict otherwise."""
    library = sys.modules.get(type(estimator).__module__.partition(".")[0])
    return str(getattr(library, "__version__", ""))


def predictions(estimator: Estimator, width: int) -> np.ndarray | None:
    """An estimator's predictions on made-up rows, with every seed set.

    None if it cannot take those rows, or is still random.
    """
    features, labelled, values, _ = rule_arguments(width)

    def predicted() -> np.ndarray:
        model: Any = unfitted(estimator)
        if hasattr(model, "get_params"):
            unseeded = (name for name, value in model.get_params().items() if value is None)
            model.set_params(**{name: 0 for name in unseeded if name.endswith("random_state")})
        if hasattr(model, "predict_proba"):
            model.fit(labelled, (values > np.median(values)).astype(int))
            return np.asarray(model.predict_proba(features), float)
        model.fit(labelled, values)
        return np.asarray(model.predict(features), float)

    try:
        with warnings.catch_warnings(action="ignore"):
            first, second = predicted(), predicted()
    except Exception:
        return None
    return first if np.allclose(first, second, rtol=1e-12, atol=0) else None


# --------------------------------------------------------------------------------------------------
# What a checkpoint, or a cluster's worker, knows of a simulation's code.
#
# Probes are its values on a few rows, which every format has. Fingerprints, which came with format
# 2, summarise its values on every row, and tell which piece of code has changed.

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
    jobs: Mapping[str, Job]  # one for each design
    draw: Drawing | None
    learner: Estimator | None = None  # of the fits, if it is not a design's

    @property
    def schemes(self) -> dict[str, Scheme]:
        return {name: job.experiment.scheme for name, job in self.jobs.items()}

    @property
    def units(self) -> int:
        """The size of one Phase I sample."""
        return next(iter(self.jobs.values())).size

    @property
    def capacities(self) -> dict[str, int]:
        """Each design's room for labels."""
        return {name: job.experiment.capacity for name, job in self.jobs.items()}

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
                found.append(evaluated(rule.predict, few_rule_arguments(rule.width)))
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
        found = {code: {name: a.tolist() for name, a in each} for code, each in aspects.items()}
        for name, job in self.jobs.items():
            for code, summary in _functions(job, points):
                found.setdefault(code, {})[f"{name}, as a function"] = summary.tolist()
        return found

    def _population(self) -> Aspects:
        if (draw := self.draw) is not None:
            table = self.problem.views.table
            yield from ((f"column {name}", _summary(table[name])) for name in sorted(table.read))
            at_size = partial(draw.draw, **draw.scenario)
            yield _constants("draw", lambda key: at_size(key, self.units), _first_key())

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
            yield "curvature", _summary(np.ravel(evaluated(objective.curvature, arguments)))
        # A function of many rows may do something else with as many as a replication has.
        for count in sorted({self.units, *self.capacities.values()}):
            rows = np.arange(count) % len(problem.views.table)
            some = {name: values[rows] for name, values in sides["gold"].items()}
            if objective.rows_interact:
                along = losses_along(objective, points[0], points[2] - points[1], some)
                yield f"{count} rows", _summary(along)
            if objective.curvature is not None:
                matrix = evaluated(
                    objective.curvature, (points[0], some, np.full(count, 1 / count))
                )
                yield f"curvature of {count} rows", _summary(np.ravel(matrix))

    def _rules(self) -> Aspects:
        for name, scheme in self.schemes.items():
            kernel, rule = scheme.score.kernel, self.designs[name].rule
            if not isinstance(kernel, RegressedErrors):
                continue
            arguments = rule_arguments(kernel.width)
            if not isinstance(rule, Regressor):
                yield str(name), _summary(evaluated(kernel.predict, arguments))
                yield _constants(str(name), kernel.predict, *arguments)
                arguments = rule_arguments(kernel.width, self.units, self.capacities[name])
                lengths = f"{self.units} units and {self.capacities[name]} labels"
                yield f"{name}, {lengths}", _summary(evaluated(kernel.predict, arguments))
            elif not hasattr(rule.estimator, "get_params"):  # format 2 knows only these
                first, second = (evaluated(kernel.predict, arguments) for _ in range(2))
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


def job_fingerprints(job: Job) -> Fingerprints:
    """The fingerprints by which a worker knows that it has the client's code.

    A job comes with no table or design.
    """
    found: dict[str, np.ndarray] = {}
    scheme, population = job.experiment.scheme, job.inputs.population
    objective, rule = scheme.objective, scheme.score.kernel
    with jax.enable_x64(True):
        points = _points(objective, np.asarray(job.inputs.gold_start))
        if job.tables is not None:
            population = _first_population(job)
            drawn = jax.tree.leaves((population.sample.cheap.columns, population.gold))
            found["population function"] = np.concatenate(list(map(_summary, drawn)), axis=1)
        if population is not None and isinstance(objective.loss, Traced):
            columns = population.sample.cheap.columns | population.gold
            along = losses_along(objective, points[0], points[2] - points[1], columns)
            found["loss"] = _summary(along)
        if isinstance(rule, RegressedErrors) and isinstance(rule.predict, Traced):
            found["rule"] = _summary(evaluated(rule.predict, rule_arguments(rule.width)))
        if any(isinstance(part, Traced) for part in scheme.target.parts):
            found["target"] = _summary(target_jacobian(scheme.target, points[0]).T)
        found |= dict(_functions(job, points))
    return {code: {"values": summary.tolist()} for code, summary in found.items()}


def _first_population(job: Job) -> Population:
    """The table of a job, or one that its population function draws."""
    if job.tables is None:
        assert job.inputs.population is not None
        return job.inputs.population
    maker, numbers = job.tables
    columns = evaluated(maker.function, (np.zeros(2, np.uint32), numbers))
    arguments = dict(zip(maker.names, columns, strict=True)), job.inputs.landmarks
    return evaluated(job.experiment.arrange, arguments)


def _functions(job: Job, points: np.ndarray) -> Aspects:
    """What a job's quantities, rivals and scoring function give, on a made-up study."""
    experiment, score = job.experiment, job.experiment.scheme.score
    if experiment.quantities is not None:
        values = [evaluated(experiment.quantities, (point,)) for point in points]
        yield "quantity", _summary(np.array(values))
    rivals = [each for each in experiment.estimators if isinstance(each, UsersRival)]
    if not (rivals or isinstance(score, GivenScore)):
        return
    sample, waves = _first_population(job).sample, max(experiment.history, 4)
    rows = np.arange(job.size) % int(sample.cheap.count)
    named = {name: np.asarray(values)[rows] for name, values in (sample.named or {}).items()}
    chances = (1.1 + scattered(waves, len(rows))) / (4 * waves)
    wave = np.int32(np.maximum(np.ceil(waves * (2 * scattered(len(rows), 3)[:, 2] - 1)), 0))
    if isinstance(score, GivenScore):
        numbers = range(1, 1 + np.count_nonzero(job.inputs.budgets))
        is_open = [(wave == 0) | (wave >= k) for k in numbers]
        scores = [raw_scores(score, named, np.int32(k), points[1], is_open[k - 1]) for k in numbers]
        yield "rule", _summary(np.transpose(scores))
    if rivals:
        weights = (wave > 0) / chances.sum(axis=0)
        record = np.minimum(wave, experiment.history), chances[: experiment.history]
        study = SimulatedStudy._make([named, weights, *record, np.ones(2, np.uint32)])
        answers = [_rival_values(rival, study) for rival in rivals]
        yield "rival", _summary(np.concatenate(answers, axis=None)[None], of_own_size=True)


@compiled("rival")
def _rival_values(rival: UsersRival, study: SimulatedStudy) -> Array:
    return rival.values(study)


def estimator_of(design: Design) -> Estimator | None:
    """The design's regressor or learner, or None."""
    return getattr(design.rule, "estimator", design.learner)


def same_checkpoint_probes(stored: list[float], now: list[float]) -> bool:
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
    """The three points beside `theta`, within any bounds, at which code is fingerprinted."""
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


def _summary(
    values: np.ndarray, tolerance: float = TOLERANCE, of_own_size: bool = False
) -> np.ndarray:
    """Each column's mean, spread and irregularly weighted mean, over the tolerances of these.

    A change in any one row moves them, and so does a change in the order of the rows.
    """
    columns = np.asarray(values, float).reshape(len(values), -1).T
    columns = np.ascontiguousarray(np.nan_to_num(columns, posinf=0, neginf=0).clip(-1e300, 1e300))
    mean = columns.mean(axis=1)
    centred = columns - mean[:, None]
    spread = np.abs(centred).mean(axis=1)
    weighted = (centred * scattered(1, len(values))).mean(axis=1)
    allowed = tolerance * spread + (tolerance if of_own_size else ROUNDING) * np.abs(mean)
    return np.stack([np.concatenate([mean, spread, weighted]), np.tile(allowed, 3)])


# --------------------------------------------------------------------------------------------------
# A simulation's settings and its code together.

CONTROL, COMPARED, SCENARIO = "control, auxiliary or learner", "quantity or estimator", "scenario"
EARLIER = "earlier study"
OPTIONAL = CONTROL, COMPARED, SCENARIO, EARLIER  # settings that are absent unless they are given


class Identity(NamedTuple):
    """What a checkpoint must share with a simulation for its replications to be used."""

    settings: dict[str, object]  # plain JSON values, which must be equal
    code: SimulatedCode
    theta: np.ndarray  # the fit to the population
    has_worded_proxy: bool  # a column of text stands in for labels


def identity(
    setting: Setting,
    designs: Mapping[Any, Design],
    jobs: Mapping[Any, Job],
    comparison: Comparison,
    scenario: Scenario,
) -> Identity:
    """The identity of one scenario's designs. `scenario` holds the labels of its values."""
    problem, options, draw = setting.problem, setting.options, setting.drawing
    experiment, inputs, _ = first = next(iter(jobs.values()))
    views, found = problem.views, {_key(name): estimator_of(d) for name, d in designs.items()}
    estimators = {name: each for name, each in found.items() if each is not None}
    settings: dict[str, object] = {
        "model": problem.model.spec(),
        "proxies": [views.proxies, sorted(views.gold), views.roles.further],
        "population": _population_digest(problem, is_table=draw is None),
        "design": {_key(name): design.spec() for name, design in designs.items()},
        # Formats 1 and 2 have only the first of these, which is cut short.
        "regressor": {name: repr(each).split(" at 0x")[0] for name, each in estimators.items()},
        "regressor or learner": {name: settings_of(each) for name, each in estimators.items()},
        "n": first.size,
        "seed": options.seed,
        "tuning": experiment.analysis.tuning or np.asarray(inputs.omega).tolist(),
        "small_sample": options.small_sample,
    }
    if options.control or options.auxiliary or options.learner is not None:
        learner = None if options.learner is None else settings_of(options.learner)
        settings[CONTROL] = [options.control, options.auxiliary, learner]
    if options.learn_from is not None:
        auxiliary = [*options.auxiliary, *(n for each in designs.values() for n in each.auxiliary)]
        settings[EARLIER] = options.learn_from.digest(views, cheap_names(views, auxiliary))
    if comparison.quantities or comparison.arms:
        kinds = [getattr(each, "tuning", type(each).__name__) for each in comparison.estimators]
        settings[COMPARED] = [comparison.names, comparison.arms, kinds]
    if scenario:
        settings[SCENARIO] = dict(scenario)
    code = SimulatedCode(problem, designs, jobs, draw, options.learner)
    is_worded = any(is_text(views.table[name]) for name in views.proxies.values())
    return Identity(settings, code, np.asarray(inputs.gold_start), is_worded)


def _population_digest(problem: Problem, is_table: bool) -> str:
    """A digest of the table's columns in use, its clusters and its frame.

    A function's draws are left out, as their last digits depend on the version of JAX.
    """
    digest, table, frame = hashlib.sha256(), problem.views.table, problem.phases.frame
    for name in sorted(table.read) if is_table else ():
        values = table[name]
        cells = np.asarray(values, dtype=str) if is_text(values) else values.astype("<f8")
        digest.update(name.encode() + cells.tobytes())
    if problem.units.of_row is not None:
        digest.update(problem.units.of_row.astype("<i8").tobytes())
    if not problem.phases.are_the_papers:
        digest.update(f"{problem.views.roles.survey} {frame.is_finite}".encode())
    for codes in jax.tree.leaves(frame) if is_table else ():
        digest.update(codes.astype("<i8").tobytes())
    return digest.hexdigest()


def _key(name: object) -> object:
    """A design's name as a key in JSON."""
    return name if name is None or isinstance(name, str | int | float) else str(name)
