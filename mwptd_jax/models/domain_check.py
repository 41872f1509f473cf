"""Refuse values that a custom loss cannot take."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..compiling.programs import compiled
from ..core import Objective
from ..core.rows import Columns
from ..errors import InputError
from ..tables import Views
from .base import Encoded
from .operations import UNIVERSAL
from .tracing import Traced

MOST_ROUNDED = 1e-3  # of a column's standard deviation


def check_proxies(loss: Traced, encoded: Encoded, views: Views) -> None:
    """Raise if the loss takes the labels but not their proxies, which can still predict them."""
    if not views.proxies or loss.operations <= UNIVERSAL or not views.labelled.any():
        return
    objective, start = encoded.objective, encoded.start
    if (is_finite := _finite_rows(objective, start, encoded.cheap)).all():
        return
    rows = np.resize(np.flatnonzero(views.labelled), len(is_finite))  # so one program serves
    gold = {name: values[rows] for name, values in (encoded.cheap | encoded.gold).items()}
    if _finite_rows(objective, start, gold).all():
        raise InputError(
            f"The loss is not finite on the proxy values of rows {views.table.rows(~is_finite)}."
        )


@compiled("objective")
def _finite_rows(objective: Objective, theta: Array, columns: Columns) -> Array:
    return jnp.isfinite(objective.row_values(theta, columns))


def check_single_precision(encoded: Encoded, views: Views) -> None:
    """Raise if float32 would blur a column, as it does a time in seconds since 1970."""
    for name, values in (encoded.cheap | encoded.gold).items():
        known = values[views.labelled] if name in encoded.gold else values
        if len(known) < 2:
            continue
        spread, blur = known.std(axis=0), np.abs(known.astype(np.float32) - known).max(axis=0)
        if np.any((blur > MOST_ROUNDED * spread) & (np.ptp(known, axis=0) > 0)):
            raise InputError(
                f"The loss runs only in float32, which lacks the digits for column {name!r}. "
                "Make the loss's constants with NumPy, or centre the column."
            )
