"""The arguments of a fit beside its model and its data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from ..arguments import Estimator, PerRow, Proxies, Tuning
from ..checks import checked_learner
from ..core.covariance import TUNINGS, FixedTuning
from ..errors import InputError, unknown_name
from ..results.uncertainty import checked_interval
from ..survey import Survey
from ..tables import Roles, Views
from ..tables.views import as_names

CONTROLS = ("proxy", "learned")


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """`fit` documents each."""

    proxies: Proxies | None
    weights: PerRow | None
    tuning: Tuning
    expensive: Sequence[str] | None
    cluster: PerRow | None
    control: str | None
    auxiliary: Sequence[str]
    small_sample: bool
    seed: int
    interval: str
    learner: Estimator | None
    strata: PerRow | None
    survey: Survey | None
    population: str | None

    def roles(self) -> Roles:
        return Roles.of(self.proxies, self.expensive, self.survey, self.population)

    def checked(self, roles: Roles) -> Self:
        """With every check made that needs no data."""
        auxiliary, control = as_names(self.auxiliary, "auxiliary"), self.control
        checked_interval(self.interval)
        checked_learner(self.learner)
        if control not in (None, *CONTROLS):
            raise unknown_name("control", control, CONTROLS)
        if auxiliary or roles.further or self.learner is not None:
            if control == "proxy":
                raise InputError(
                    'Auxiliary columns, several proxies and a learner need control="learned".'
                )
            control = "learned"
        return replace(
            self, auxiliary=auxiliary, control=control, small_sample=bool(self.small_sample)
        )

    def control_for(self, views: Views) -> str:
        """The control variate that these columns get: "proxy", "learned" or "none"."""
        control = self.control or ("learned" if views.unlike else "proxy")
        if control == "proxy" and views.unlike and not views.proxies:
            raise InputError(f'{views.notes[0]} That needs control="learned".')
        if control == "learned" and views.gold:
            return "learned"
        return "proxy" if views.proxies else "none"


def checked_tuning(tuning: Tuning, names: list[str]) -> FixedTuning:
    """A tuning's name, or its matrix as nested tuples, by which compiled code can be cached."""
    if isinstance(tuning, str):
        if tuning not in TUNINGS:
            raise unknown_name("tuning", tuning, TUNINGS)
        return tuning
    if isinstance(tuning, pd.DataFrame) and set(tuning.index) == set(tuning) == set(names):
        tuning = tuning.loc[names, names]
    try:
        matrix = np.atleast_2d(np.asarray(tuning, dtype=float))
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.shape != (len(names),) * 2 or not np.isfinite(matrix).all():
        raise InputError(
            f"tuning must be one of {', '.join(TUNINGS)}, or a finite {len(names)} × "
            f"{len(names)} matrix."
        )
    return tuple(map(tuple, matrix.tolist()))
