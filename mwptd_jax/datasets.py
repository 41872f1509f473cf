"""Made-up data to try the package on."""

import numpy as np
import pandas as pd

from .arguments import checked_seed, whole_number


def synthetic_population(size: int = 100_000, seed: int = 0) -> pd.DataFrame:
    """The synthetic population of Kluger and Bates (2026), with columns y, x, z and z_pred.

    `x` is standard normal, `z` is a fair coin, and y = x + z + noise. The noise is far larger
    where z is 1 and grows with |x|, so some labels are worth much more than others. `z_pred` is
    a 0/1 guess at `z` whose errors depend on `x` and `y`.

    Args:
        size: the number of rows.
        seed: fixes the random draws.

    Examples:
        >>> synthetic_population(1000).shape
        (1000, 4)
    """
    size = whole_number(size, "size", 2)
    random = np.random.default_rng(checked_seed(seed))
    x = random.standard_normal(size)
    z = random.integers(2, size=size).astype(float)
    noise_variance = 1 + x**2 + z * (100 + 9 * x**2)
    y = random.normal(x + z, np.sqrt(noise_variance))
    evidence = 4 * z + x + y / y.std()
    z_pred = evidence + random.logistic(size=size) > evidence.mean()
    return pd.DataFrame({"y": y, "x": x, "z": z, "z_pred": z_pred.astype(float)})
