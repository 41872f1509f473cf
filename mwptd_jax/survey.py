"""How the rows themselves were sampled."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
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
        replicates: the columns of replicate weights that a survey gives in place of its strata and
            primary units. They are whole weights, on the scale of `weights`.
        scale: with replicates, the variance is `scale` times the sum of the squared differences
            between their estimates and the estimate. Give one number, or one for each replicate.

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

    Replicate weights:
        The survey's documentation gives the scale. For R replicates it is (R - 1) / R for a
        jackknife, 1 / R for balanced half-samples, 1 / (R (1 - ρ)²) for Fay's, and 4 / R for
        successive differences. A scale that implies far too little or too much variance brings a
        warning. The degrees of freedom are the rank of the replicate weights minus one.

        With every row labelled and a smooth loss, each replicate is fitted, as by R's
        `svrepdesign(mse = TRUE)`. Otherwise its estimate is taken to first order, which also suits
        quantiles. Replicates that vary too little for some rows, as in a stratum taken with
        certainty, would hide the error of labelling those, so that is added. A row of weight 0 is
        left out of every replicate too.

    Weights and clusters:
        A weight of 0 is allowed, and keeps the row's primary unit in the design. A study's waves
        take the survey's weights into account, but `center`, `scale` and the like in a formula do
        not. One over a row's probability of being labelled is another weight, which still goes in
        `fit(weights=...)`. Each cluster must lie within one primary unit.
    """

    weights: str | None = None
    strata: str | Sequence[str] | None = None
    psu: str | None = None
    _: KW_ONLY
    replicates: Sequence[str] = ()
    scale: float | Sequence[float] | None = None

    def __post_init__(self) -> None:
        for role in ("weights", "psu"):
            if not isinstance(getattr(self, role), str | None):
                raise InputError(f"A survey's {role} must be the name of a column.")
        strata = _names(self.strata, "strata")
        object.__setattr__(self, "strata", strata if len(strata) > 1 else next(iter(strata), None))
        object.__setattr__(self, "replicates", _names(self.replicates, "replicates"))
        if self.replicates or self.scale is not None:
            self._check_replicates()
            object.__setattr__(self, "scale", _scales(self.scale, len(self.replicates)))
        if not self.columns:
            raise InputError("A survey needs at least one of weights, strata and psu.")

    def _check_replicates(self) -> None:
        if len(self.replicates) < 2:
            raise InputError("Replicate weights are two or more columns, and a scale for them.")
        if self.strata or self.psu:
            raise InputError(
                "Replicate weights stand for a survey's strata and primary units. Give one or the "
                "other."
            )
        if self.weights in self.replicates:
            raise InputError(f"{self.weights!r} is the survey's own weight, and no replicate.")

    def __repr__(self) -> str:
        return f"Survey({', '.join(f'{name}={value!r}' for name, value in self.spec().items())})"

    @property
    def columns(self) -> list[str]:
        """The columns that it names."""
        names = (self.weights, *_names(self.strata, "strata"), self.psu, *self.replicates)
        return [name for name in names if name is not None]

    def spec(self) -> dict[str, Any]:
        """Its arguments in plain JSON values; those of replicates only if it has any."""
        names = ["weights", "strata", "psu"] + ["replicates", "scale"] * bool(self.replicates)
        values = {name: getattr(self, name) for name in names}
        return {name: list(v) if isinstance(v, tuple) else v for name, v in values.items()}


def _scales(given: object, count: int) -> float | tuple[float, ...]:
    """One positive number, or one for each of `count` replicates."""
    scales = tuple(given) if isinstance(given, Iterable) else (given,)
    positive = [float(s) for s in scales if isinstance(s, Real) and 0 < float(s) < math.inf]
    if len(positive) < len(scales) or len(scales) not in (1, count):
        raise InputError(
            f"The replicates need a scale: a positive number, or one for each of the {count}, not "
            f"{given!r:.80}. The survey's documentation gives it; for {count} jackknife replicates "
            f"it is {(count - 1) / count:.4g}, and for balanced half-samples {1 / count:.4g}."
        )
    return positive[0] if len(positive) == 1 else tuple(positive)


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
