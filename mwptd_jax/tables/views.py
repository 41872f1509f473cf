"""The gold rows and the cheap rows of a table, checked."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..errors import InputError, listed, unknown_name
from ..survey import Survey, checked_survey, is_finite
from .needs import Need
from .proxies import (
    Match,
    NoLabelCode,
    as_it_stands,
    codes_in,
    holds_fractions,
    in_days,
    is_duration,
    mended,
    predictors,
    taken_for_one,
    vocabulary_of,
)
from .reader import Column, Table, is_text, missing, not_finite


class IdleProxyError(InputError):
    """A model takes a proxy's values, but its fit to them could correct nothing.

    The message says what the proxy would do, as in "would leave a metric undefined".
    """


def as_names(value: object, what: str) -> tuple[str, ...]:
    """One name or several, as a tuple without repeats."""
    names = () if value is None else (value,) if isinstance(value, str) else value
    if not isinstance(names, Sequence | pd.Index) or not all(isinstance(n, str) for n in names):
        raise InputError(f"{what} must be a column name or a list of them, not {value!r}.")
    return tuple(dict.fromkeys(names))


@dataclass(frozen=True)
class Roles:
    """Which columns are expensive, what stands in for them, and what the rows stand for."""

    proxies: dict[str, str]  # the first proxy of each gold column
    expensive: tuple[str, ...]
    further: tuple[str, ...]  # other proxies of the same columns
    survey: Survey | None = None
    finite: bool = False  # the rows are the whole population

    @classmethod
    def of(
        cls,
        proxies: object = None,
        expensive: object = None,
        survey: object = None,
        population: object = None,
    ) -> "Roles":
        if proxies is not None and not isinstance(proxies, Mapping):
            raise InputError('proxies must map gold columns to proxies, as in {"z": "z_pred"}.')
        every = {gold: as_names(p, f"The proxy of {gold!r}") for gold, p in (proxies or {}).items()}
        for gold, names in every.items():
            if not names or set(names) & set(every):
                raise InputError(f"The proxy of {gold!r} must be a cheap column, not {names}.")
        bare = [name for name in as_names(expensive, "expensive") if name not in every]
        if every and bare:
            raise InputError(
                f"{listed(bare)} is expensive but has no proxy. Give every expensive column a "
                "proxy (a rough one will do), or none."
            )
        further = tuple(name for names in every.values() for name in names[1:])
        return cls(
            {gold: names[0] for gold, names in every.items()},
            (*every, *bare),
            further,
            checked_survey(survey),
            is_finite(population),
        )

    def check_columns(self, table: Table) -> None:
        """Refuse a table that lacks one of these columns."""
        proxies = (*self.proxies.values(), *self.further)
        for name in proxies:
            if name not in table:
                raise unknown_name("proxy column", name, table.names)
        for name in self.expensive:
            if name not in table:
                error = unknown_name(
                    "gold column", name, (n for n in table.names if n not in proxies)
                )
                raise InputError(
                    f"{error} The data must hold some labels under that name. With none yet, "
                    "begin a study, and label its first wave."
                )


@dataclass(frozen=True)
class Views:
    """The columns that a model uses, under the model's own names."""

    table: Table
    cheap: dict[str, Column]  # every row; proxies, or else placeholders, stand in for gold
    gold: dict[str, Column]  # the expensive columns; unlabelled rows hold the cheap value
    labelled: np.ndarray
    proxies: dict[str, str]  # those that stand in for the columns in `gold`: all, or none
    roles: Roles
    unlike: tuple[str, ...] = ()  # proxies with cells that are no gold value
    notes: tuple[str, ...] = ()  # what was done about those
    weights: np.ndarray | None = None  # each row's, if the labelled rows stand for a population
    declared: tuple[str, ...] = ()  # gold columns in which every value is known to be a label

    @property
    def is_sample(self) -> bool:
        """Whether a statistic of the labels is an estimate, rather than a fact of the table."""
        return self.weights is not None or not self.labelled.all()

    @property
    def guides(self) -> list[str]:
        """Every proxy of the columns in `gold`, whether or not it can stand in for one."""
        first = [self.roles.proxies[name] for name in self.gold if name in self.roles.proxies]
        return [*first, *self.roles.further]

    def codes(self, rows: np.ndarray) -> Iterator[tuple[str, NoLabelCode]]:
        """What looks like a code for "no label" in these labelled rows, with its gold column."""
        for name in (name for name in self.gold if name not in self.declared):
            proxy = self.roles.proxies.get(name)
            cells = None if proxy is None else self.table.lenient(proxy)[rows]
            yield from ((name, code) for code in codes_in(self.table[name][rows], cells))

    def cheap_column(self, name: str) -> Column:
        """A complete column that may guide the sampling."""
        return complete(self.table, self._cheap(name))

    def predictors(self, name: str) -> list[Column]:
        """Complete columns to learn from, for a cheap column that may hold gaps and words."""
        values = self.table.lenient(self._cheap(name))
        if name in self.guides and is_duration(values):
            return predictors(in_days(values))
        # As categories, a score with an "unsure" among its cells would tell almost nothing.
        is_score = is_text(values) and name not in self.cheap and holds_fractions(values)
        is_odd = is_score or name in self.unlike or not_finite(values).any()
        return predictors(values) if is_odd else [values]

    def _cheap(self, name: str) -> str:
        """The name itself, unless it is that of an expensive column, which is refused."""
        if name in self.roles.expensive or name in self.gold:
            raise InputError(f"{name!r} is expensive, so it cannot guide sampling. Use its proxy.")
        return name


