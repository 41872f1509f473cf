"""Everything that a replication depends on, by which stored or shipped work is recognised."""

import hashlib
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from ..design import Design
from ..preparation.problem import Problem
from ..recognition.estimators import settings_of
from ..recognition.simulations import (
    Fingerprints,
    SimulatedCode,
    estimator_of,
    scheme_fingerprints,
)
from ..tables.frames import is_text
from .jobs import Job, Source

CONTROL = "control, auxiliary or learner"  # a setting that is absent unless one of those is given


class Identity(NamedTuple):
    settings: dict[str, object]  # plain JSON values, which must be equal
    code: SimulatedCode
    theta: np.ndarray  # the fit to the population
    has_worded_proxy: bool  # a column of text stands in for labels


def identity(source: Source, designs: Mapping[str, Design], jobs: Mapping[str, Job]) -> Identity:
    problem, options, draw = source.problem, source.options, source.function
    experiment, inputs = next(iter(jobs.values()))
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
        "n": experiment.units,
        "seed": options.seed,
        "tuning": experiment.analysis.tuning or np.asarray(inputs.omega).tolist(),
        "small_sample": options.small_sample,
    }
    if options.control or options.auxiliary or options.learner is not None:
        learner = None if options.learner is None else settings_of(options.learner)
        settings[CONTROL] = [options.control, options.auxiliary, learner]
    schemes = {name: job.experiment.scheme for name, job in jobs.items()}
    capacities = {name: job.experiment.capacity for name, job in jobs.items()}
    code = SimulatedCode(
        problem, designs, schemes, draw, experiment.units, capacities, options.learner
    )
    is_worded = any(is_text(views.table[name]) for name in views.proxies.values())
    return Identity(settings, code, np.asarray(inputs.gold_start), is_worded)


def job_fingerprints(job: Job) -> Fingerprints:
    """Those by which a worker knows that it has the client's code."""
    experiment, inputs = job
    theta = np.asarray(inputs.gold_start)
    return scheme_fingerprints(experiment.scheme, inputs.population, experiment.generate, theta)


def _population_digest(problem: Problem, is_table: bool) -> str:
    """A function's draws are left out, as their last digits depend on the version of JAX."""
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
