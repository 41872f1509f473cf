"""Check a new study, and start its ledger or resume the one at its path."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from sqlite3 import Connection
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from ..arguments import FilePath
from ..design import CODE, Design
from ..errors import InputError, MwptdWarning, listed, unknown_name, warn
from ..files.round_trip import UnitId
from ..messages import option
from ..models import BaseModel, Model
from ..models.stored import check_spec
from ..preparation.earlier import stacked
from ..preparation.features import cheap_names
from ..preparation.hints import teachable
from ..preparation.options import Options
from ..preparation.problem import Problem
from ..preparation.recognition import design_probes
from ..rules import Uniform
from ..storage import Gold, Ledger, StudyFileError, Wave
from ..storage.changes import check_gold_columns
from ..storage.creation import copy_rows
from ..storage.database import Database, format_version, tables_of, write_failure
from ..storage.records import Label, same_label
from ..tables.reader import is_text
from ..tables.views import as_names
from .answers import Expectation, answers_in, named
from .gold_columns import Levels, as_needed, as_numbers, describe_gold, keep_words
from .intake import Labels, split_storable
from .opening import is_same_study, study_at, text_columns
from .plausibility import refuse_codes
from .recorder import Batch, Recorder
from .rehearsal import Rehearsed, loss_probe, rehearse
from .review import without_label
from .schedule import KNOWN, size_notes, spending
from .settings import LEARN_FROM, STORED_OPTIONS, Settings
from .state import StudyState
from .weighting import known_rows, unit_of_row

# --------------------------------------------------------------------------------------------------
# Put a new study in the place of one in which nothing has happened.


def is_unused(path: FilePath | None) -> bool:
    """Whether the file is a study that has drawn no row, and has never had a label."""
    if path is None or not os.path.exists(path):
        return False
    try:
        Ledger.open(path).check()  # damage could hide a label
        with Database(Path(path)).transaction() as connection:
            return _is_unused(connection)
    except StudyFileError:
        return False


def _is_unused(connection: Connection) -> bool:
    uses = ("waves", "draws", "outcomes", "history WHERE action != 'amendment'")
    return not any(connection.execute(f"SELECT 1 FROM {rows}").fetchone() for rows in uses)


def replace_unused(path: FilePath, new: Ledger) -> Ledger:
    """Put the `new` study in the place of the unused one at `path`.

    One transaction looks again and replaces, so a draw by another process is never lost.
    """
    target = Path(path)
    try:
        with TemporaryDirectory(prefix=".mwptd", dir=target.absolute().parent) as folder:
            new.save(scratch := Path(folder, "new"))
            with (
                Database(scratch).transaction() as source,
                Database(target).transaction(write=True) as old,
            ):
                if not _is_unused(old):
                    raise InputError(f"{path} has drawn rows by now, and was not overwritten.")
                old.execute("PRAGMA secure_delete = ON")  # the new data may leave a column out
                for table in tables_of(format_version(old)):
                    old.execute(f"DELETE FROM {table}")
                copy_rows(source, old)
    except OSError as error:
        raise write_failure(path, error) from error
    return Ledger.open(path)


# --------------------------------------------------------------------------------------------------
# Labels from before a study.

KNOWN_AS = ("chosen", "uniform")


def add_known(
    ledger: Ledger, labels: Labels, known_as: str, unstored: dict[str, pd.Series]
) -> None:
    """Put earlier labels, with the checks of `record`, into a new study that nobody sees yet."""
    study = StudyState(ledger, unstored)
    recorder = Recorder(study)
    try:
        batch = recorder.batch(labels)
        rows = _labelled_rows(recorder, batch)
        units = _whole_units(study, rows)
        size = size_notes(units, study.cost_of(rows))
        ledger.amend(KNOWN, {"as": known_as, **size, "rows": len(rows)})
        study.check_room(study.schedule(ledger.status()))
        if known_as == "uniform":
            pilot = Wave(
                number=1,
                probabilities=np.full(ledger.n_rows, units / study.settings.units),
                drawn=rows,
                planned=spending(size),
                expected=units,
                notes={**size, "rule": repr(Uniform()), "warning": None},
            )
            ledger.add_wave(pilot, revision=ledger.status().revision)
        else:
            ledger.add_chosen(rows)
        recorder.check_ids(batch, "give only the ids and the gold columns")
        with warnings.catch_warnings():  # such rows are not pending, but left out
            warnings.filterwarnings("ignore", ".* in place of a label", MwptdWarning)
            recorder.store(batch, ledger.record, replaces=False)
        if unsettled := ledger.pending():
            raise InputError(f"Units {listed(map(repr, unsettled))} have no one label.")
    except InputError as error:
        raise InputError(f"The known labels cannot be used. {error}") from error


def _labelled_rows(recorder: Recorder, batch: Batch) -> np.ndarray:
    """The table's positions of a batch's labelled rows. A blank or a mark like n/a is none."""
    units: dict[int, UnitId] = {}
    study, marks = recorder.state, []
    check_gold_columns(batch.frame, study.settings.expensive)
    for gold in study.ledger.gold:
        need = study.settings.need_of(gold.name)
        answers = answers_in(batch.frame, gold, need, batch.sheet)
        units |= {answer.row: answer.unit for answer in answers}
        expected = Expectation(gold, recorder.proxies[gold.name], [], need)
        marks += without_label(expected, answers, batch.sheet.missing if batch.sheet else None)
        # Before the rows are counted, as a code would leave none to draw.
        kept = set(answers).difference(marks)
        numbers = {a: a.number for a in answers if a in kept and isinstance(a.number, float)}
        texts = {a: a.text for a in answers if a in kept and isinstance(a.cell, str)}
        refuse_codes(expected, numbers if len(numbers) == len(kept) else texts)
    for mark in marks:
        units.pop(mark.row, None)
    if not units:
        raise InputError("No row has a label.")
    ids = study.table.index
    places = {unit: row for row, unit in enumerate(ids.tolist())}
    if strangers := [repr(unit) for unit in units.values() if unit not in places]:
        raise InputError(
            f"These ids are not in the data: {listed(strangers, 10)}. Its ids look like "
            f"{ids[:1].item()!r}."
        )
    if marks:
        warn(f"The known labels have {named(marks)}. Those rows count as never labelled.")
    return np.unique([places[unit] for unit in units.values()])


def _whole_units(study: StudyState, rows: np.ndarray) -> int:
    """The number of units that these rows make up. A cluster with a row left out is refused."""
    snapshot = study.snapshot()
    units = unit_of_row(snapshot, study.settings)
    left_out = np.setdiff1d(np.flatnonzero(np.isin(units, units[rows])), rows)
    if len(left_out):
        raise InputError(
            "A cluster is labelled whole, but these rows lack the label that others of their "
            f"cluster have: {listed(map(repr, snapshot.table.index[left_out].tolist()), 10)}. "
            "Label them too, or leave their clusters out."
        )
    return len(np.unique(units[rows]))


def check_same_known(stored: Ledger, new: Ledger | None) -> None:
    """Refuse to resume `stored` unless it began with the known labels of `new`, if there is one.

    A label may be given as it was then, or as it has been corrected since.
    """
    if stored.amended(KNOWN) == (new.amended(KNOWN) if new else None):
        then, now = _versions(stored), _versions(new) if new else {}
        if then.keys() == now.keys() and all(
            any(same_label(label, now[unit][0]) for label in then[unit]) for unit in now
        ):
            return
    raise InputError(
        f"{stored.path} holds a study that began with other known labels, and was not "
        "overwritten. Resume it with those and correct any that are wrong, or choose another name."
    )


def _versions(ledger: Ledger) -> dict[UnitId, list[Label]]:
    """Every label that each known unit has had."""
    if ledger.amended(KNOWN) is None:
        return {}
    snapshot = ledger.snapshot()
    units = snapshot.table.index[known_rows(snapshot)].tolist()
    labels: dict[UnitId, list[Label]] = {unit: [] for unit in units}
    for event in ledger.history():
        if event.unit in labels and event.new:
            labels[event.unit].append(event.new)
    return labels


# --------------------------------------------------------------------------------------------------
# From the arguments of `Study` to its settings and its ledger.


def start_ledger(
    model: BaseModel,
    frame: pd.DataFrame,
    design: Design,
    options: Options,
    *,
    levels: Levels | None,
    verbatim: pd.DataFrame | None,
    path: FilePath | None,
    known: Labels | None,
    known_as: str,
    overwrite: bool,
) -> tuple[Ledger, dict[str, pd.Series]]:
    """Check everything, then store it. Also returns the columns that a file cannot hold."""
    if not isinstance(design, Design):
        raise InputError(f"design must be a mw.Design, such as mw.Design(1000), not {design!r}.")
    options.refuse_strata()
    roles, survey, cluster = options.roles, options.survey, options.cluster
    if not isinstance(cluster, str | None):
        raise InputError("A study's cluster must be the name of a column.")
    if known_as not in KNOWN_AS:
        raise unknown_name("known_as", known_as, KNOWN_AS)
    if known is None and known_as == "uniform":
        raise InputError("Earlier labels were said to be a uniform sample, but none were given.")
    if verbatim is not None and not _has_rows_of(verbatim, frame):
        raise InputError("verbatim must be a pandas DataFrame with the same rows as the data.")
    if cluster in roles.expensive or frame.index.name in roles.expensive:
        raise InputError("The id and the cluster must be cheap columns, known for every row.")
    gold = describe_gold(frame, roles, levels)
    gold = [as_needed(column, model.need(column.name), frame, roles) for column in gold]
    is_replaceable = is_unused(path)
    replaces = overwrite and is_replaceable
    earlier = None if replaces else study_at(path, gold)
    gold, (problem, parameters) = _rehearsed(
        model, frame, earlier.gold if earlier else gold, design, replace(options, learn_from=None)
    )
    cheap = frame.drop(columns=list(roles.expensive), errors="ignore")
    table, unstored = split_storable(cheap, problem.views.table)
    if cluster in unstored:
        raise InputError(f"The cluster column {cluster!r} must be all numbers or all text.")
    if mixed := unstored.keys() & (survey.columns if survey else ()):
        raise InputError(f"The survey's column {min(mixed)!r} must be all numbers or all text.")
    if earlier:  # what was presumed of the labels then, and is now, need not agree
        gold, parameters = list(earlier.gold), Settings.of(earlier).parameters
    probes = design_probes(design, model, parameters)
    if isinstance(model, Model):
        probes["loss"] = loss_probe(model, table, gold, roles)
    every = {name: list(as_names(names, name)) for name, names in (options.proxies or {}).items()}
    settings = Settings(
        model=model.spec(),
        design=design.spec(),
        proxies={name: names if len(names) > 1 else names[0] for name, names in every.items()},
        expensive=list(roles.expensive),
        cluster=cluster,
        seed=options.seed,
        units=len(problem.units),
        parameters=parameters,
        probes=probes,
        survey=None if survey is None else survey.spec(),
        population="finite" if roles.finite else None,
        options=_stored_options(options, design, problem),
    )
    create = partial(Ledger.create, gold=gold, settings=settings.document(), verbatim=verbatim)
    draft = None
    if known is not None:  # in memory first, so that no file is ever seen without them
        add_known(draft := create(None, table), known, known_as, unstored)
    is_resumed = earlier is not None and is_same_study(earlier, settings, table)
    try:
        if earlier and is_resumed:
            ledger = earlier
        elif path is not None and replaces:
            ledger = replace_unused(path, draft or create(None, table))
        elif draft is None:
            ledger = create(path, table)
        else:
            ledger = draft if path is None else draft.publish(path)
        check_same_known(ledger, draft)
    except InputError as error:
        if is_replaceable and not overwrite:
            advice = f"replace it with {option('overwrite', True)}"
            raise InputError(f"{error} Or, as it has drawn nothing, {advice}.") from error
        if overwrite and not is_replaceable and path is not None and os.path.exists(path):
            raise InputError(f"{error} Only a study with no draw or label is replaced.") from error
        raise
    for column in () if is_resumed else ledger.current_gold():
        if levels and column.name in levels:
            proxy = table.get(roles.proxies.get(column.name))
            keep_words(ledger, column, proxy, levels[column.name])
    return ledger, unstored


def _stored_options(options: Options, design: Design, problem: Problem) -> dict[str, object] | None:
    """The fit's options that are not the defaults, in plain JSON values; None if all are."""
    tuning, omega = options.tuning_for(problem.names)
    plain = {name: getattr(options, name) for name in STORED_OPTIONS}
    plain["tuning"] = tuning if omega is None else omega.tolist()
    plain["learner"] = None if options.learner is None else CODE
    if (earlier := options.learn_from) is not None:
        views = problem.views
        names = cheap_names(views, (*design.auxiliary, *options.auxiliary))
        # Any fault is raised now, and not in a wave.
        earlier.rows(views, cheap_names(views, design.auxiliary) if design.rule is None else names)
        teachable(views, rows := earlier.rows(views, names))
        stacked(views.table, {name: rows[name] for name in names if name in rows})
        plain[LEARN_FROM] = earlier.document(views, names)
    return {name: v for name, v in plain.items() if v != getattr(Options, name)} or None


