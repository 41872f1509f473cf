"""How a design estimates ρ(x̃): the expected squared error of the proxy's influence."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from .checks import between, whole_number
from .errors import InputError


@runtime_checkable
class Rule(Protocol):
    """A user's own rule: a regression of the errors on the cheap columns, written in JAX."""

    def expected_error(self, features: Any, labelled: Any, errors: Any, weights: Any) -> Any:
        """Predict the error of every unit.

        Args:
            features: (N, F) standardised cheap columns.
            labelled: (L, F) the features of the labelled units, then spare rows.
            errors: (L,) their squared errors, scaled to a population mean of one.
            weights: (L,) their multiwave weights; zero marks a spare row.
        """


@dataclass(frozen=True)
class Automatic:
    """The default: the loss's leverage first, then also a model of the gold values."""


@dataclass(frozen=True)
class Uniform:
    """Every unlabelled unit is equally likely."""


@dataclass(frozen=True, repr=False)
class Knn:
    """The mean error of the `k` nearest labelled units, on standardised cheap columns.

    `columns` defaults to the model's cheap columns and proxies, and the design's auxiliary ones.
    `pooling` mixes in that share of the overall mean error. The paper has none, but it protects
    against rare large errors that the nearest labels have not met.
    """

    k: int = 20
    columns: Sequence[str] | None = None
    pooling: float = 0.0

    def __repr__(self) -> str:
        return f"Knn({', '.join(f'{name}={value}' for name, value in vars(self).items() if value)})"

    def __post_init__(self) -> None:
        object.__setattr__(self, "pooling", self.pooling and between(self.pooling, "pooling"))
        object.__setattr__(self, "k", whole_number(self.k, "k", 1))
        if self.columns is not None:
            names = (self.columns,) if isinstance(self.columns, str) else tuple(self.columns)
            object.__setattr__(self, "columns", names)


@dataclass(frozen=True, init=False, repr=False)
class Stratified:
    """The mean error in each stratum.

    `Stratified({"y": 3, "z_pred": 5})` crosses quantile bins of cheap columns; a column with no
    more values than bins keeps its values. `Stratified("region")` uses a column's values.
    """

    bins: tuple[tuple[str, int | None], ...]

    def __init__(self, by: str | Sequence[str] | Mapping[str, int | None]) -> None:
        names = [by] if isinstance(by, str) else by
        if not isinstance(names, Sequence | Mapping) or not names:
            raise InputError('Stratified needs a column, or bins as in {"y": 3, "z_pred": 5}.')
        bins = names if isinstance(names, Mapping) else dict.fromkeys(names)
        pairs = [
            (name, None if count is None else whole_number(count, f"The bins of {name!r}", 1))
            for name, count in bins.items()
        ]
        object.__setattr__(self, "bins", tuple(pairs))

    def __repr__(self) -> str:
        plain = all(count is None for _, count in self.bins)
        return f"Stratified({[name for name, _ in self.bins] if plain else dict(self.bins)})"


@dataclass(frozen=True)
class Regressor:
    """Any scikit-learn style regressor: an object with `fit(X, y)` and `predict(X)`.

    A copy is fitted for each wave. It runs on the host, so simulations with it are slow.
    """

    estimator: Any

    def __post_init__(self) -> None:
        if not (hasattr(self.estimator, "fit") and hasattr(self.estimator, "predict")):
            raise InputError("A Regressor needs an object with fit(X, y) and predict(X) methods.")
