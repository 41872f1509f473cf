"""From a formula's text to its outcome, its terms and the columns that they read."""

from collections.abc import Collection
from functools import lru_cache
from typing import NamedTuple

from formulaic import Formula
from formulaic.parser.types import Factor, Term

from ..errors import InputError
from .dialects import refuse_foreign_syntax
from .expressions import formula_errors, is_literal, is_lookup, variables


class Sides(NamedTuple):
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
