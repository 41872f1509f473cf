"""Means by group, and the shares of a text column's classes."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from formulaic.parser.types import Factor
from jax import Array

from ..core import Objective
from ..core.rows import Columns
from ..errors import listed
from ..formulas.comparisons import Doubt
from ..formulas.factors import evaluate_factor
from ..formulas.syntax import Sides
from ..formulas.terms import encode_terms
from ..tables import Views
from ..tables.frames import is_text, is_time
from ..tables.spellings import meaning, plain
from ..vocabularies import TRUTHS
from .base import Encoded
from .families import OUTCOME
from .outcomes import Response, encode_outcome
from .regression import encoded_terms


@dataclass(frozen=True)
class GroupLoss:
    """Squared distance from the row's own group's means. It is linear in the indicators."""

    group: str | None

    def __call__(self, theta: Array, row: Columns) -> Array:
        outcome = jnp.atleast_1d(row[OUTCOME])
        squares = jnp.sum((theta.reshape(-1, len(outcome)) - outcome[None]) ** 2, axis=1) / 2
        return squares[0] if self.group is None else squares @ jnp.atleast_1d(row[self.group])


def holds_classes(name: str, views: Views) -> bool:
    """Whether the labels are words. Yes and no are numbers, as is text that is mostly digits."""
    values = views.gold[name][views.labelled] if name in views.gold else views.cheap[name]
    if not is_text(values) or is_time(views.table[name]):
        return False
    counts = np.bincount(values.codes, minlength=len(values.categories))
    is_word = np.array([isinstance(meaning(level), str) for level in values.categories])
    is_truth = np.array([plain(level) in TRUTHS for level in values.categories])
    return bool(counts[is_word].any() and 2 * counts[is_word | is_truth].sum() >= len(values))


def encode_means(sides: Sides, views: Views) -> Encoded:
    """The formula is `y ~ 1`, or `y ~ 0 + C(group)`."""
    outcome, has_classes = sides.outcome, holds_classes(sides.outcome.expr, views)
    response = _classes(outcome, views) if has_classes else encode_outcome("mean", outcome, views)
    terms = encode_terms(sides, views)
    group = next(iter(terms.evaluated), None)
    terms.add(OUTCOME, outcome, response.coded)
    names = classes = list(map(str, response.levels))
    if group is not None:
        groups = terms.evaluated[group].levels
        assert groups is not None
        names = [f"{g}:{n}" for g in groups.levels for n in classes] or [*map(str, groups.levels)]
    known = (terms.cheap | terms.gold)[OUTCOME][views.labelled]
    unit_range = (0.0,) * len(names), (1.0,) * len(names)
    width = len(classes)
    starts = range(0, len(names), width) if width > 1 else ()
    objective = Objective(
        GroupLoss(group),
        len(names),
        ranges=unit_range if np.isin(known, (0, 1)).all() else None,
        sums=tuple(tuple(range(start, start + width)) for start in starts),
    )
    return encoded_terms(objective, names, terms, response)


def _classes(factor: Factor, views: Views) -> Response:
    evaluated = evaluate_factor(factor, views, categorical=True)
    assert evaluated.levels is not None
    response = Response(evaluated.code(False), evaluated.notes, tuple(evaluated.levels.levels))
    if not (evaluated.levels.dropped and evaluated.gold is not None and views.is_sample):
        return response
    count = np.count_nonzero(views.labelled)
    message = (
        f"No label of {factor.expr!r} is {listed(map(repr, evaluated.levels.dropped))}, so that "
        f"class is left out. One never seen in {count} labels can still have a share of about "
        f"{min(3 / count, 1):.2g}."  # the rule of three
    )
    return response._replace(notes=[], doubts=(Doubt((factor.expr,), message),))
