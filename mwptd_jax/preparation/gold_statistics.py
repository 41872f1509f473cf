"""Let intervals allow for the statistics of gold columns that a formula takes.

With ψ_k a statistic's influence function and D_k the derivative of the mean gradient in it, a
row's influence on the estimate is that of its gradient plus Σ_k D_k ψ_k. The loss gains the term
θ · Σ_k D_k ψ_k, whose weighted mean is zero. So the weighted fit is unchanged, while everything
that is built from gradients carries the statistics' noise.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import NoReturn

import numpy as np
from jax import Array

from ..core import Objective, Status
from ..core.rows import Columns
from ..errors import InputError
from ..formulas.statistics import Estimated
from ..kernels.compiling import compiled
from ..models import Encoded
from .conditioning import fit_columns, padded

SLOPE = "~statistics"  # an entry of the rows, so that another fit need not compile
NOTE = (
    "The formula's statistics of gold columns are estimated from the weighted labels, and the "
    "intervals allow for that."
)
Uses = dict[str, list[int]]  # where one statistic stands on the tapes of the entries


@compiled("objective")
def _gradient(objective: Objective, theta: Array, columns: Columns, weights: Array) -> Array:
    return objective.evaluate(theta, columns, weights).gradient


def allow_for_statistics(encoded: Encoded, weights: np.ndarray) -> Encoded:
    """The model whose gradients also carry the noise of the formula's gold statistics."""
    objective, estimated, rows = encoded.objective, encoded.estimated, np.flatnonzero(weights > 0)
    slots, shares = padded(np.arange(len(rows)), weights[rows])
    columns = {name: v[rows[slots]] for name, v in (encoded.cheap | encoded.gold).items()}
    solution = fit_columns(objective, columns, shares, encoded.start)

    def gradient(uses: Uses, shift: float) -> np.ndarray:
        moved = {
            entry: estimated[entry].shifted(dict.fromkeys(numbers, shift))[slots]
            for entry, numbers in uses.items()
        }
        return _gradient(objective, solution.params, columns | moved, shares)

    labelled, cheap = (np.zeros((count, objective.size)) for count in (len(rows), len(weights)))
    # If this fit failed, so will the one that the caller makes, and that says why.
    for uses in _distinct(estimated) if solution.status == Status.OK else ():
        entry, (number, *_) = next(iter(uses.items()))
        influences, proxy_influences, steps, _ = estimated[entry]
        if (step := steps[number]) > 0:
            derivative = (gradient(uses, step) - gradient(uses, -step)) / (2 * step)
            labelled += np.outer(influences[number], derivative)
            if number in proxy_influences:
                cheap += np.outer(proxy_influences[number], derivative)
    gold = cheap.copy()
    gold[rows] = labelled
    return replace(
        encoded,
        objective=objective.tilted(SLOPE),
        cheap=encoded.cheap | {SLOPE: cheap},
        gold=encoded.gold | {SLOPE: gold},
        encode=_not_for_generated_rows,
        notes=[*encoded.notes, NOTE],
        unimputed=(*encoded.unimputed, SLOPE),
    )


def _distinct(estimated: Mapping[str, Estimated]) -> list[Uses]:
    """The uses of each distinct statistic. It errs alike in all of them, so they move together."""
    groups: dict[tuple[bytes, float], Uses] = defaultdict(lambda: defaultdict(list))
    for entry, each in estimated.items():
        for number, influence in each.influences.items():
            groups[influence.tobytes(), each.steps[number]][entry].append(number)
    return list(groups.values())


def _not_for_generated_rows(_: Columns) -> NoReturn:
    raise InputError(
        "With a population function, a formula cannot take a statistic of a gold column. Write "
        "the population's value as a number, as in I(z - 50), or pass a table."
    )
