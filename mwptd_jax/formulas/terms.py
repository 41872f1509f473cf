"""From a formula to row entries and the products of them that make the design matrix."""

import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from formulaic import Formula, model_matrix
from formulaic.parser.types import Factor

from ..core.rows import Columns
from ..errors import InputError
from ..tables import Views
from ..tables.frames import is_text
from .factors import code, formula_errors, frame, is_lookup, variables

PACK_FROM = 24  # this many cheap terms are faster as one matrix than as separate columns
PACKED = "~cheap"
REDUCED = "~reduced "  # marks a factor coded without its reference level


class Product(NamedTuple):
    """Columns of the design matrix that are products of row entries."""

    entries: tuple[str, ...]
    positions: tuple[int, ...]
    scale: float = 1.0


def parse(text: str) -> tuple[Factor, Formula]:
    """The outcome and the right-hand side."""
    if not isinstance(text, str):
        raise InputError(f'A formula is text such as "y ~ x + z", not {text!r}.')
    with formula_errors(text):
        formula = Formula(text)
    left, right = getattr(formula, "lhs", None), getattr(formula, "rhs", None)
    if left is None or isinstance(left, tuple) or len(left) != 1 or len(left[0].factors) != 1:
        raise InputError(f'The formula needs one outcome, as in "y ~ x + z"; got {text!r}.')
    if right is None or isinstance(right, tuple) or len(right) == 0:
        raise InputError(f"The formula needs one right-hand side with a term in it: {text!r}.")
    return left[0].factors[0], right


@dataclass
class Terms:
    """A right-hand side, encoded."""

    names: list[str] = field(default_factory=list)
    products: list[Product] = field(default_factory=list)
    factors: dict[str, Factor] = field(default_factory=dict)
    cheap: Columns = field(default_factory=dict)
    gold: Columns = field(default_factory=dict)
    packed: tuple[str, ...] = ()


def _structure(right: Formula, views: Views) -> list[tuple[float, list[tuple[Factor, bool]]]]:
    """Each block of columns as a scale and its factors, with whether each loses a level."""
    blocks = [[f for f in term.factors if f.expr != "1"] for term in right]
    factors = [factor for block in blocks for factor in block]
    if all(is_lookup(f) and not is_text(views.cheap[f.expr]) for f in factors):
        return [(1.0, [(factor, False) for factor in block]) for block in blocks]
    # Only the factors' kinds matter here, so some of the rows will do.
    names = {name for factor in factors for name in variables(factor, views.table.names)}
    rows = slice(None, None, max(1, len(views.table) // 5000) if views.proxies else 1)
    some = frame({name: (views.cheap | views.gold)[name][rows] for name in names})
    with formula_errors(str(right)):
        spec = model_matrix(right, some, context={}, na_action="ignore", output="sparse").model_spec
    return [
        (float(scoped.scale), [(each.factor.factor, each.reduced) for each in scoped.factors])
        for term in spec.structure
        for scoped in term.scoped_terms
    ]


def encode_terms(right: Formula, views: Views) -> Terms:
    terms, labels = Terms(), {}
    for scale, factors in _structure(right, views):
        entries = [REDUCED + f.expr if reduced else f.expr for f, reduced in factors]
        for entry, (factor, reduced) in zip(entries, factors, strict=True):
            if entry not in labels:
                labels[entry], terms.cheap[entry], gold, _ = code(factor, reduced, views)
                terms.factors[entry] = factor
                if gold is not None:
                    terms.gold[entry] = gold
        # As in formulaic, the first factor's columns vary fastest.
        combinations = itertools.product(*(labels[entry] for entry in reversed(entries)))
        names = [":".join(reversed(parts)) or "Intercept" for parts in combinations]
        if names:
            positions = range(len(terms.names), len(terms.names) + len(names))
            terms.products.append(Product(tuple(entries), tuple(positions), scale))
            terms.names += names
    _pack(terms)
    return terms


def _pack(terms: Terms) -> None:
    simple = [
        product
        for product in terms.products
        if len(product.entries) == len(product.positions) == product.scale == 1
        and product.entries[0] not in terms.gold
    ]
    if len(simple) < PACK_FROM:
        return
    terms.packed = tuple(product.entries[0] for product in simple)
    terms.cheap[PACKED] = np.column_stack([terms.cheap[entry] for entry in terms.packed])
    terms.products = [product for product in terms.products if product not in simple]
    terms.products.append(Product((PACKED,), tuple(p.positions[0] for p in simple)))
    needed = {entry for product in terms.products for entry in product.entries}
    terms.cheap = {entry: values for entry, values in terms.cheap.items() if entry in needed}
