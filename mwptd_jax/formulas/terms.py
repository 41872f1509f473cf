"""From a formula's text to the entries of rows, and the products of them that are its terms."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula, model_matrix
from formulaic.parser.types import Factor, Term

from ..core.linalg import COLLINEAR_BELOW
from ..core.rows import Columns
from ..errors import InputError
from ..tables import Views
from .coding import Doubt
from .dialects import refuse_foreign_syntax
from .expressions import evaluate, formula_errors, is_literal, is_lookup, tree_of, variables
from .factors import Coded, Evaluated, evaluate_factor
from .statistics import Estimated

# --------------------------------------------------------------------------------------------------
# From a formula's text to its outcome, its terms and the columns that they read.


class Sides(NamedTuple):
    """A parsed formula: its outcome, its terms and its offsets."""

    outcome: Factor
    terms: tuple[Term, ...]
    offsets: tuple[Factor, ...]  # terms whose coefficient is one
    others: tuple[Factor, ...] = ()  # further columns that a model reads, such as times

    @property
    def factors(self) -> list[Factor]:
        every = [self.outcome, *(f for term in self.terms for f in term.factors), *self.offsets]
        return [factor for factor in (*every, *self.others) if not is_literal(factor)]

    @property
    def offset_entries(self) -> tuple[str, ...]:
        return tuple(offset.expr for offset in self.offsets)

    def columns(self, available: Collection[str]) -> list[str]:
        return list(dict.fromkeys(name for f in self.factors for name in variables(f, available)))


def parse(text: str) -> Sides:
    if not isinstance(text, str):
        raise InputError(f'A formula is text such as "y ~ x + z", not {text!r}.')
    return _parsed(text)


@lru_cache(maxsize=128)
def _parsed(text: str) -> Sides:
    refuse_foreign_syntax(text)
    with formula_errors(text):
        formula = Formula(text)
    left, right = getattr(formula, "lhs", None), getattr(formula, "rhs", None)
    is_one = left is not None and not isinstance(left, tuple) and len(left) == 1
    if left is None or not is_one or len(left[0].factors) != 1 or is_literal(left[0].factors[0]):
        raise InputError(f'The formula needs one outcome, as in "y ~ x + z"; got {text!r}.')
    terms, offsets = [], []
    for term in () if isinstance(right, tuple) else right or ():
        if not any(not is_lookup(f) and f.expr.startswith("offset(") for f in term.factors):
            terms.append(term)
        elif len(term.factors) == 1:
            offsets.append(term.factors[0])
        else:
            raise InputError(f"An offset has no coefficient, so it cannot be part of {term}.")
    if not terms:
        raise InputError(f"The formula needs one right-hand side with a term in it: {text!r}.")
    sides = Sides(left[0].factors[0], tuple(terms), tuple(offsets))
    sides.columns(())  # so that an unknown function is refused before there are data
    return sides


# --------------------------------------------------------------------------------------------------
# From a formula's terms to row entries and the products of them that make the design matrix.

PACK_FROM = 12  # this many cheap terms are faster as one matrix than as separate columns
PACKED = "~cheap"
REDUCED = "~reduced "  # marks a factor coded without its reference level


class Product(NamedTuple):
    """Columns of the design matrix that are products of row entries."""

    entries: tuple[str, ...]
    positions: tuple[int, ...]
    scale: float = 1.0


@dataclass
class EncodedFormula:
    """A formula on a table. An entry is one coded factor, as a row of the loss holds it."""

    names: list[str] = field(default_factory=list)
    products: list[Product] = field(default_factory=list)
    factors: dict[str, Factor] = field(default_factory=dict)
    cheap: Columns = field(default_factory=dict)
    gold: Columns = field(default_factory=dict)
    estimated: dict[str, Estimated] = field(default_factory=dict)
    categories: dict[str, pd.Categorical] = field(default_factory=dict)  # of the cheap factors
    evaluated: dict[str, Evaluated] = field(default_factory=dict)  # by each factor's text
    packed: tuple[str, ...] = ()
    offsets: tuple[str, ...] = ()  # entries
    notes: list[str] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)

    def add(self, entry: str, factor: Factor, coded: Coded) -> None:
        self.factors[entry], self.cheap[entry] = factor, coded.cheap
        if coded.gold is not None:
            self.gold[entry] = coded.gold
        if coded.estimated is not None:
            self.estimated[entry] = coded.estimated

    def matrix(self, rows: np.ndarray) -> np.ndarray:
        """The design matrix of the marked rows, with their gold values."""
        entries, matrix = self.cheap | self.gold, np.empty((rows.sum(), len(self.names)))
        for names, positions, scale in self.products:
            block = np.full((len(matrix), 1), scale)
            for name in reversed(names):
                values = entries[name][rows].reshape(len(matrix), 1, -1)
                block = (block[:, :, None] * values).reshape(len(matrix), -1)
            matrix[:, positions] = block
        return matrix

    def without_information(self, whole: np.ndarray, left: np.ndarray) -> str | None:
        """The first term of the `whole` matrix that adds nothing to the earlier ones in `left`.

        `left` is what remains once a model's other parts have explained all that they can.
        """
        own = np.zeros(len(self.names))
        own[: len(left)] = np.abs(np.diagonal(np.linalg.qr(left, mode="r")))
        is_lost = own <= COLLINEAR_BELOW * np.linalg.norm(whole, axis=0)
        return self.names[np.argmax(is_lost)] if is_lost.any() else None


def _structure(
    right: Sequence[Term], evaluated: Mapping[str, Evaluated]
) -> list[tuple[float, list[tuple[str, bool]]]]:
    """Each block of columns as a scale and its factors, with whether each loses a level."""
    spans = {text: each.form.spans_intercept for text, each in evaluated.items()}
    blocks = [[f.expr for f in term.factors if f.expr != "1"] for term in right]
    if not any(spans.get(text, True) for block in blocks for text in block):
        return [(1.0, [(text, False) for text in block]) for block in blocks]
    # Only whether a factor spans the intercept matters, so two made-up rows stand for it.
    rows = {text: pd.Categorical([0, 1]) if does else [0.0, 1.0] for text, does in spans.items()}
    terms = [
        Term(f if is_literal(f) else Factor(f.expr, eval_method="lookup") for f in term.factors)
        for term in right
    ]
    with formula_errors(" + ".join(map(str, right))):
        matrix = model_matrix(SimpleFormula(terms), pd.DataFrame(rows, range(2)), context={})
    return [
        (float(scoped.scale), [(each.factor.factor.expr, each.reduced) for each in scoped.factors])
        for term in matrix.model_spec.structure
        for scoped in term.scoped_terms
    ]


def encode_terms(
    sides: Sides, views: Views, *, absorbs_intercept: bool = False, packs: bool = True
) -> EncodedFormula:
    """The formula's terms on a table, as entries and their products.

    A model that `absorbs_intercept` is coded as if it had one, but gets no column for it.
    """
    right = list(sides.terms)
    if absorbs_intercept:
        right = [Term([Factor("1", eval_method="literal")]), *(t for t in right if t.degree)]
    factors = {f.expr: f for term in sides.terms for f in term.factors if not is_literal(f)}
    factors |= {factor.expr: factor for factor in sides.offsets}
    evaluated = {text: evaluate_factor(factor, views) for text, factor in factors.items()}
    terms, labels = EncodedFormula(evaluated=evaluated, offsets=sides.offset_entries), {}
    blocks = _structure(right, evaluated)
    for scale, block in blocks[1:] if absorbs_intercept else blocks:
        entries = [REDUCED + text if reduced else text for text, reduced in block]
        for entry, (text, reduced) in zip(entries, block, strict=True):
            if entry not in labels:
                coded = evaluated[text].code(reduced)
                labels[entry] = coded.names
                if coded.names:
                    terms.add(entry, factors[text], coded)
        # As in formulaic, the first factor's columns vary fastest.
        combinations = itertools.product(*(labels[entry] for entry in reversed(entries)))
        names = [":".join(reversed(parts)) or "Intercept" for parts in combinations]
        if names:
            positions = range(len(terms.names), len(terms.names) + len(names))
            terms.products.append(Product(tuple(entries), tuple(positions), scale))
            terms.names += names
    if packs:
        _pack(terms)
    for text, each in evaluated.items():
        terms.notes += each.notes
        terms.doubts += each.doubts
        if each.levels is not None and each.gold is None:
            terms.categories[text] = pd.Categorical.from_codes(each.cheap, each.levels.levels)
        if each.levels is not None and REDUCED + text in labels and len(each.levels.levels) == 1:
            terms.notes.append(f"{text} has one level only, and so no coefficient.")
    for offset in sides.offsets:
        coded = evaluated[offset.expr].code(False)
        if coded.names != [offset.expr]:
            raise InputError(f"{offset.expr} must be one numeric column.")
        terms.add(offset.expr, offset, coded)
    return terms


def _pack(terms: EncodedFormula) -> None:
    """Join the cheap terms of one column each into a single entry, if there are many."""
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


# --------------------------------------------------------------------------------------------------
# A formula's entries computed with JAX, for populations that are generated.

_SCOPE = {
    **{name: getattr(jnp, name) for name in ("log", "log2", "log10", "exp", "exp2", "abs")},
    **dict.fromkeys(["I", "offset", "_as_ordered"], lambda x: x),
    "_as_logical": lambda x: x != 0,
    "np": jnp,
}


def traced_entries(
    factors: Mapping[str, Factor], packed: tuple[str, ...], columns: Columns
) -> Columns:
    """The entries in JAX. The caller must check that the factors are numeric and elementwise."""
    entries = {
        entry: jnp.asarray(evaluate(tree_of(factor, columns), columns, _SCOPE), float)
        for entry, factor in factors.items()
    }
    if packed:
        entries[PACKED] = jnp.stack([entries[entry] for entry in packed], axis=1)
    return entries
