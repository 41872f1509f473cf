"""Users' weights and probabilities, checked."""

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import PerRow
from ..errors import InputError, listed, warn
from .frames import Table


def row_weights(table: Table, weights: PerRow, labelled: np.ndarray) -> np.ndarray:
    """One weight a row, from an array, a Series or a column's name."""
    values = table[weights] if isinstance(weights, str) else table.align(weights, "weights")
    values = table.numbers(values, "The weights")
    if values.ndim != 1:
        raise InputError(f"The weights must be one number a row, not of shape {values.shape}.")
    values = np.where(np.isnan(values) & ~labelled, 0.0, values)
    for wrong, fault in (
        (~np.isfinite(values), "an empty or infinite weight"),
        (values < 0, "a negative weight"),
        ((values > 0) & ~labelled, "a positive weight but no label; unlabelled rows weigh 0"),
    ):
        if wrong.any():
            raise InputError(f"Rows {table.rows(wrong)} have {fault}.")
    return values


def check_scale(weights: np.ndarray) -> None:
    """Inverse probability weights average 1 over all units, up to sampling noise."""
    mean = weights.mean()
    noise = np.sqrt(np.mean(weights**2) / len(weights)) / max(mean, 1)
    if abs(mean - 1) <= max(4 * noise, 0.1):  # within chance, or too little to matter
        return
    if weights.max() <= 1:
        likely = "They look like probabilities, or like weights scaled to sum to 1: pass 1 / p"
    elif weights.min() > 0:
        likely = "The data seem to lack the unlabelled rows, or the weights were rescaled"
    else:
        likely = "They may have been rescaled; pass inverse probabilities as they are"
    message = f"The weights average {mean:.3g} over all rows, but should average 1. {likely}."
    # Weights that are surely off by a factor would give a wrong interval; others may be right.
    if abs(mean - 1) > 6 * noise and not 0.6 < mean < 1.6:
        raise InputError(message)
    warn(message)


def checked_record(
    probabilities: ArrayLike, wave: ArrayLike, wave_weights: ArrayLike
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The arguments of `multiwave_weights` as arrays. The c_k are scaled to sum to one."""
    table = Table({"wave": wave})
    waves = table.numbers(table["wave"], "wave")
    chances = table.numbers(table.align(probabilities, "probabilities"), "probabilities")
    chances = chances[:, None] if chances.ndim == 1 else chances
    shares = np.asarray(wave_weights, dtype=float).reshape(-1)
    if chances.ndim != 2 or waves.ndim != 1 or chances.shape[1] != len(shares):
        raise InputError(
            "probabilities, wave and wave_weights must have shapes (N, K), (N,) and (K,), not "
            f"{chances.shape}, {waves.shape} and {shares.shape}."
        )
    if not (np.isfinite(shares).all() and (shares >= 0).all() and shares.sum() > 0):
        raise InputError(f"wave_weights must be 0 or more, and not all 0: {listed(shares)}.")
    wrong = ~np.isin(waves, np.arange(len(shares) + 1))
    if wrong.any():
        raise InputError(
            f"wave must be 0 (never labelled) to {len(shares)}; see rows {table.rows(wrong)}."
        )
    # A row's probabilities after the wave that drew it play no part.
    number, drawn = np.arange(1, len(shares) + 1)[None], waves[:, None]
    passed_over, last = (number < drawn) | (drawn == 0), number == len(shares)
    valid = (chances > 0) & ((chances < 1) | ((chances == 1) & last & ~passed_over))
    wrong = (~valid & (passed_over | (number == drawn))).any(axis=1)
    if wrong.any():
        raise InputError(
            "Probabilities must lie strictly between 0 and 1, or later waves cannot represent "
            f"the row; see rows {table.rows(wrong)}."
        )
    return np.nan_to_num(chances, nan=0.5), waves.astype(int), shares / shares.sum()
