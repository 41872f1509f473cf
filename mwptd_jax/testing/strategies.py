"""Hypothesis strategies. They vary only what compiled code takes as data."""

from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import expit

from ..arguments import whole_number
from ..design import Design
from ..errors import MwptdError
from ..kernels.compiling import room_for

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy


def _strategies() -> ModuleType:
    try:
        from hypothesis import strategies
    except ImportError:
        raise MwptdError('Strategies need Hypothesis: install the "testing" extra.') from None
    return strategies


def designs(budgets: Sequence[int] = (100, 300), **options: Any) -> "SearchStrategy[Design]":
    """Designs with any budget in a range, 2 to 6 waves, and any pilot and wave weights.

    With the default budgets, all examples of one rule share a simulation's compiled program.

    Args:
        budgets: the least and the greatest.
        options: other arguments of `Design`, as values or as strategies. They are not varied
            otherwise, as each rule and method has a program of its own.
    """
    st = _strategies()
    chosen = {
        "budget": st.integers(*budgets),
        "waves": st.integers(2, 6),
        "pilot": st.floats(0.25, 0.6),
    } | {name: v if isinstance(v, st.SearchStrategy) else st.just(v) for name, v in options.items()}

    def with_weights(given: dict[str, Any]) -> "SearchStrategy[Design]":
        design = Design(**given)
        if design.method != "paper" or "wave_weights" in given:
            return st.just(design)
        tilts = st.tuples(*(st.floats(0.5 * share, 2 * share) for share in design.shares))
        return (st.none() | tilts).map(lambda weights: Design(**given, wave_weights=weights))

    return st.fixed_dictionaries(chosen).flatmap(with_weights)


def populations(rows: int = 1000) -> "SearchStrategy[pd.DataFrame]":
    """Fully labelled tables, whose sizes all share compiled code with a table of `rows` rows.

    The slopes, the noise, its growth with |x|, and the proxies' bias and error all vary.

    Columns:
        - `x` and `z` are normal, and correlated. `y` is linear in both, with an intercept.
        - `event` is 0 or 1, `count` is a count, `grade` is 0, 1 or 2, and `time` is positive. Each
          follows `x` and `z`.
        - `z_pred`, `y_pred` and `event_pred` are proxies.
        - `group` and `other` are two different ones of "a", "b" and "c".
    """
    st, most = _strategies(), room_for(whole_number(rows, "rows", 30))
    least = next(size for size in range(int(0.8 * rows), rows + 1) if room_for(size) == most)
    return st.builds(
        made_up_population,
        rows=st.integers(least, min(most, int(1.25 * rows))),
        seed=st.integers(0, 2**32),
        slopes=st.tuples(st.floats(-1, 1), st.floats(-1, 1)),
        noise=st.floats(0.3, 2),
        growth=st.floats(0, 1),
        bias=st.floats(-1, 1),
        error=st.floats(0.2, 1.5),
    )


def made_up_population(
    rows: int,
    seed: int,
    slopes: tuple[float, float] = (0.5, -0.7),
    noise: float = 1.0,
    growth: float = 0.5,
    bias: float = 0.3,
    error: float = 0.6,
) -> pd.DataFrame:
    """One example of `populations`."""
    random = np.random.default_rng(seed)
    x, own, scatter, *errors = random.normal(size=(5, rows))
    z, spread = 0.3 * x + own, 1 + growth * np.abs(x)
    eta = slopes[0] * x + slopes[1] * z
    y, event = 1 + eta + noise * spread * scatter, random.random(rows) < expit(eta)
    group = random.integers(3, size=rows)
    names = np.array(["a", "b", "c"])
    columns = {
        "x": x,
        "z": z,
        "y": y,
        "event": 1.0 * event,
        "count": 1.0 * random.poisson(np.exp(eta / 2)),
        "grade": 1.0 * np.digitize(eta + random.logistic(size=rows), [-0.7, 0.7]),
        "time": random.exponential(np.exp(-eta / 2)),
        "z_pred": z + bias + error * spread * errors[0],
        "y_pred": y + bias + error * spread * errors[1],
        "event_pred": 1.0 * (event ^ (random.random(rows) < error / 4)),
        "group": names[group],
        "other": names[(group + random.integers(1, 3, rows)) % 3],
    }
    return pd.DataFrame(columns)
