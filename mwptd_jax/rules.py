"""How a design estimates ρ(x̃): the expected squared error of the proxy's influence."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, runtime_checkable

from .arguments import Estimator, between, is_estimator, whole_number
from .errors import InputError

if TYPE_CHECKING:  # a stored design is read without JAX
    from jax import Array


@runtime_checkable
class Rule(Protocol):
    """A user's own rule: a regression of the errors on the cheap columns, written in JAX.

    The package raises any prediction below 0.01 to that value, and turns the predictions into
    probabilities. If a rule gives NaN or infinity, that wave is uniform, with a warning.

    Examples:
        >>> import jax.numpy as jnp
        >>> class KernelRule:
        ...     def expected_error(self, features, labelled, errors, weights):
        ...         distance = ((features[:, None] - labelled[None]) ** 2).sum(axis=2)
        ...         nearness = jnp.exp(-distance) * (weights > 0)[None]
        ...         return (nearness @ errors + 1) / (nearness.sum(axis=1) + 1)
        >>> isinstance(KernelRule(), Rule)
        True
    """

    def expected_error(
        self, features: "Array", labelled: "Array", errors: "Array", weights: "Array"
    ) -> "Array":
        """Predict the error of every unit.

        Args:
            features: (N, F) standardised cheap columns.
            labelled: (L, F) the features of the labelled units, then spare rows.
            errors: (L,) their squared errors, scaled to a population mean of one.
            weights: (L,) their multiwave weights; zero marks a spare row.

        Returns:
            (N,) the expected squared error of each unit.
        """


class NextWave(NamedTuple):
    """What a rule that is a function sees before each wave. All its numbers are JAX arrays.

    Attributes:
        columns: the table's numeric columns by name. Gold values are NaN where there is no label.
        number: of the wave to draw; the pilot is 1.
        params: the weighted fit to the labels so far, in the shape of `init`. In the pilot, or if
            that fit failed, it is the fit to the proxies, and failing that `init`.
        labelled: which rows have a label.
    """

    columns: "Mapping[str, Array]"
    number: "Array"
    params: Any
    labelled: "Array"


@dataclass(frozen=True, repr=False)
class Proportional:
    """Probabilities in proportion to a JAX function's scores, in the pilot too.

    A design takes the function itself as its `rule`. The scores are scaled to the wave's budget and
    kept within the overlap, so a row with a score of zero still has a small chance. Those of
    labelled rows do not matter.

    A NaN, infinite or negative score is refused in a study's pilot, and wherever a simulation finds
    one before it starts. A later one makes its wave uniform, with a warning or a note.

    Args:
        function: from a `NextWave` to one score for each row. Clusters are refused.

    Examples:
        >>> import jax.numpy as jnp
        >>> def doubt(wave):
        ...     return jnp.sqrt(wave.columns["p"] * (1 - wave.columns["p"]))
        >>> Proportional(doubt)
        Proportional(doubt)
    """

    function: Callable[[NextWave], Any]

    def __repr__(self) -> str:
        return f"Proportional({getattr(self.function, '__name__', type(self.function).__name__)})"


@dataclass(frozen=True)
class Automatic:
    """The default rule, which needs no settings.

    The pilot favours rows whose label would move the target most, as judged from the fit to the
    proxies. Later waves also use a model of the gold values, learned from the labels so far.

    Leverage is taken as a spread over nearby gold values, so categories and kinked losses have one
    too. If no proxy can stand in for the gold values, it is known only for a regression in which
    the outcome alone is expensive. A design's `prior` replaces it in the pilot.
    """


@dataclass(frozen=True)
class Uniform:
    """Every unlabelled unit is equally likely to be drawn, whatever the earlier labels show."""


@dataclass(frozen=True, repr=False)
class Knn:
    """The mean error of the `k` nearest labelled units, on standardised cheap columns.

    Ties in distance are never broken by the order of the rows. When rare rows carry most of the
    error, this rule can do far worse than uniform labelling, and its intervals can cover too
    seldom.

    Args:
        k: the number of labelled neighbours to average.
        columns: the cheap columns in which distance is measured. By default they are the model's
            cheap columns and proxies, and the design's auxiliary ones.
        pooling: the share of the overall mean error to mix in. The paper has none, but it
            protects against rare large errors that the nearest labels have not met.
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

    Args:
        by: a cheap column whose values are the strata, as in `"region"`, or a list of columns to
            cross. A mapping such as `{"y": 3, "z_pred": 5}` crosses so many quantile bins of each
            column; one with no more values than bins keeps its values.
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
    """The error that a scikit-learn style regressor predicts from the cheap columns.

    It runs outside JAX, so simulations with it are slow.

    Each wave fits an unfitted copy, as scikit-learn's `clone` makes it, so the original is never
    changed and nothing that it has learned is used. An object without `get_params` is copied whole.
    Another instance with the same class and settings reuses the compiled code.

    Args:
        estimator: an object with `fit(X, y)` and `predict(X)`. A copy is fitted for each wave.
    """

    estimator: Estimator

    def __post_init__(self) -> None:
        if not is_estimator(self.estimator):
            raise InputError("A Regressor needs an object with fit(X, y) and predict(X) methods.")
