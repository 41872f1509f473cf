"""Finished replications in a SQLite file, so that an interrupted simulation resumes."""

import hashlib
import json
import os
import sqlite3
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..design import Design
from ..engine.problem import Problem
from ..errors import InputError
from ..sampling.rules import Regression
from ..tables.frames import is_text
from .fingerprints import Fingerprints, changed_code, fingerprints
from .jobs import Job
from .replication import Outcome

APPLICATION_ID = 0x4D575043  # "MWPC"
FORMAT_VERSION = 1
Chunk = tuple[np.ndarray, Outcome]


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
    regressors = {}
    for name, (each, _) in jobs.items():
        numbers.append(each.sampler.target.jacobian(theta))
        if hasattr(designs[name].rule, "estimator"):
            regressors[name] = repr(designs[name].rule.estimator).split(" at 0x")[0]
        elif isinstance(rule := each.sampler.rule, Regression):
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

    def load(self, design: str) -> list[Chunk]:
        with self._transaction() as database:
            rows = database.execute("SELECT json FROM chunks WHERE design = ?", [design])
            chunks = [{k: np.array(v) for k, v in json.loads(text).items()} for (text,) in rows]
        return [(chunk.pop("replication"), Outcome(**chunk)) for chunk in chunks]  # type: ignore[arg-type]

    def save(self, design: str, chunk: Chunk) -> None:
        fields = {"replication": chunk[0], **chunk[1]._asdict()}
        text = json.dumps({name: values.tolist() for name, values in fields.items()})
        with self._transaction() as database:
            database.execute("INSERT INTO chunks VALUES (?, ?)", [design, text])
