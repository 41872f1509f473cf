"""The points at which code is evaluated. They belong to the stored formats, and never change.

They come from plain arithmetic, as a library may change its random numbers.
"""

import numpy as np

PROBED_ROWS = 32
STAND_IN_LABELS = np.array([0.0, 1.0, 0.3, 2.0, -1.5, 7.0, 120.0])  # for a study's gold columns
_GOLDEN_FRACTION = 0.6180339887498949  # its multiples spread evenly between 0 and 1


def study_rows(count: int) -> np.ndarray:
    """Evenly spaced rows of a study's table."""
    return np.arange(PROBED_ROWS) * (count - 1) // (PROBED_ROWS - 1)


def checkpoint_rows(count: int) -> np.ndarray:
    """Evenly spaced rows of a population. They round otherwise than `study_rows`."""
    return np.linspace(0, count - 1, PROBED_ROWS).astype(int)


def study_parameters(size: int) -> np.ndarray:
    """Three points: positive for scales, tiny for exponentials of large columns, and of mixed sign.

    None depends on `init`, which a user may change.
    """
    spread = 0.2 + (np.arange(1, size + 1) * _GOLDEN_FRACTION) % 1
    return np.array([spread, spread * 1e-5, spread * np.resize([-2.0, 3.0], size)])


def parameters_near(theta: np.ndarray) -> np.ndarray:
    """Three points beside `theta`: a fit can sit on a kink, where rounding sets the derivative."""
    steps = np.array([[1e-3], [0.1], [-0.5]]) * scattered(3, len(theta))
    return theta + steps * (np.abs(theta) + 1e-3)


def rule_arguments(width: int, units: int = 512, labels: int = 128) -> tuple[np.ndarray, ...]:
    """The arguments of `Rule.expected_error`, with `width` long-tailed features."""
    features = np.arctanh(0.9999 * scattered(units, width))
    errors, weights = np.tan(0.75 * (1 + scattered(2, labels)))
    return features, features[:labels], errors, 1 + weights


def few_rule_arguments(width: int) -> tuple[np.ndarray, ...]:
    """The same, as a checkpoint of format 1 has them."""
    features = np.sin(np.arange(32.0 * width) ** 2).reshape(32, -1)
    return features, features[:24], features[8:, 0] ** 2, np.ones(24)


def scattered(rows: int, columns: int) -> np.ndarray:
    """Numbers between -1 and 1 with no pattern."""
    index = np.arange(1, rows * columns + 1, dtype=np.int64) % 1_000_003
    return ((index * index * 618_041 + 12_345) % 1_000_003 / 500_002 - 1).reshape(rows, columns)
