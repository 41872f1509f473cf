"""The gold rows and the cheap rows of a table, checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listed, unknown_name
from .frames import Column, Table, is_text, missing, not_finite


def as_names(value: Any, what: str) -> tuple[str, ...]:
    """One name or several, as a tuple without repeats."""
    names = () if value is None else (value,) if isinstance(value, str) else value
    if not isinstance(names, Sequence | pd.Index) or not all(isinstance(n, str) for n in names):
        raise InputError(f"{what} must be a column name or a list of them, not {value!r}.")
    return tuple(dict.fromkeys(names))


@dataclass(frozen=True)
class Roles:
    """Which columns are expensive, and what stands in for them."""

    proxies: dict[str, str]  # the first proxy of each gold column
    expensive: tuple[str, ...]
    further: tuple[str, ...]  # other proxies of the same columns

    @classmethod
    def of(cls, proxies: Any = None, expensive: Any = None) -> "Roles":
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
        return cls({gold: names[0] for gold, names in every.items()}, (*every, *bare), further)


@dataclass(frozen=True)
class Views:
    """The columns that a model uses, under the model's own names."""

    table: Table
    cheap: dict[str, Column]  # every row; proxies, or else placeholders, stand in for gold
    gold: dict[str, Column]  # the expensive columns; unlabelled rows hold the cheap value
    labelled: np.ndarray
    proxies: dict[str, str]  # of the columns in `gold`
    roles: Roles

    def cheap_column(self, name: str) -> Column:
        """A column that may guide the sampling."""
        if name in self.roles.expensive or name in self.gold:
            raise InputError(f"{name!r} is expensive, so it cannot guide sampling. Use its proxy.")
        return complete(self.table, name)


def split(table: Table, used: Sequence[str], roles: Roles) -> Views:
    """Check the used columns, and find the labelled rows."""
    for name in (*roles.proxies.values(), *roles.further):
        if name not in table:
            raise unknown_name("proxy column", name, table.names)
    for name in roles.expensive:
        if name not in table:
            raise unknown_name("gold column", name, [*used, *table.names])
    expensive = [name for name in used if name in roles.expensive]
    if not roles.expensive:
        expensive = [name for name in used if missing(table[name]).any()]
    elif not expensive:
        raise InputError(
            f"The model uses none of the expensive columns ({listed(roles.expensive)}). Write it "
            "with the gold columns' names, or leave out proxies and weights to fit every row."
        )
    labelled = _labelled_rows(table, expensive)
    cheap, gold = {}, {}
    for name in used:
        if name not in expensive:
            cheap[name] = complete(table, name)
        elif name in roles.proxies:
            gold[name], cheap[name] = _matched(table, name, roles.proxies[name])
        else:
            gold[name] = table[name]
            cheap[name] = table[name][np.full(len(table), np.argmax(labelled))]
    if not labelled.all():
        for name, values in gold.items():
            gold[name] = cheap[name].copy()
            gold[name][labelled] = values[labelled]
    proxies = {name: roles.proxies[name] for name in expensive if name in roles.proxies}
    return Views(table, cheap, gold, labelled, proxies, roles)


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


def _matched(table: Table, name: str, proxy_name: str) -> tuple[Column, Column]:
    """A gold column and its proxy in one representation, with one coding of levels."""
    gold, proxy = table[name], complete(table, proxy_name)
    if is_text(gold) and is_text(proxy):
        levels = gold.categories.append(proxy.categories.difference(gold.categories))
        if gold.categories.is_monotonic_increasing and levels.inferred_type != "mixed-integer":
            levels = levels.sort_values()
        return gold.set_categories(levels).as_unordered(), proxy.set_categories(
            levels
        ).as_unordered()
    gold = table.numbers(gold, f"Column {name!r}, whose proxy is numeric,")
    proxy = table.numbers(proxy, f"The proxy {proxy_name!r} of a numeric column")
    if gold.shape != proxy.shape:
        raise InputError(
            f"{name!r} has shape {gold.shape}, but its proxy {proxy_name!r} has {proxy.shape}."
        )
    return gold, proxy
