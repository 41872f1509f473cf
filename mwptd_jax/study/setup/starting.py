"""Check a new study, and start its ledger or resume the one at its path."""

import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial

import pandas as pd

from ...arguments import FilePath
from ...design import CODE, Design
from ...errors import InputError, unknown_name
from ...messages import option
from ...models import BaseModel, Model
from ...models.stored import check_spec
from ...preparation.options import Options
from ...recognition.studies import design_probes
from ...storage import Gold, Ledger
from ...tables.frames import is_text
from ...tables.views import as_names
from ..gold_columns import Levels, as_needed, as_numbers, describe_gold
from ..intake import Labels, split_storable
from ..probes import loss_probe
from ..rehearsal import Rehearsed, rehearse
from ..settings import STORED_OPTIONS, Settings
from ..wording import keep_words
from .known import KNOWN_AS, add_known, check_same_known
from .opening import text_columns
from .replacing import is_unused, replace_unused
from .resuming import is_same_study, study_at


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
        model, frame, earlier.gold if earlier else gold, design, options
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
        survey=None if survey is None else asdict(survey),
        population="finite" if roles.finite else None,
        options=_stored_options(options, problem.names),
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


def _stored_options(options: Options, names: list[str]) -> dict[str, object] | None:
    """Those that are not the defaults, in plain JSON values."""
    tuning, omega = options.tuning_for(names)
    plain = {name: getattr(options, name) for name in STORED_OPTIONS}
    plain["tuning"] = tuning if omega is None else omega.tolist()
    plain["learner"] = None if options.learner is None else CODE
    return {name: v for name, v in plain.items() if v != getattr(Options, name)} or None


def _has_rows_of(verbatim: object, frame: pd.DataFrame) -> bool:
    if not isinstance(verbatim, pd.DataFrame) or len(verbatim) != len(frame):
        return False
    return verbatim.index.equals(frame.index) or verbatim.index.equals(pd.RangeIndex(len(frame)))


def _as_worded(model: BaseModel, gold: Gold) -> Gold:
    """Where nothing else shows the labels, the words that the formula names do."""
    if gold.levels or gold.seen:
        return gold
    words = model.words_for(gold.name)
    return Gold(gold.name, "text", seen=words) if words else gold


def _with_words_seen(gold: Gold) -> Gold:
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
