"""Finished replications in a SQLite file, so that an interrupted simulation resumes."""

import copy
import json
import os
import sqlite3
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arguments import FilePath
from ..errors import InputError
from .identity import OPTIONAL, SCENARIO, Identity, changed_code, same_checkpoint_probes
from .jobs import Job
from .outcomes import Chunk, Outcome

# --------------------------------------------------------------------------------------------------
# The intervals of replications that a checkpoint of format 2 holds.
#
# It keeps 14 numbers for each estimate, from which that release found the ends at any level.


def format2_ends(estimate: np.ndarray, packed: np.ndarray, tail: float) -> np.ndarray:
    """The intervals' ends, as (..., 2, d), from the (..., 14, d) numbers that format 2 stored."""
    numbers = np.moveaxis(packed, -2, 0)
    variance, size, unseen, limits, labels = np.split(numbers[:10], 5)
    rest, freedom, curvature_slope, fineness = numbers[10:]
    with np.errstate(all="ignore"):  # a failed fit may hold any numbers
        squared, error = special.ndtri(tail) ** 2, np.sqrt(variance.sum(axis=0) + rest)
        of_seen, of_unseen = squared * np.maximum(1 / (1 + squared / labels), 0.5)

        def tilt_at(share: np.ndarray) -> np.ndarray:
            return share / (size * share + error * (1 - share))

        low = np.zeros(variance.shape)
        for width in 0.5 ** np.arange(1, 51):
            tilt = tilt_at(low + width)
            implied = variance / (1 - tilt * size) + variance[::-1] / (1 + tilt * size[::-1])
            low = np.where(tilt**2 * (implied + rest) > of_seen, low, low + width)
        linear = np.maximum(of_seen / tilt_at(low + width), of_unseen * unseen)
        rate = np.stack([-curvature_slope, curvature_slope]) * linear
        curved = linear * np.where(rate > 1e-9, np.log1p(rate) / rate, 1 - rate / 2)
        student = -special.stdtrit(freedom, tail) * fineness * error
        below, above = np.maximum(np.nan_to_num(curved), student)
        centre = np.clip(estimate, *limits)
        return np.moveaxis(np.clip([centre - below, centre + above], *limits), 0, -2)


# --------------------------------------------------------------------------------------------------
# The file, and which of its replications a simulation may use.

APPLICATION_ID = 0x4D575043  # "MWPC"
FORMAT_VERSION = 3
# Raise this when automatic designs, the learned control variate or calibrated intervals give other
# numbers. The paper's method with an explicit rule and its own intervals stays at revision 1.
REVISION = 5
OF_A_SCENARIO = {SCENARIO, "n", "code", "fingerprints"}  # the parts of a document that may differ


class Method(NamedTuple):
    """What made some replications. Those of two methods are never mixed."""

    revision: int
    interval: str
    alpha: float | None = None  # of stored ends; other intervals follow at any level


FIRST_RELEASE = Method(0, "wald")  # stands for the method of chunks that name none
PAPER = Method(1, "wald")


class Resumed(NamedTuple):
    """The stored replications to use, and the job that gives more of the same."""

    job: Job
    chunks: Sequence[Chunk] = ()
    notes: tuple[str, ...] = ()


def _covers(chunks: Sequence[Chunk], replications: int) -> bool:
    stored = {number for numbers, _ in chunks for number in numbers.tolist()}
    return stored.issuperset(range(replications))


def _lacks_worded_proxy(document: str, given: Identity) -> bool:
    """Whether an old checkpoint left out a proxy in words that now stands in for numeric labels.

    Formats 1 and 2 let such words predict the labels, but not stand in for them.
    """
    stored = json.loads(document)
    is_old = "regressor or learner" not in stored
    return is_old and given.has_worded_proxy and not stored["proxies"][0]


def _differences(document: str, given: Identity) -> list[str]:
    """What sets a simulation apart from the one that a stored JSON document describes."""
    stored, settings = json.loads(document), json.loads(json.dumps(given.settings))
    probes, fingerprints = stored.pop("code"), stored.pop("fingerprints", None)
    if _lacks_worded_proxy(document, given):
        stored["proxies"][0] = settings["proxies"][0]
    names = stored | dict.fromkeys(OPTIONAL)
    changed = [name for name in names if stored.get(name) != settings.get(name)]
    if "regressor" in changed and "regressor or learner" in changed:
        changed.remove("regressor")
    if not changed and fingerprints is not None:  # format 1 has none
        # At the stored parameters, since a solver's last digits may differ.
        theta = np.array(fingerprints["theta"])
        theta = theta if theta.shape == given.theta.shape else given.theta
        changed = changed_code(fingerprints["values"], given.code.fingerprints(theta))
    if not changed and not same_checkpoint_probes(probes, given.code.probes(given.theta)):
        changed = ["loss, rule, target or population function"]
    return changed


def _document(given: Identity) -> str:
    """The JSON by which a checkpoint knows its simulation: settings, probes and fingerprints."""
    fingerprints = {"theta": given.theta.tolist(), "values": given.code.fingerprints(given.theta)}
    code = {"code": given.code.probes(given.theta), "fingerprints": fingerprints}
    return json.dumps(given.settings | code)


