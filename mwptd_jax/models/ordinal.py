"""Ordered logistic regression, also known as the proportional odds model."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from formulaic.parser.types import Factor
from formulaic.transforms.contrasts import TreatmentContrasts
from jax import Array

from ..core import Objective
from ..core.rows import Columns
from ..errors import FitError, InputError, listed
from ..formulas.coding import Doubt
from ..formulas.expressions import Categories, variables
from ..formulas.factors import Evaluated, evaluate_factor
from ..formulas.terms import encode_terms
from ..messages import Code, Message
from ..tables import Views
from ..tables.needs import meaning
from ..tables.views import IdleProxyError
from .base import Wording
from .builtin import FormulaModel
from .families import OUTCOME, LinearPredictor
from .outcomes import Regression, Response, encoded_terms
from .parameters import named_layout

MOST_GRADES = 100


@dataclass(frozen=True)
class CumulativeLogit:
    """The loss of P(y ≤ k) = σ(threshold k - xᵀθ). The thresholds follow the slopes."""

    predictor: LinearPredictor

    def _gaps(self, theta: Array, row: Columns) -> Array:
        return theta[self.predictor.width :] - self.predictor(theta, row)

    def __call__(self, theta: Array, row: Columns) -> Array:
        # σ(b) - σ(a) = σ(b) σ(-a) (1 - exp(a - b)), which keeps its digits in the tails.
        gaps, level = self._gaps(theta, row), row[OUTCOME]
        widths = jnp.log(-jnp.expm1(-jnp.diff(theta[self.predictor.width :])))
        sides = level[:-1] @ jnp.logaddexp(0.0, -gaps) + level[1:] @ jnp.logaddexp(0.0, gaps)
        return sides - level[1:-1] @ widths


@dataclass(frozen=True)
class GradeChances(CumulativeLogit):
    """A row's probability of each level."""

    def __call__(self, theta: Array, row: Columns) -> Array:
        return jnp.diff(jax.nn.sigmoid(self._gaps(theta, row)), prepend=0.0, append=1.0)


@dataclass(frozen=True, repr=False)
class OrdinalModel(FormulaModel):
    """The model that `ologit` returns."""

    families: ClassVar[tuple[str, ...]] = ("ologit",)

    def wording(self) -> Wording:
        outcome = self.sides.outcome.expr
        subject = f"the log odds ratios and thresholds of an ordered regression of {outcome}"
        return Wording(subject, ratio="odds ratio", specification=self._terms_in_words())

    def regression(self, views: Views, *, packs: bool = True) -> Regression:
        sides = self.sides
        response = _grades(sides.outcome, views)
        terms = encode_terms(sides, views, absorbs_intercept=True, packs=packs)
        terms.add(OUTCOME, sides.outcome, response.coded)
        thresholds = tuple(f"{low}/{high}" for low, high in pairwise(response.levels))
        names = (*terms.names, *thresholds)
        predictor = LinearPredictor(tuple(terms.products), sides.offset_entries)
        objective = Objective(CumulativeLogit(predictor), len(names))
        below = np.arange(1, len(response.levels)) / len(response.levels)
        encoded = replace(
            encoded_terms(objective, names, terms, response),
            layout=named_layout(names, ancillary=thresholds),
            start=np.append(np.zeros(len(terms.names)), np.log(below / (1 - below))),
        )
        return Regression(encoded, terms, GradeChances(predictor), tuple(map(str, response.levels)))


def _grades(factor: Factor, views: Views) -> Response:
    """The indicators of the outcome's levels, from the lowest to the highest."""
    evaluated = evaluate_factor(factor, views, categorical=True)
    assert evaluated.levels is not None
    text, count = factor.expr, len(evaluated.levels.levels)
    if count == 1:
        raise FitError(
            f"The outcome {text} is {evaluated.levels.levels.tolist()[0]!r} in every labelled row, "
            "and ologit needs two levels. Label more rows."
        )
    if count > MOST_GRADES:
        raise InputError(f"The outcome {text} has {count} levels. Group them, or use ols.")
    if evaluated.gold is not None and views.proxies and len(np.unique(evaluated.cheap)) < count:
        raise IdleProxyError(f"lacks a level of {text}, and would make two thresholds meet")
    order, doubts = _order(evaluated, variables(factor, views.table.names), views)
    levels = evaluated.levels.levels[order]
    in_order = replace(evaluated.levels, contrasts=TreatmentContrasts())
    coded = replace(evaluated, levels=in_order).code(False)
    if (order != np.arange(count)).any():
        gold = None if coded.gold is None else coded.gold[:, order]
        coded = coded._replace(cheap=coded.cheap[:, order], gold=gold)
    note = f"Positive coefficients favour later levels of {listed(map(repr, levels.tolist()), 12)}."
    return Response(coded, [note, *evaluated.notes], tuple(levels), (*evaluated.doubts, *doubts))


def _order(
    evaluated: Evaluated, columns: list[str], views: Views
) -> tuple[np.ndarray, list[Doubt]]:
    """The levels' order, declared or by number, and a warning if it is only the alphabet's.

    The alphabet would put "high" below "low", so three or more undeclared words are refused.
    """
    assert evaluated.levels is not None and isinstance(evaluated.form, Categories)
    levels, form = evaluated.levels.levels.tolist(), evaluated.form
    as_given, meanings = np.arange(len(levels)), list(map(meaning, levels))
    is_stated = form.levels is not None or form.values.ordered
    is_declared = any(map(views.table.has_declared_levels, columns))
    is_alphabetical = all(isinstance(level, str) for level in levels) and levels == sorted(levels)
    if is_stated or not is_alphabetical:
        return as_given, []
    if all(isinstance(each, float) for each in meanings):
        return np.argsort(meanings), []
    if len(levels) == 2:
        return as_given, []
    words, name = listed(map(repr, levels), 12), columns[0]
    advice = (
        f"State the order from lowest to highest: write C({name}, levels=[...]) as the outcome, "
        f"make the column an ordered category, or give a study {Message(Code.LEVELS, name=name)}."
    )
    if not is_declared:
        raise InputError(f"The levels of {evaluated.text} ({words}) have no order. {advice}")
    message = f"The levels of {evaluated.text} are taken in alphabetical order: {words}. {advice}"
    return as_given, [Doubt((name,), message)]


def ologit(formula: str) -> OrdinalModel:
    """Ordered logistic regression: P(y ≤ k) = σ(threshold k - xᵀθ).

    The parameters are the slopes, which are log odds ratios of a higher level, and then the
    thresholds, named as "low/mid".

    Args:
        formula: the outcome and the terms. The outcome holds numbers or ordered categories;
            `C(y, levels=["low", "mid", "high"]) ~ x` gives words an order.
    """
    return OrdinalModel("ologit", formula)
