"""The outcome of a model with a formula, and the objective made of it and the terms."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from formulaic.parser.types import Factor
from jax import Array

from ..catalogue import FAMILIES
from ..core import Objective
from ..core.rows import Columns
from ..errors import FitError, InputError, listed
from ..formulas.coding import Doubt
from ..formulas.expressions import Categories, is_lookup
from ..formulas.factors import Coded, Evaluated, as_days, evaluate_factor
from ..formulas.terms import EncodedFormula, traced_entries
from ..tables import Column, Views
from ..tables.needs import Need, meanings
from ..tables.proxies import is_duration, literally, numbers_among, vocabulary_of
from ..tables.reader import is_text, is_time
from .base import Encoded
from .parameters import named_layout

# --------------------------------------------------------------------------------------------------
# The outcome of a built-in model: numbers, or the indicators of its levels.


class Response(NamedTuple):
    """A formula's outcome, coded as numbers."""

    coded: Coded
    notes: list[str]
    levels: tuple[object, ...] = ()  # that the columns indicate
    doubts: tuple[Doubt, ...] = ()
    reference: object = None  # the level that they leave out


def encode_outcome(family: str, factor: Factor, views: Views) -> Response:
    """The outcome of a formula, for the model of this name."""
    is_words = is_lookup(factor) and is_text(views.cheap[factor.expr])
    kind = FAMILIES[family].outcome.kind
    takes_levels = kind in ("class", "two classes")
    if is_words and not takes_levels:
        response = _spelt_numbers(family, factor.expr, views)
    elif is_words and kind == "two classes" and (beside := _beside_probabilities(factor, views)):
        response = beside
    else:
        evaluated = evaluate_factor(factor, views, categorical=kind == "class")
        if evaluated.levels is not None and takes_levels:
            return _indicators(family, evaluated)
        response = Response(evaluated.code(False), evaluated.notes, (), tuple(evaluated.doubts))
        if evaluated.levels is not None or len(response.coded.names) != 1:
            raise InputError(f"The outcome {factor.expr} must be one numeric column.")
    _check_range(family, factor.expr, response.coded, views)
    return response


def _spelt_numbers(family: str, name: str, views: Views) -> Response:
    """An outcome whose text says numbers, as "3", "yes" and "pass" do."""
    table, is_gold = views.table, name in views.gold
    if is_time(table[name]):
        days = f", as in the formula {as_days(name)} ~ 1" if is_duration(table[name]) else ""
        raise InputError(f"The outcome {name!r} holds dates or durations. Make it numeric{days}.")
    best, rows = (views.gold[name], views.labelled) if is_gold else (views.cheap[name], True)
    # Where things pass or fail, the event of a Cox model may well be the failure.
    is_event = FAMILIES[family].outcome_is_event
    vocabulary = literally if is_event else vocabulary_of(table[name], Need())
    known, cheap = (numbers_among(each, vocabulary) for each in (best, views.cheap[name]))
    if (wrong := np.isnan(known) & rows).any():
        raise InputError(
            f"The outcome {name!r} must be numeric here, but holds text: {best[wrong][0]!r} in row "
            f"{table.index[wrong][0]}. {_remedy_for_words(family, name, best[wrong], known[rows])}"
        )
    if is_gold and not views.proxies:
        cheap = np.full(len(table), known[rows][0])
    if np.isnan(cheap).any():
        raise InputError(f"The proxy of {name!r} holds text that is no number.")
    ones = [level for level in best[(known == 1) & rows].unique() if str(level)[:1].isalpha()]
    notes = [f"The outcome is 1 for {listed(map(repr, ones))}."] if ones else []
    return Response(Coded([name], cheap, np.where(rows, known, cheap) if is_gold else None), notes)


def _remedy_for_words(family: str, name: str, words: Column, numbers: np.ndarray) -> str:
    """Advice on an outcome that holds `words`. `numbers` are all known values, NaN for a word."""
    if 2 * len(words) < len(numbers):
        return "Correct such cells. A gold column is left empty where it has no label."
    column, levels = name if name.isidentifier() else f"`{name}`", list(dict.fromkeys(words))[:3]
    if FAMILIES[family].outcome_is_event:
        choices = " or ".join(f'"{name} == {level!r}"' for level in levels)
        return f"Code it as 1 for an event and 0 for censoring, or give the event as {choices}."
    return (
        "Code it as numbers, or for the share of a level write a formula whose outcome is "
        f"I({column} == {levels[0]!r})."
    )


