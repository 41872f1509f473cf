"""A formula's entries computed with JAX, for populations that are generated."""

from collections.abc import Mapping

import jax.numpy as jnp
from formulaic.parser.types import Factor

from ..core.rows import Columns
from .expressions import evaluate, tree_of
from .terms import PACKED

_SCOPE = {
    **{name: getattr(jnp, name) for name in ("log", "log2", "log10", "exp", "exp2", "abs")},
    **dict.fromkeys(["I", "offset", "_as_ordered"], lambda x: x),
    "_as_logical": lambda x: x != 0,
    "np": jnp,
}


def traced_entries(
    factors: Mapping[str, Factor], packed: tuple[str, ...], columns: Columns
) -> Columns:
    """Right for numeric factors that are elementwise, which the caller has to check."""
    entries = {
        entry: jnp.asarray(evaluate(tree_of(factor, columns), columns, _SCOPE), float)
        for entry, factor in factors.items()
    }
    if packed:
        entries[PACKED] = jnp.stack([entries[entry] for entry in packed], axis=1)
    return entries