def _has_rows_of(verbatim: object, frame: pd.DataFrame) -> bool:
    if not isinstance(verbatim, pd.DataFrame) or len(verbatim) != len(frame):
        return False
    return verbatim.index.equals(frame.index) or verbatim.index.equals(pd.RangeIndex(len(frame)))


def _as_worded(model: BaseModel, gold: Gold) -> Gold:
    """The column as text with the words in the formula, if nothing else shows its labels."""
    if gold.levels or gold.seen:
        return gold
    words = model.words_for(gold.name)
    return Gold(gold.name, "text", seen=words) if words else gold


def _with_words_seen(gold: Gold) -> Gold:
    """The column with the words seen in the data as its levels, made up to two if need be."""
    if gold.kind != "text" or not gold.seen:
        return gold
    return replace(gold, levels=gold.seen if len(gold.seen) > 1 else (*gold.seen, "(another)"))


def _rehearsed(
    model: BaseModel,
    frame: pd.DataFrame,
    gold: Sequence[Gold],
    design: Design,
    options: Options,
) -> tuple[list[Gold], Rehearsed]:
    """The gold columns in a kind that the model and the design can take, their own if possible."""

    def attempt(columns: Sequence[Gold]) -> Rehearsed:
        check_spec(model.spec(), text_columns(frame, columns))
        # Words that the data show are better stand-ins than any proxy.
        trial = [_with_words_seen(column) for column in columns]
        return rehearse(model, frame, trial, design, options)

    kinds = [gold, map(as_numbers, gold), (_as_worded(model, column) for column in gold)]
    errors = []
    for gold in dict.fromkeys(map(tuple, kinds)):
        try:
            rehearsed = attempt(gold)
            break
        except InputError as error:
            errors.append(error)
    else:
        raise errors[0]
    views = rehearsed.problem.views
    took_numbers = {name for name, values in views.gold.items() if not is_text(values)}
    presumed = {column.name for column in gold if column.kind == "text" and column.levels is None}
    return [as_numbers(c) if c.name in took_numbers & presumed else c for c in gold], rehearsed
