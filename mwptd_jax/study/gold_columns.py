"""What each gold column will hold, known before any label is."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import pandas as pd

from ..errors import InputError, listed, unknown_name, warn
from ..storage import Gold
from ..tables import Roles

MOST_COMPARED_LEVELS = 1000


def describe_gold(
    frame: pd.DataFrame, roles: Roles, levels: Mapping[str, Sequence[Any]] | None
) -> list[Gold]:
    """A column is like its declared levels, or else its proxy, or else its column in `frame`."""
    if not roles.expensive:
        raise InputError("Say which columns are expensive: give proxies={...} or expensive=[...].")
    if not isinstance(levels, Mapping | None):
        raise InputError('levels must map gold columns to lists, as in {"tone": ["kind", "rude"]}.')
    levels = levels or {}
    for name in levels:
        if name not in roles.expensive:
            raise unknown_name("gold column in levels:", name, roles.expensive)
    for name in (*roles.proxies.values(), *roles.further):
        if name not in frame.columns:
            raise unknown_name("proxy column", name, frame.columns)
    return [
        _with_levels(name, levels[name]) if name in levels else _like(name, frame, roles)
        for name in roles.expensive
    ]


def _with_levels(name: str, levels: Sequence[Any]) -> Gold:
    values = list(dict.fromkeys(levels)) if pd.api.types.is_list_like(levels) else []
    if len(values) > 1 and all(isinstance(value, str) for value in values):
        return Gold(name, "text", levels=tuple(map(str, values)))
    if len(values) > 1 and all(isinstance(value, Real) for value in values):
        return Gold(name, levels=tuple(map(float, values)))
    raise InputError(f"The levels of {name!r} must be two or more texts, or two or more numbers.")


def _like(name: str, frame: pd.DataFrame, roles: Roles) -> Gold:
    source = roles.proxies.get(name, name)
    if list(frame.columns).count(source) != 1:
        return Gold(name)
    gold = Gold.like(name, frame[source])
    return Gold(name) if gold.shape == (1,) else gold


def like_its_proxy(values: pd.Series, proxy: pd.Series | None) -> pd.Series:
    """Labels of a pandas Categorical are categories too, in the same order."""
    if proxy is None or not isinstance(proxy.dtype, pd.CategoricalDtype):
        return values
    known = proxy.cat.categories.tolist()
    new = sorted(set(values.dropna().tolist()) - set(known))
    return values.astype(pd.CategoricalDtype(known + new))


def warn_of_misspelt_levels(name: str, labels: Iterable[Any], proxy: pd.Series) -> None:
    """A label may have a level that the proxy lacks, but one that nearly matches is suspect."""
    known = {str(level).casefold(): str(level) for level in proxy.dropna().unique()}
    new = {text.strip() for text in labels if isinstance(text, str)} - set(known.values())
    if len(known) > MOST_COMPARED_LEVELS:
        return
    pairs = [
        f"{text!r} (like {known[match]!r})"
        for text in sorted(new)
        for match in difflib.get_close_matches(text.casefold(), known, n=1, cutoff=0.85)
    ]
    if pairs:
        warn(
            f"These labels of {name!r} were recorded as categories of their own: {listed(pairs)}. "
            "If they are misspelt, make a correction."
        )
