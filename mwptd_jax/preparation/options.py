"""The one record of options that `fit`, `Study`, `simulate` and `plan` all take."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ..arguments import Estimator, PerRow, Proxies, Tuning, checked_learner
from ..core.covariance import TUNINGS
from ..design import Design
from ..errors import InputError, unknown_name
from ..messages import option
from ..results.uncertainty import checked_interval
from ..survey import Survey
from ..tables import Roles, Views
from ..tables.views import as_names
from .earlier import Earlier

CONTROLS = ("proxy", "learned")


@dataclass(frozen=True, kw_only=True)
class Options:
    """How a table is read, and how an estimate is made from it. `fit` documents each.

    Every check that needs no data is made at once.
    """

    proxies: Proxies | None = None
    expensive: Sequence[str] | None = None
    cluster: PerRow | None = None
    survey: Survey | None = None
    population: str | None = None
    strata: PerRow | None = None
    tuning: Tuning = "diagonal"
    control: str | None = None
    auxiliary: Sequence[str] = ()
    learner: Estimator | None = None
    small_sample: bool = False
    interval: str = "calibrated"
    seed: int = 0
    learn_from: Any = None  # an `Earlier`, once the record is made

    def __post_init__(self) -> None:
        object.__setattr__(self, "auxiliary", as_names(self.auxiliary, "auxiliary"))
        object.__setattr__(self, "small_sample", bool(self.small_sample))
        object.__setattr__(self, "learn_from", Earlier.of(self.learn_from))
        needs_learning = self._needs_learning
        checked_interval(self.interval)
        checked_learner(self.learner)
        if self.control not in (None, *CONTROLS):
            raise unknown_name("control", self.control, CONTROLS)
        if needs_learning and self.control == "proxy":
            learned = option("control", "learned")
            raise InputError(f"Auxiliary columns, several proxies and a learner need {learned}.")

    @property
    def roles(self) -> Roles:
        return Roles.of(self.proxies, self.expensive, self.survey, self.population)

    @property
    def _needs_learning(self) -> bool:
        return bool(self.roles.further or self.auxiliary) or self.learner is not None

    @property
    def is_calibrated(self) -> bool:
        return self.interval == "calibrated"

    def control_for(self, views: Views) -> str:
        """The name of the control variate that these columns get: "proxy", "learned" or "none"."""
        can_learn = views.unlike or self._needs_learning or self.learn_from is not None
        control = self.control or ("learned" if can_learn else "proxy")
        if control == "proxy" and views.unlike and not views.proxies:
            raise InputError(f"{views.notes[0]} That needs {option('control', 'learned')}.")
        if control == "learned" and views.gold:
            return "learned"
        return "proxy" if views.proxies else "none"

    def under(self, design: Design, has_unlike_proxy: Callable[[], bool]) -> Self:
        """The options under a design. One that learns the gold values has its fits use them too."""
        if self.control == "proxy":
            return self
        learns = design.method == "efficient" or self.learn_from is not None
        if not (learns or (design.auxiliary and has_unlike_proxy())):
            return self
        auxiliary = self.auxiliary or design.auxiliary
        learner = design.learner if self.learner is None else self.learner
        return replace(self, control="learned", auxiliary=auxiliary, learner=learner)

    def refuse_strata(self) -> None:
        """Raise if `strata` is given, for callers in which a design draws the labels."""
        if self.strata is not None:
            raise InputError(
                "strata says how labels in hand were drawn, but here the design draws them. To "
                "draw by strata, give it rule=mw.Stratified(...)."
            )

    def tuning_for(self, names: list[str]) -> tuple[str | None, np.ndarray | None]:
        """The tuning's name, or else its matrix Ω for parameters of these names."""
        if isinstance(tuning := self.tuning, str):
            if tuning not in TUNINGS:
                raise unknown_name("tuning", tuning, TUNINGS)
            return tuning, None
        if isinstance(tuning, pd.DataFrame) and set(tuning.index) == set(tuning) == set(names):
            tuning = tuning.loc[names, names]
        try:
            matrix = np.atleast_2d(np.array(tuning, dtype=float))
        except (TypeError, ValueError):
            matrix = np.zeros(0)
        if matrix.shape != (len(names),) * 2 or not np.isfinite(matrix).all():
            raise InputError(
                f"tuning must be one of {', '.join(TUNINGS)}, or a finite {len(names)} × "
                f"{len(names)} matrix."
            )
        return None, matrix
