"""The first wave of a real study whose design follows the leverage."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from jax import Array

from ..compiling.programs import compiled
from ..core.sample import Sample
from ..design import Design
from ..errors import InputError
from ..models import BaseModel
from ..preparation.imputers import leverage_for
from ..preparation.problem import bind, read
from ..preparation.samplers import scheme_for
from ..sampling.scores import LeverageScore
from ..sampling.wave import Scheme
from ..tables import Column, Roles, Table
from ..tables.proxies import without_gaps


def leverage_pilot(
    model: BaseModel,
    data: pd.DataFrame,
    roles: Roles,
    design: Design,
    cluster: str | None,
    budget: float,
    unlabelled: np.ndarray,
) -> np.ndarray | None:
    """The pilot's probabilities, if the model can be set up before there is any label."""
    for stand_ins in _stand_ins(Table(data), roles):
        try:
            views, units = read(model, data.assign(**stand_ins), roles, cluster)
            problem = bind(model, views, units, np.ones(len(data)))
            scheme = scheme_for(problem, design, LeverageScore(leverage_for(problem)))
        except InputError:
            continue
        sample = problem.population().sample
        return _probabilities(scheme, sample, problem.encoded.start, budget, unlabelled)
    return None


def _stand_ins(table: Table, roles: Roles) -> Iterator[dict[str, Column]]:
    """Guesses at what the gold columns will be like. They set the coding, and nothing else.

    A study's rehearsal has other stand-ins, which cycle through the declared levels to provoke
    errors. These stay close to the proxies, since the coding sets the pilot's probabilities.
    """
    proxies = {name: table.lenient(proxy) for name, proxy in roles.proxies.items()}
    for most in (None, 2) if proxies else ():  # the third word may be "unsure"
        yield {name: without_gaps(values, most) for name, values in proxies.items()}
    yield dict.fromkeys(roles.expensive, np.arange(len(table)) % 2.0)


@compiled("scheme")
def _probabilities(
    scheme: Scheme, sample: Sample, start: Array, budget: Array, unlabelled: Array
) -> Array:
    memory = scheme.start(sample, 0, start, scheme.fit_proxy(sample, start))
    return scheme.pilot(sample, memory, budget, unlabelled)
