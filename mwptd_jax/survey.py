"""How the rows themselves were sampled."""

from dataclasses import asdict, dataclass

from .errors import InputError, unknown_name

POPULATIONS = ("infinite", "finite")


@dataclass(frozen=True)
class Survey:
    """The rows are a survey sample. Each argument names a cheap column, and may be left out.

    Args:
        weights: how many members of the population each row stands for, on any scale.
        strata: the strata within which primary units were drawn.
        psu: the primary sampling units, numbered within strata or overall. Alone, it names any
            groups of correlated rows that are labelled singly, such as conversations.

    Primary units count as drawn with replacement, which is usual and slightly conservative.
    """

    weights: str | None = None
    strata: str | None = None
    psu: str | None = None

    def __post_init__(self) -> None:
        for role, name in asdict(self).items():
            if not isinstance(name, str | None):
                raise InputError(f"A survey's {role} must be the name of a column.")
        if not self.columns:
            raise InputError("A survey needs at least one of weights, strata and psu.")

    @property
    def columns(self) -> list[str]:
        """The columns that it names."""
        return [name for name in (self.weights, self.strata, self.psu) if name is not None]


def checked_survey(survey: object) -> Survey | None:
    if not isinstance(survey, Survey | None):
        raise InputError('survey must be a mw.Survey, as in mw.Survey(weights="w", psu="c").')
    return survey


def is_finite(population: object) -> bool:
    if population is not None and not (isinstance(population, str) and population in POPULATIONS):
        shown = population if isinstance(population, str) else type(population).__name__
        raise unknown_name("population", shown, POPULATIONS)
    return population == "finite"
