"""Finished replications in a SQLite file, so that an interrupted simulation resumes."""

import hashlib
import json
import os
import sqlite3
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..design import Design
from ..errors import InputError
from ..preparation.problem import Problem
from ..sampling.error_models import RegressedErrors
from ..tables.frames import is_text
from .fingerprints import Fingerprints, changed_code, fingerprints
from .jobs import Job
from .replication import Outcome

APPLICATION_ID = 0x4D575043  # "MWPC"
FORMAT_VERSION = 2
# Raise this when automatic designs or the learned control variate give other numbers. The paper's
# method with an explicit rule never does, and stays at revision 1.
LEARNED_REVISION = 2
FIRST_RELEASE = (0, "wald")  # stands for the method of chunks that name none
Chunk = tuple[np.ndarray, Outcome]


class Resumed(NamedTuple):
    """The stored replications to use, and the job that gives more of the same."""

    job: Job
    chunks: Sequence[Chunk] = ()
    notes: tuple[str, ...] = ()


def _method(job: Job) -> tuple[int, str]:
    """The revision of a job's method, and its kind of interval."""
    sampler, varied = job.experiment.sampler, job.experiment.varied
    learns = sampler.leverage is not None or sampler.learned_control
    return LEARNED_REVISION if learns else 1, "wald" if varied is None else "calibrated"


def _covers(chunks: Sequence[Chunk], replications: int) -> bool:
    stored = {number for numbers, _ in chunks for number in numbers.tolist()}
    return stored.issuperset(range(replications))


class Identity(NamedTuple):
    description: dict[str, Any]
    theta: np.ndarray  # the fit to the population
    fingerprints: Callable[[np.ndarray], Fingerprints]  # of the code, around some parameters