class Checkpoint:
    """One scenario's part of a file of finished replications.

    The file is made if need be, and refused if it is another simulation's. It has a document for
    each scenario, so that a later call may add more.
    """

    def __init__(self, path: FilePath, given: Identity, alpha: float) -> None:
        self.path, self.alpha, document = os.fspath(path), alpha, _document(given)
        self._scenario: object = None
        with self._transaction() as database:
            if database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0] == 0:
                database.execute(f"PRAGMA application_id = {APPLICATION_ID}")
                database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
                database.execute("CREATE TABLE inputs (json TEXT NOT NULL)")
                database.execute("CREATE TABLE chunks (design TEXT NOT NULL, json TEXT NOT NULL)")
                database.execute("INSERT INTO inputs VALUES (?)", [document])
            if database.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
                raise InputError(f"{self.path} is not a simulation checkpoint.")
            if database.execute("PRAGMA user_version").fetchone()[0] > FORMAT_VERSION:
                raise InputError(f"{self.path} is from a newer release. Upgrade mwptd-jax.")
            stored = self._own_document(database, document)
        if stored != document and (changed := _differences(stored, given)):
            raise InputError(
                f"The checkpoint {self.path} is from a simulation with another "
                f"{', '.join(changed)}. Give another path, or delete it to start again."
            )
        self._reads_proxies_anew = _lacks_worded_proxy(stored, given)

    def _own_document(self, database: sqlite3.Connection, document: str) -> str:
        """The stored document to compare with. A sweep's new scenario adds its own."""
        given = json.loads(document)
        texts = [text for (text,) in database.execute("SELECT json FROM inputs ORDER BY rowid")]
        stored = [json.loads(text) for text in texts]  # damage is reported as the transaction ends
        for text, each in zip(texts, stored, strict=True):
            if each.get(SCENARIO) == given.get(SCENARIO):
                self._scenario = each.get(SCENARIO)
                return text
        shared = (given.keys() | stored[0].keys()) - OF_A_SCENARIO
        is_sweep = SCENARIO in given and SCENARIO in stored[0]
        if not is_sweep or any(given.get(name) != stored[0].get(name) for name in shared):
            return texts[0]
        database.execute("INSERT INTO inputs VALUES (?)", [document])
        self._scenario = given[SCENARIO]
        return document

    def _cell(self, design: str) -> str:
        """The name under which a design's chunks are stored."""
        return design if self._scenario is None else json.dumps([design, self._scenario])

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self.path, timeout=60)) as database, database:
                database.execute("PRAGMA trusted_schema = OFF")
                database.execute("BEGIN IMMEDIATE")
                yield database
        except (sqlite3.Error, json.JSONDecodeError) as error:
            raise InputError(f"Cannot use {self.path} as a checkpoint: {error}.") from error

    def at(self, alpha: float) -> "Checkpoint":
        """The same part of the file, for intervals at another level."""
        other = copy.copy(self)
        other.alpha = alpha
        return other

    def _is_unchanged(self, job: Job) -> bool:
        """Whether every release gives this job the same draws, estimates and standard errors."""
        score, control = job.experiment.scheme.score, job.experiment.analysis.control
        return not (score.may_improve or control.is_learned or self._reads_proxies_anew)

    def _method(self, job: Job) -> Method:
        if job.experiment.is_calibrated:
            return Method(REVISION, "calibrated", self.alpha)
        return PAPER if self._is_unchanged(job) else Method(REVISION, "wald")

    def resume(self, design: str, job: Job, replications: int) -> Resumed:
        """Stored replications of one method and one kind of interval; never a mixture."""
        groups, method = self._load(design), self._method(job)
        first = groups.pop(FIRST_RELEASE, [])
        if first and self._is_unchanged(job):
            wald = job._replace(experiment=replace(job.experiment, is_calibrated=False))
            note = (
                f"The checkpoint {self.path} holds Wald intervals, so those are shown. For "
                "calibrated ones, give another path."
            )
            return Resumed(wald, first + groups[PAPER], () if method == PAPER else (note,))
        alike = [
            key
            for key in groups
            if key.interval == method.interval
            and key.alpha in (None, method.alpha)
            and key.revision < method.revision
        ]
        alike.sort(key=lambda key: key.revision)
        earlier = [first, *(groups[key] for key in alike)]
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

    def _load(self, design: str) -> dict[Method, list[Chunk]]:
        """A design's stored chunks, by the method that made them."""
        groups: dict[Method, list[Chunk]] = defaultdict(list)
        with self._transaction() as database:
            query = "SELECT json FROM chunks WHERE design = ?"
            for (text,) in database.execute(query, [self._cell(design)]):
                fields = json.loads(text)
                method = Method(*fields.pop("method", FIRST_RELEASE))
                numbers = np.array(fields.pop("replication"))
                if "shape" in fields:
                    estimate, shape = np.array(fields["estimate"]), np.array(fields["shape"])
                    ends = format2_ends(estimate, shape, self.alpha / 2)
                    fields["ends"] = ends[:, :, None]
                outcome = Outcome._make(
                    np.array(fields[name]) if name in fields else None for name in Outcome._fields
                )
                groups[method].append((numbers, outcome))
        return groups

    def save(self, design: str, job: Job, chunk: Chunk) -> None:
        numbers, outcome = chunk
        fields = {"replication": numbers, **outcome._asdict()}
        lists = {name: values.tolist() for name, values in fields.items() if values is not None}
        text = json.dumps(lists | {"method": self._method(job)})
        with self._transaction() as database:
            database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            database.execute("INSERT INTO chunks VALUES (?, ?)", [self._cell(design), text])
