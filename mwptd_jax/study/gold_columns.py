"""What each gold column will hold, and the user's own words for its labels."""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from ..errors import InputError, unknown_name
from ..files.numbers import is_number
from ..messages import Code, Message
from ..storage import Gold, Ledger
from ..storage.records import Kind
from ..tables import Roles, Table
from ..tables.needs import Need, meaning
from ..tables.proxies import codes_in
from .answers import FEW_VALUES, Proxy, Value, says_no_label, truth_of

# --------------------------------------------------------------------------------------------------
# What each gold column will hold, as far as that is known before any label.

ColumnLevels: TypeAlias = Collection[Value] | Literal["any"]
Levels: TypeAlias = Mapping[str, ColumnLevels]


def describe_gold(frame: pd.DataFrame, roles: Roles, levels: Levels | None) -> list[Gold]:
    """Each gold column, from its declared levels, or else its values in `frame`, or its proxy."""
    if not roles.expensive:
        raise InputError(Message(Code.NO_EXPENSIVE_COLUMN))
    levels = checked_levels(levels, roles)
    for name in (*roles.proxies.values(), *roles.further):
        if name not in frame.columns:
            raise unknown_name("proxy column", name, frame.columns)
    columns = [_like(name, frame, roles) for name in roles.expensive]
    return [with_levels(c, levels[c.name]) if c.name in levels else c for c in columns]


def checked_levels(levels: Levels | None, roles: Roles) -> Levels:
    if not isinstance(levels, Mapping | None):
        raise InputError('levels must map gold columns to lists, as in {"tone": ["kind", "rude"]}.')
    for name in levels or {}:
        if name not in roles.expensive:
            raise unknown_name("gold column in levels:", name, roles.expensive)
    return levels or {}


def with_levels(gold: Gold, levels: ColumnLevels) -> Gold:
    """The column with these declared levels, which set its kind. "any" lifts the restriction."""
    if isinstance(levels, str) and levels == "any":
        return replace(gold, levels=None, unrestricted=True)
    values = list(dict.fromkeys(levels)) if pd.api.types.is_list_like(levels) else []
    if isinstance(levels, set | frozenset):  # whose order differs from run to run
        values = sorted(values, key=str)
    if len(values) > 1 and all(isinstance(value, str) for value in values):
        return Gold(gold.name, "text", levels=tuple(map(str, values)), ordered=True)
    if len(values) > 1 and all(isinstance(value, Real | np.bool_) for value in values):
        return Gold(gold.name, levels=tuple(map(float, values)))
    raise InputError(
        f"The levels of {gold.name!r} must be two or more texts, two or more numbers, or 'any'."
    )


def as_needed(gold: Gold, need: Need, frame: pd.DataFrame, roles: Roles) -> Gold:
    """The column as a model takes it. Numbers that are categories keep their order."""
    if need.kind == "number or class":
        shown = frame.get(roles.proxies.get(gold.name), pd.Series([]))
        has_classes = gold.kind == "text" and _are_classes(gold.levels or gold.seen or shown)
        return gold if has_classes else as_numbers(gold)
    if need.kind == "number":
        return as_numbers(gold)
    if need.kind == "two classes":
        return as_logit_outcome(gold)
    if need.like in frame and not (gold.levels or gold.seen):
        other = _like(str(need.like), frame, roles)
        gold = replace(other, name=gold.name, ordered=False) if other.seen else gold
    is_sorted = list(gold.levels or ()) == sorted(gold.levels or ())
    return replace(gold, ordered=True) if need.kind == "class" and not is_sorted else gold


def _are_classes(cells: Sequence[Value] | pd.Series) -> bool:
    """Whether most cells are words that say neither a number, nor yes or no."""
    counts = pd.Series(cells).value_counts()
    is_word = [truth_of(v) is None and isinstance(meaning(v), str) for v in counts.index]
    return bool(2 * counts[np.array(is_word, bool)].sum() > counts.sum())


def as_numbers(gold: Gold) -> Gold:
    """The column for a model that takes single numbers: levels like pass and fail are 1 and 0."""
    if gold.kind == "number":
        return replace(gold, shape=())  # the proxy may be a vector of class probabilities
    if gold.levels is None:
        return replace(gold, kind="number", seen=(), ordered=False)
    truths = [truth for truth in map(truth_of, gold.levels) if truth is not None]
    return Gold(gold.name, levels=tuple(truths)) if len(set(truths)) == len(gold.levels) else gold


def as_logit_outcome(gold: Gold) -> Gold:
    """The column with "no" first, so that a list such as yes, no does not model "no"."""
    order = gold.levels or gold.seen
    # Words such as correct, incorrect are in sorted order already, and keep it.
    if list(map(truth_of, order)) != [1, 0] or list(order) == sorted(order):
        return gold
    return replace(gold, levels=order[::-1]) if gold.levels else replace(gold, seen=order[::-1])


def _like(name: str, frame: pd.DataFrame, roles: Roles) -> Gold:
    """A gold column as its own values in `frame` show it, or else as its proxy does."""

    def only_column(label: str) -> pd.Series:
        return frame[label] if list(frame.columns).count(label) == 1 else pd.Series([], dtype=float)

    own = only_column(name)
    gold = Gold.like(name, only_column(roles.proxies.get(name, name)))
    if own.notna().any() and Gold.like(name, own).shape != gold.shape:
        gold = Gold.like(name, own)
    if gold.shape:
        return Gold(name) if gold.shape == (1,) else gold
    is_ordered = isinstance(own.dtype, pd.CategoricalDtype)
    distinct = own.dropna() if own.dtype == object else own.dropna().drop_duplicates()
    values = (own.cat.categories if is_ordered else distinct).tolist()
    words = [v for v in values if isinstance(v, str) and not says_no_label(v.strip(), "text")]
    numbers = [float(v) for v in values if isinstance(v, int | float) and math.isfinite(v)]
    shown = words if len(words) > len(numbers) else numbers
    codes = _codes(own, only_column(roles.proxies.get(name, "")), set(shown))
    seen: tuple[Value, ...] = tuple(dict.fromkeys(v for v in shown if v not in codes))
    if len(seen) < 2:  # a placeholder shows nothing
        return gold
    kind: Kind = "text" if isinstance(seen[0], str) else "number"
    if len(seen) > FEW_VALUES:
        return Gold(name, kind, unrestricted=not codes)
    return Gold(name, kind, ordered=is_ordered, seen=seen if is_ordered else tuple(sorted(seen)))


