"""From a fit after every wave to the one at which a study would have stopped."""

import jax
import numpy as np

from ..core import Status
from ..diagnosis.cautions import reliable_labels
from ..results.simulation import DESIGN, interval_ends
from .outcome import Outcome

GOAL_ALPHA = 0.05


def at_the_stop(looks: Outcome, goal: float, parameters: int) -> Outcome:
    """Each replication's first look at which all targets are as narrow as `goal`, or its last.

    The arrays of `looks` lead with (replications, looks), and the targets follow the parameters.
    """
    ours = jax.tree.map(lambda values: values[:, :, DESIGN], looks)
    with np.errstate(invalid="ignore"):
        lower, upper = interval_ends(ours, GOAL_ALPHA / 2)
        stops = ((upper - lower)[..., parameters:] <= goal).all(axis=-1)
    stops &= (ours.status == Status.OK) & (ours.effective_labels >= reliable_labels(parameters))
    stops[:, -1] = True
    last = jax.tree.map(lambda values: values[np.arange(len(stops)), stops.argmax(axis=1)], looks)
    last = last._replace(effective_labels=None)
    return jax.tree.map(lambda a: a[..., :parameters] if a.ndim > 2 else a, last)