def _indicators(family: str, evaluated: Evaluated) -> Response:
    """A categorical outcome as the indicators of all its levels but the reference."""
    assert evaluated.levels is not None
    text, levels = evaluated.text, evaluated.levels.levels.tolist()
    if len(levels) == 1:
        raise FitError(
            f"The outcome {text} is {levels[0]!r} in every labelled row, and {family} needs two "
            "levels. Label more rows."
        )
    if len(levels) > 2 and FAMILIES[family].outcome.kind == "two classes":
        raise InputError(
            f"The outcome has {len(levels)} levels ({listed(map(repr, levels))}): {family} needs "
            f"two. Use mnlogit, or compare one level with the rest: I({text} == {levels[-1]!r})."
        )
    coded, matrix = evaluated.code(True), evaluated.levels.coding(True)[1]
    chosen = matrix.argmax(axis=0)
    others = np.setdiff1d(np.arange(len(levels)), chosen)
    is_indicators = np.array_equal(matrix, np.eye(len(levels))[:, chosen])
    if not is_indicators or len(others) != 1 or len(chosen) != len(levels) - 1:
        raise InputError(
            f"The levels of an outcome are compared with one of them, which the coding of {text} "
            f"does not do. Choose that level as in C(y, contr.treatment({levels[0]!r}))."
        )
    indicated = tuple(levels[place] for place in chosen)
    note = f"The outcome is 1 for {indicated[0]!r}."
    if FAMILIES[family].has_level_predictors:
        note = f"Coefficients compare each level with {levels[others[0]]!r}."
    doubts = [*evaluated.doubts, *_if_flipped(evaluated, levels[others[0]], indicated)]
    return Response(coded, [note, *evaluated.notes], indicated, tuple(doubts), levels[others[0]])


def _if_flipped(
    evaluated: Evaluated, reference: object, indicated: tuple[object, ...]
) -> list[Doubt]:
    """A warning if the order of the levels, and no chosen reference, makes this a model of "no"."""
    form = evaluated.form
    is_chosen = isinstance(form, Categories) and form.contrasts is not None
    if is_chosen or meanings((reference, *indicated)) != [1, 0]:
        return []
    text = evaluated.text
    name = text[2:-1].partition(", levels=")[0] if text.startswith("C(") else text
    message = (
        f"The outcome is 1 for {indicated[0]!r} and 0 for {reference!r}, as its levels come in "
        f"that order, so the coefficients describe {indicated[0]!r}. To model {reference!r}, write "
        f"C({name}, contr.treatment({indicated[0]!r})) as the outcome."
    )
    return [Doubt((name,), message)]


def _beside_probabilities(factor: Factor, views: Views) -> Response | None:
    """An outcome whose levels spell 0 and 1, as "no" and "yes" do, with a numeric proxy."""
    name = factor.expr
    if name not in views.proxies or is_text(views.table.lenient(views.proxies[name])):
        return None
    labels = numbers_among(views.gold[name][views.labelled], meanings)
    if set(np.unique(labels)) != {0, 1}:
        return None
    response = _indicators("logit", evaluate_factor(factor, replace(views, proxies={})))
    known = response.coded.gold
    assert known is not None
    chances = numbers_among(views.cheap[name], meanings)
    chances = chances if np.array_equal(known[views.labelled], labels) else 1 - chances
    gold = np.where(views.labelled, known, chances)
    return response._replace(coded=response.coded._replace(cheap=chances, gold=gold))


def _check_range(family: str, text: str, coded: Coded, views: Views) -> None:
    """Raise if the outcome leaves the range that the model's loss needs."""
    gold = coded.cheap if coded.gold is None else coded.gold
    need, values = FAMILIES[family].outcome, gold
    wrong = ((gold < need.low) | (gold > need.high)) & views.labelled
    allowed = f"{need.low:g} or more"
    if np.isfinite(need.high):  # beyond such a range, the loss has no minimum for a proxy either
        allowed = f"between {need.low:g} and {need.high:g}"
        if not wrong.any() and (views.proxies or coded.gold is None):
            wrong, values = (coded.cheap < need.low) | (coded.cheap > need.high), coded.cheap
    if wrong.any():
        first = f"{values[wrong][0]:g}"
        event = f' If {first} marks an event, give the event as "{text} == {first}".'
        raise InputError(
            f"The outcome {text!r} of {family} must be {allowed}; see rows "
            f"{views.table.rows(wrong)}. It has {first}.{event * FAMILIES[family].outcome_is_event}"
        )


# --------------------------------------------------------------------------------------------------
# A formula model on a table: its objective, and the parts that margins are built from.


class Regression(NamedTuple):
    encoded: Encoded
    terms: EncodedFormula
    prediction: Callable[[Array, Columns], Array]  # a row's mean, or each level's probability
    levels: tuple[str, ...] = ()
    is_linear: bool = False  # the prediction is the linear predictor itself


def encoded_terms(
    objective: Objective, names: Sequence[str], terms: EncodedFormula, response: Response
) -> Encoded:
    """An objective of a formula's entries, which starts from zero."""
    return Encoded(
        objective,
        named_layout(tuple(names)),
        np.zeros(len(names)),
        terms.cheap,
        terms.gold,
        partial(traced_entries, terms.factors, terms.packed),
        notes=[*response.notes, *terms.notes],
        estimated=terms.estimated,
        categories=terms.categories,
        doubts=(*response.doubts, *terms.doubts),
        has_terms=True,
    )