def _codes(own: pd.Series, proxy: pd.Series, shown: set[Value]) -> set[Value]:
    """Those of the values `shown` that look like codes for "no label", and vouch for nothing."""
    if isinstance(own.dtype, pd.CategoricalDtype) or len(shown) < 2:
        return set()
    cells = own[own.map(np.isscalar)] if own.dtype == object else own
    cells = cells[cells.isin(shown)]
    labels = Table({"labels": cells})["labels"]
    found = codes_in(labels, Proxy(proxy if len(proxy) else None).at(cells.index.tolist()))
    return {cells[code.rows].iloc[0] for code in found}


def as_gold_column(values: pd.Series, gold: Gold, proxy: pd.Series | None) -> pd.Series:
    """Labels as a fit takes them: categories in their declared order, or in their proxy's."""
    if gold.ordered:
        return _in_order(values, gold.levels or gold.seen, True)
    return like_its_proxy(values, proxy)


def like_its_proxy(values: pd.Series, proxy: pd.Series | None) -> pd.Series:
    """Labels that use the categories of a pandas Categorical are categories too, in that order."""
    if proxy is None or not isinstance(proxy.dtype, pd.CategoricalDtype):
        return values
    if values.dtype == object and np.ndim(next(iter(values), 0)):
        return values
    known, used = proxy.cat.categories.tolist(), set(values.dropna().tolist())
    is_alike = 2 * len(used & set(known)) > len(used)
    return _in_order(values, known, proxy.cat.ordered) if is_alike else values


def _in_order(values: pd.Series, order: Sequence[Value], ordered: bool) -> pd.Series:
    """The labels as categories in this order, with any others after them.

    Ordered levels stay even with no label: a formula can compare with them, and names them.
    """
    used = set(values.dropna().tolist())
    levels = [level for level in order if ordered or level in used] + sorted(used - set(order))
    levels = [int(v) if isinstance(v, float) and v.is_integer() else v for v in levels]
    place = {level: code for code, level in enumerate(levels)}
    codes = [place.get(value, -1) for value in values.tolist()]
    return pd.Series(pd.Categorical.from_codes(np.array(codes, int), levels, ordered), values.index)


# --------------------------------------------------------------------------------------------------
# The user's own words, such as pass and fail, for labels that are stored as 1 and 0.

Words: TypeAlias = dict[float, str]  # for 1 and for 0, or empty

_SAMPLED_ROWS = 1000


class Worded(float):
    """A level that is declared as a number, and prints as the word that was typed for it."""

    word: str

    @classmethod
    def of(cls, value: float, word: str) -> "Worded":
        level = cls(value)
        level.word = word
        return level

    def __str__(self) -> str:
        return self.word


def words_for(ledger: Ledger, gold: Gold, proxy: pd.Series | None) -> Words:
    """The levels as they were declared, or else the two words that the proxy is written in."""
    if gold.kind != "number" or gold.shape or gold.unrestricted:
        return {}
    if gold.levels is not None and set(gold.levels) != {0, 1}:
        return {}
    declared = ledger.amended(_key(gold))
    if declared is not None:
        return _as_pair(declared)
    return {} if proxy is None else _as_pair(_spellings(ledger, proxy))


def keep_words(ledger: Ledger, gold: Gold, proxy: pd.Series | None, levels: object) -> None:
    """Remember how the levels of a column of 1 and 0 were written, unless that is known."""
    if set(gold.levels or ()) == {0, 1} and isinstance(levels, Collection):
        words = _as_pair(sorted(map(str, levels)))
        if words != words_for(ledger, gold, proxy):
            ledger.amend(_key(gold), list(words.values()))


def in_words(value: object, words: Mapping[float, str]) -> object:
    """The user's word for a label of 1 or 0, if there is one, or else the label itself."""
    return words.get(value, value) if isinstance(value, float) else value


def _key(gold: Gold) -> str:
    return f"words/{gold.name}"


def _spellings(ledger: Ledger, proxy: pd.Series) -> list[str]:
    """The cells of a proxy that says yes or no, as its file wrote them, the commonest first."""
    if not Proxy(proxy).is_yes_no:
        return []
    rows = np.flatnonzero(~proxy.duplicated().to_numpy() | (np.arange(len(proxy)) < _SAMPLED_ROWS))
    spelt = ledger.spellings(rows.tolist(), only=str(proxy.name)).get(str(proxy.name), {})
    cells = map(spelt.get, rows.tolist(), proxy.iloc[rows])
    counts = Counter(cell.strip() for cell in cells if isinstance(cell, str))
    return [cell for cell, _ in counts.most_common()]


def _as_pair(spellings: list[str]) -> Words:
    """The first spelling each of yes and no, if both are words."""
    first = {truth_of(word): word for word in reversed(spellings)}
    pair = {value: first.get(value, "0") for value in (1.0, 0.0)}
    return {} if any(is_number(word, ".") for word in pair.values()) else pair
