"""From a fit after every wave to the one at which a study would have stopped."""

import jax
import numpy as np

from ..core import Status
from ..design import GOAL_ALPHA, reaches_goal
from ..results.simulation import DESIGN, interval_ends
from .outcome import Outcome


def at_the_stop(looks: Outcome, goal: float, parameters: int) -> Outcome:
    """Each replication's first look at which all targets are as narrow as `goal`, or its last.

    The arrays of `looks` lead with (replications, looks), and the targets follow the parameters.
    The last level of calibrated intervals is the goal's.
    """
    ours = jax.tree.map(lambda values: values[:, :, DESIGN], looks)
    with np.errstate(invalid="ignore"):
        lower, upper = interval_ends(ours, GOAL_ALPHA / 2, level=-1)
        stops = reaches_goal((upper - lower)[..., parameters:], ours.warned[..., parameters:], goal)
    stops &= ours.status == Status.OK
    stops[:, -1] = True
    last = jax.tree.map(lambda values: values[np.arange(len(stops)), stops.argmax(axis=1)], looks)
    last = last._replace(warned=None) if last.ends is None else last
    return jax.tree.map(lambda a: a[..., :parameters] if a.ndim > 2 else a, last)
