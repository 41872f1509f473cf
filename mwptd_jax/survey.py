"""How the rows themselves were sampled."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from .errors import InputError, unknown_name

POPULATIONS = ("infinite", "finite")


@dataclass(frozen=True)
class Survey:
    """The rows are a survey sample. Each argument names cheap columns, and may be left out.

    Args:
        weights: how many members of the population each row stands for, on any scale.
        strata: the strata within which primary units were drawn. With a list of columns, each
            combination of their values is one.
        psu: the primary sampling units, numbered within strata or overall. Alone, it names any
            groups of correlated rows that are labelled singly, such as conversations.

    Primary units count as drawn with replacement, which is usual and slightly conservative.

    The variance:
        It comes from the spread of the primary units' totals within strata, which includes the
        error from labelling. With `psu`, intervals use Student's t, whose degrees of freedom are
        the primary units minus the strata. A calibrated interval counts only those that inform its
        parameter.

        A stratum's only primary unit is compared with the mean of all, which widens the intervals
        and brings a warning. With two in each stratum the variance is itself noisy, and Wald
        intervals cover too seldom. Calibrated ones distrust a small design effect, so they are
        wider than need be where the strata explain much.

    Weights and clusters:
        A weight of 0 is allowed, and keeps the row's primary unit in the design. A study's waves
        take the survey's weights into account, but `center`, `scale` and the like in a formula do
        not. One over a row's probability of being labelled is another weight, which still goes in
        `fit(weights=...)`. Each cluster must lie within one primary unit.
    """

    weights: str | None = None
    strata: str | Sequence[str] | None = None
    psu: str | None = None

    def __post_init__(self) -> None:
        for role in ("weights", "psu"):
            if not isinstance(getattr(self, role), str | None):
                raise InputError(f"A survey's {role} must be the name of a column.")
        strata = _names(self.strata, "strata")
        object.__setattr__(self, "strata", strata if len(strata) > 1 else next(iter(strata), None))
        if not self.columns:
            raise InputError("A survey needs at least one of weights, strata and psu.")

    @property
    def columns(self) -> list[str]:
        """The columns that it names."""
        names = (self.weights, *_names(self.strata, "strata"), self.psu)
        return [name for name in names if name is not None]

    def spec(self) -> dict[str, Any]:
        """Its arguments in plain JSON values."""
        return {k: list(v) if isinstance(v, tuple) else v for k, v in vars(self).items()}


def _names(given: object, role: str) -> tuple[str, ...]:
    """No column's name, one, or several different ones."""
    is_several = isinstance(given, Iterable) and not isinstance(given, str)
    names = () if given is None else tuple(given) if is_several else (given,)  # type: ignore[arg-type]
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise InputError(f"A survey's {role} must be the name of a column, or of different ones.")
    return tuple(map(str, names))


def checked_survey(survey: object) -> Survey | None:
    if not isinstance(survey, Survey | None):
        raise InputError('survey must be a mw.Survey, as in mw.Survey(weights="w", psu="c").')
    return survey


def is_finite(population: object) -> bool:
    """Whether the `population` option says "finite". An unknown value is refused."""
    if population is not None and not (isinstance(population, str) and population in POPULATIONS):
        shown = population if isinstance(population, str) else type(population).__name__
        raise unknown_name("population", shown, POPULATIONS)
    return population == "finite"