def identity(
    problem: Problem,
    designs: Mapping[str, Design],
    jobs: Mapping[str, Job],
    seed: int,
    draw: Callable[..., Any] | None = None,
) -> Identity:
    """Everything that a replication depends on.

    Code is known by the numbers that it gives, which outlast a change of library version.
    """
    first = next(iter(jobs.values()))
    experiment, theta, table = first.experiment, first.inputs.gold_start, problem.views.table
    generated = experiment.generate is not None
    digest = hashlib.sha256()
    numbers: list[Any] = [theta, problem.probe(theta), problem.probe(theta * 1.1)]
    for name in sorted(table.read):
        values = table[name]
        if generated:
            numbers.append(values[:8])
        else:
            text = np.asarray(values, dtype=str) if is_text(values) else values.astype("<f8")
            digest.update(name.encode() + text.tobytes())
    if problem.units.of_row is not None:
        digest.update(problem.units.of_row.astype("<i8").tobytes())
    if (phases := problem.phases) is not None:
        digest.update(f"{problem.views.roles.survey} {phases.finite}".encode())
        for numbered in () if generated else phases.primary or ():
            digest.update(numbered.astype("<i8").tobytes())
    regressors = {}
    for name, (each, _) in jobs.items():
        numbers.append(each.sampler.target.jacobian(theta))
        estimator = getattr(designs[name].rule, "estimator", designs[name].learner)
        if estimator is not None:
            regressors[name] = repr(estimator).split(" at 0x")[0]
        elif isinstance(rule := each.sampler.rule, RegressedErrors):
            points = np.sin(np.arange(32.0 * rule.width) ** 2).reshape(32, -1)
            numbers.append(rule.predict(points, points[:24], points[8:, 0] ** 2, np.ones(24)))  # type: ignore[arg-type]
    description = {
        "model": problem.model.spec(),
        "proxies": [problem.views.proxies, sorted(problem.views.gold), problem.views.roles.further],
        "population": digest.hexdigest(),
        "design": {name: design.spec() for name, design in designs.items()},
        "regressor": regressors,
        "n": experiment.units,
        "seed": seed,
        "tuning": experiment.tuning,
        "small_sample": experiment.small_sample,
        "code": np.nan_to_num(np.concatenate([np.ravel(n) for n in numbers])).tolist(),
    }
    return Identity(
        description, np.asarray(theta), partial(fingerprints, problem, designs, jobs, draw)
    )


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str], given: Identity) -> None:
        self.path = os.fspath(path)
        code = {"theta": given.theta.tolist(), "values": given.fingerprints(given.theta)}
        inputs = given.description | {"fingerprints": code}
        with self._transaction() as database:
            if database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0] == 0:
                database.execute(f"PRAGMA application_id = {APPLICATION_ID}")
                database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
                database.execute("CREATE TABLE inputs (json TEXT NOT NULL)")
                database.execute("CREATE TABLE chunks (design TEXT NOT NULL, json TEXT NOT NULL)")
                database.execute("INSERT INTO inputs VALUES (?)", [json.dumps(inputs)])
            if database.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
                raise InputError(f"{self.path} is not a simulation checkpoint.")
            if database.execute("PRAGMA user_version").fetchone()[0] > FORMAT_VERSION:
                raise InputError(f"{self.path} is from a newer release. Upgrade mwptd-jax.")
            stored = json.loads(database.execute("SELECT json FROM inputs").fetchone()[0])
        self._compare(stored, json.loads(json.dumps(inputs)), given)

    def _compare(self, stored: dict[str, Any], inputs: dict[str, Any], given: Identity) -> None:
        plain = [key for key in stored if key not in ("code", "fingerprints")]
        changed = [key for key in plain if stored[key] != inputs[key]]
        if not changed and "fingerprints" in stored:  # the first release wrote none
            # At the stored parameters, since a solver's last digits may differ.
            theta, values = stored["fingerprints"]["theta"], inputs["fingerprints"]["values"]
            if theta != given.theta.tolist() and len(theta) == len(given.theta):
                values = given.fingerprints(np.array(theta))
            changed = changed_code(stored["fingerprints"]["values"], values)
        before, now = np.array(stored["code"]), np.array(inputs["code"])
        if not changed and not (
            before.shape == now.shape and np.allclose(before, now, 1e-6, 1e-12)
        ):
            changed = ["loss, rule, target or population function"]
        if changed:
            raise InputError(
                f"The checkpoint {self.path} is from a simulation with another "
                f"{', '.join(changed)}. Give another path, or delete it to start again."
            )

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self.path, timeout=60)) as database, database:
                database.execute("PRAGMA trusted_schema = OFF")
                database.execute("BEGIN IMMEDIATE")
                yield database
        except (sqlite3.Error, json.JSONDecodeError) as error:
            raise InputError(f"Cannot use {self.path} as a checkpoint: {error}.") from error

    def resume(self, design: str, job: Job, replications: int) -> Resumed:
        """Stored replications of one method and one kind of interval; never a mixture."""
        groups, method = self._load(design), _method(job)
        first = groups.pop(FIRST_RELEASE, [])
        if first and method[0] == 1:
            wald = job._replace(experiment=replace(job.experiment, varied=None))
            note = (
                f"The checkpoint {self.path} holds Wald intervals, so those are shown. For "
                "calibrated ones, give another path."
            )
            return Resumed(wald, first + groups[1, "wald"], (note,) * (method[1] != "wald"))
        earlier = [first, *(groups[key] for key in sorted(groups) if key[0] < method[0])]
        if _covers(groups[method], replications) or not any(earlier):
            return Resumed(job, groups[method])
        for chunks in reversed(earlier):
            if _covers(chunks, replications):
                note = (
                    f"These replications, from the checkpoint {self.path}, are of an earlier "
                    "release's method and intervals. For today's, give another path."
                )
                return Resumed(job, chunks, (note,))
        note = (
            f"The method has changed since the checkpoint {self.path} was begun, so its older "
            "replications are kept there, but not used."
        )
        return Resumed(job, groups[method], (note,))

    def _load(self, design: str) -> dict[tuple[int, str], list[Chunk]]:
        groups: dict[tuple[int, str], list[Chunk]] = defaultdict(list)
        with self._transaction() as database:
            for (text,) in database.execute("SELECT json FROM chunks WHERE design = ?", [design]):
                fields = json.loads(text)
                method = tuple(fields.pop("method", FIRST_RELEASE))
                arrays: Any = {name: np.array(values) for name, values in fields.items()}
                groups[method].append((arrays.pop("replication"), Outcome(**arrays)))
        return groups

    def save(self, design: str, job: Job, chunk: Chunk) -> None:
        fields = {"replication": chunk[0], **chunk[1]._asdict()}
        lists = {name: values.tolist() for name, values in fields.items() if values is not None}
        text = json.dumps(lists | {"method": _method(job)})
        with self._transaction() as database:
            database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            database.execute("INSERT INTO chunks VALUES (?, ?)", [design, text])
