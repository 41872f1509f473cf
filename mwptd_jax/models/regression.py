"""A formula model on a table: its objective, and the parts that margins are built from."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from ..core import Objective
from ..core.rows import Columns
from ..formulas.terms import EncodedFormula
from ..formulas.traced import traced_entries
from .base import Encoded
from .outcomes import Response
from .parameters import named_layout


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
