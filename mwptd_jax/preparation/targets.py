"""From a design's `target` to the functions of the parameters whose variance it reduces."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jax import Array

from ..arguments import Target as Quantity
from ..errors import InputError
from ..models.parameters import Layout, OfParameters
from ..models.tracing import doubles, trace
from ..sampling.target import Linear, Target


def resolve_target(
    target: Quantity | Sequence[Quantity] | None, weights: Sequence[float] | None, layout: Layout
) -> Target:
    """Functions come first in the result, and then all names and contrasts as one `Linear`."""
    size = len(layout.names)
    if target is None and layout.reference is not None and size > 1:
        # Differences from the mean of all, so that the choice of reference does not matter.
        centred = np.eye(size + 1, size) - 1 / (size + 1)
        return Target((Linear(tuple(map(tuple, centred.tolist()))),), (1.0,) * (size + 1))
    target = layout.slopes if target is None else target
    items = target if isinstance(target, tuple | list) else (target,)
    if not items:
        raise InputError("The list of targets is empty.")
    functions: list[Callable[[Array], Array]] = []
    function_weights: list[float] = []
    rows: list[tuple[float, ...]] = []
    row_weights: list[float] = []
    for item, weight in zip(items, weights or [1.0] * len(items), strict=True):
        if isinstance(item, str | Mapping):
            for row in layout.rows(item, "target"):
                rows.append(tuple(row.tolist()))
                row_weights.append(weight)
        elif callable(item):
            function = OfParameters(item, layout)
            function_weights += [weight] * len(function.value_layout().names)
            functions.append(trace(function, doubles(size)))
        else:
            raise InputError(
                f"A target is a name, a contrast as a dict, or a function, not {item!r}."
            )
    if rows:
        functions.append(Linear(tuple(rows)))
    return Target(tuple(functions), (*function_weights, *row_weights))
