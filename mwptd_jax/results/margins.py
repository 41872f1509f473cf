"""The part of a fit's result that gives marginal effects."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol, cast

from ..errors import InputError
from ..tables.views import as_names
from .estimates import Estimates

if TYPE_CHECKING:
    from .fit import FitResult


class Refitter(Protocol):
    def margins(self, fitted: "FitResult", chosen: tuple[str, ...]) -> Estimates: ...


@dataclass(frozen=True, eq=False, repr=False)
class WithMargins(Estimates):
    _call: Refitter | None = field(default=None, kw_only=True)

    def margins(self, columns: str | Sequence[str] | None = None) -> Estimates:
        """Average marginal effects on the outcome's mean, or on each level's probability.

        A numeric column has its derivative, through all interactions and transforms. A 0/1 column
        has the change from 0 to 1, and a category that from its reference level, as "g[T.b]". For
        `mnlogit` and `ologit` the names are "level:column". `columns` chooses some covariates.

        The average is over the population, so standard errors allow for the sampling of the
        covariates, and for the labels' noise if a covariate is gold.
        """
        fitted = cast("FitResult", self)
        if self._call is None:
            raise InputError(
                f"{fitted.model} has no marginal effects. They are for ols, logit, poisson, "
                "mnlogit, ologit, huber and quantreg. For a function of the parameters, use "
                "transform."
            )
        return self._call.margins(fitted, as_names(columns, "columns"))
