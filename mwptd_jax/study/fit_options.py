"""The options of `fit` that a study passes on."""

from collections.abc import Sequence
from typing import TypedDict

from ..arguments import Proxies, Tuning
from ..survey import Survey


class CommonFitOptions(TypedDict, total=False):
    """The study itself sets the data, the weights and the clusters."""

    proxies: Proxies | None
    tuning: Tuning
    control: str | None
    auxiliary: Sequence[str]
    small_sample: bool
    seed: int
    interval: str
    learner: object
    survey: Survey | None
    population: str | None


class StudyFitOptions(CommonFitOptions, total=False):
    """Those, and the study's own option."""

    outcome_range: Sequence[float] | None