def split(
    table: Table, used: Sequence[str], roles: Roles, need: Callable[[str], Need] = lambda _: Need()
) -> Views:
    """Check the used columns, and find the labelled rows. `need` gives a model's, by column."""
    return next(readings(table, used, roles, need))


def readings(
    table: Table, used: Sequence[str], roles: Roles, need: Callable[[str], Need]
) -> Iterator[Views]:
    """The ways to read the proxies, best first: as they stand, mended, or as predictors only.

    Only a model knows which values it can take, so the caller tries them in turn.
    """
    expensive = [name for name in used if name in roles.expensive]
    if not roles.expensive:
        expensive = [name for name in used if missing(table[name]).any()]
    elif not expensive:
        raise InputError(
            f"The model uses none of the expensive columns ({listed(roles.expensive)}). Write it "
            "with the gold columns' names, or leave out proxies and weights to fit every row."
        )
    labelled = _labelled_rows(table, expensive)
    own = {name: complete(table, name) for name in used if name not in expensive}
    proxies = {name: roles.proxies[name] for name in expensive if name in roles.proxies}

    def views(matches: Mapping[str, Match], proxies: dict[str, str]) -> Views:
        cheap = {name: own[name] if name in own else matches[name].proxy for name in used}
        gold = {name: _best_known(match, labelled) for name, match in matches.items()}
        return Views(table, cheap, gold, labelled, proxies, roles)

    vocabularies = {name: vocabulary_of(table[name], need(name)) for name in proxies}
    for read in (as_it_stands, mended) if proxies else ():
        found = {
            name: read(table[name], table.lenient(proxy), vocabularies[name])
            for name, proxy in proxies.items()
        }
        matches = {name: match for name, match in found.items() if match is not None}
        if len(matches) == len(proxies):
            unread = {name: match.unread for name, match in matches.items() if match.unread}
            notes = tuple(
                f"The proxy {proxies[name]!r} is {cells}, and no label of {name!r} is. Those "
                "rows are kept, with a typical value wherever the proxy stands in for the label."
                for name, cells in unread.items()
            )
            notes += tuple(
                f"The proxy {proxy!r} is read as 1 for {word!r}."
                for name, proxy in proxies.items()
                if not (is_text(table[name]) or need(name).sides)
                for word in taken_for_one(table.lenient(proxy), vocabularies[name])[:1]
            )
            unlike = tuple(proxies[name] for name in unread)
            yield replace(views(matches, proxies), unlike=unlike, notes=notes)
    first = np.full(len(table), np.argmax(labelled))
    bare = views({name: Match(table[name], table[name][first]) for name in expensive}, {})
    if proxies:
        note = only_predicts(proxies, "has values that the model cannot take")
        bare = replace(bare, unlike=tuple(proxies.values()), notes=(note,))
    yield bare


def only_predicts(proxies: Mapping[str, str], fault: str) -> str:
    """The note for proxies of which one cannot stand in for its gold column."""
    pairs = listed(f"{proxy!r} for {name!r}" for name, proxy in proxies.items())
    return (
        f"A proxy ({pairs}) {fault} in place of the labels, so it serves to predict them, and "
        "there is no proxy-only fit."
    )


def _best_known(match: Match, labelled: np.ndarray) -> Column:
    """A column with the labels where there are any, and the proxy's values elsewhere."""
    if labelled.all():
        return match.gold
    values = match.proxy.copy()
    values[labelled] = match.gold[labelled]
    return values


def complete(table: Table, name: str) -> Column:
    """A cheap column, which must have a value in every row."""
    wrong = not_finite(table[name])
    if wrong.any():
        raise InputError(
            f"The cheap column {name!r} is empty or infinite in {wrong.sum()} rows: "
            f"{table.rows(wrong)}. Fill or drop them, or declare the column expensive."
        )
    return table[name]


def _labelled_rows(table: Table, expensive: Sequence[str]) -> np.ndarray:
    """A mask of the rows that have every gold value. A row with only some is refused."""
    labelled = np.ones(len(table), bool)
    for name in expensive:
        labelled &= ~missing(table[name])
    for name in expensive:
        filled = ~missing(table[name])
        if (filled & ~labelled).any():
            empty = [n for n in expensive if (missing(table[n]) & filled).any()]
            raise InputError(
                f"Rows {table.rows(filled & ~labelled)} have {name!r} filled but "
                f"{listed(map(repr, empty))} empty. A row needs all its gold values or none, "
                "and a cheap column needs a value in every row."
            )
        wrong = labelled & not_finite(table[name])
        if wrong.any():
            raise InputError(
                f"The gold column {name!r} is infinite or partly empty in rows {table.rows(wrong)}."
            )
    return labelled
