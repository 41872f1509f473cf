"""Populations given as a JAX function (key, n, **scenario) -> columns.

The function is compiled apart from the studies that label its tables. So another function, or
another number of rows, does not compile those again.
"""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..core import Rows
from ..core.draws import PHASE_ONE, derive_key, key_bits
from ..core.frames import SURVEY_WEIGHT, Frame, SurveyFrame
from ..core.phases import Phases, Population
from ..core.rows import Columns, Values, repeating_last
from ..design import Design
from ..errors import InputError, MwptdError, listed
from ..kernels.arithmetic import stored
from ..models.tracing import Traced, has_tracers, trace
from ..preparation.features import Bins, Recipe, Source, feature_matrix
from ..preparation.hints import Hint, NamedHint
from ..preparation.problem import Problem
from ..preparation.recognition import evaluated
from ..preparation.samplers import Prepared, as_one_array
from ..sampling import Sample
from ..sampling.error_models import StratumMeans
from ..sampling.scores import RuleScore
from ..sampling.wave import Scheme
from ..survey import Survey
from ..tables import Table
from ..tables.reader import not_finite

PopulationFunction = Callable[..., Mapping[str, ArrayLike]]
Scenario = Mapping[str, Any]
REFERENCE_ROWS = 100_000
NOT_JAX = "A population function must draw with jax.random and compute with jax.numpy."

# --------------------------------------------------------------------------------------------------
# The user's function in one scenario.


def drawn_columns(draw: PopulationFunction, key: Array, n: int, scenario: Scenario) -> Columns:
    """One draw of a population function, checked, as columns of floats."""
    columns = draw(key, n, **scenario)
    if not isinstance(columns, Mapping):
        raise InputError("A population function must return a dict of columns.")
    arrays = {name: jnp.asarray(values, float) for name, values in columns.items()}
    if any(values.shape[:1] != (n,) for values in arrays.values()):
        raise InputError("A population function (key, n) must return columns of n rows.")
    return {name: a[:, 0] if a.shape[1:] == (1,) else a for name, a in arrays.items()}


def check_keywords(function: Callable[..., object], what: str, given: int, names: Scenario) -> None:
    """Refuse keywords that a function does not take, or lacks, after its `given` arguments."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # it does not say
        return
    try:
        signature.bind_partial(*[None] * given, **names)
        signature.bind(*[None] * given, **names)
    except TypeError as error:
        keywords = listed(names, 12) or "none"
        raise InputError(
            f"{what} cannot be called with the scenario's keywords ({keywords}): {error}. "
            f"It takes ({', '.join(signature.parameters)})."
        ) from None


@dataclass(frozen=True)
class TableMaker:
    """A population function as compiled code takes it."""

    function: Traced  # from a key's bits and a scenario's numbers to a tuple of columns
    names: tuple[str, ...]

    def at(self, bits: Array, numbers: Columns) -> Columns:
        return dict(zip(self.names, self.function(bits, numbers), strict=True))

    def __call__(self, inputs: tuple[Array, Columns], number: Array, _: None) -> Columns:
        """The table of one replication, from the seed and the scenario's numbers."""
        seed, numbers = inputs
        return self.at(key_bits(derive_key(derive_key(seed, number), PHASE_ONE)), numbers)


@dataclass(frozen=True)
class Drawing:
    """A population function in one scenario."""

    draw: PopulationFunction
    scenario: Scenario
    numbers: Columns  # those of its values that reach compiled code as data

    @classmethod
    def of(cls, draw: PopulationFunction, scenario: Scenario) -> "Drawing":
        """A scenario's numbers are data, unless the function needs them as Python's own."""
        check_keywords(draw, "The population function", 2, scenario)
        numbers = {
            name: value if has_tracers(value) else _in_numpy(value)
            for name, value in scenario.items()
            if _is_numeric(value)
        }
        floats = {name: values for name, values in numbers.items() if values.dtype.kind == "f"}
        for data in (numbers, floats):
            try:
                if data:
                    cls(draw, scenario, data).maker(REFERENCE_ROWS)
                    return cls(draw, scenario, data)
            except Exception:  # such as a shape, or a test by `if`; any true fault comes again
                continue
        return cls(draw, scenario, {k: v for k, v in numbers.items() if has_tracers(v)})

    def maker(self, n: int, room: int | None = None, names: list[str] | None = None) -> TableMaker:
        """The function for `n` rows, padded to `room`; and for these columns alone, if any."""
        fixed = {name: v for name, v in self.scenario.items() if name not in self.numbers}
        found = list(names or ())
        table = partial(_table, self.draw, fixed, n, room or n, found)
        shapes = {
            name: jax.ShapeDtypeStruct(v.shape, np.float64 if v.dtype.kind == "f" else v.dtype)
            for name, v in self.numbers.items()
        }
        try:
            return TableMaker(trace(table, np.zeros(2, np.uint32), shapes), tuple(found))
        except jax.errors.JAXTypeError as error:
            raise InputError(NOT_JAX) from error
        except MwptdError:
            raise
        except Exception as error:
            where = f" in the scenario {dict(self.scenario)}" if self.scenario else ""
            cause = f"{type(error).__name__}: {error}"
            raise InputError(f"The population function failed{where}: {cause}") from error

    def large_table(self, number: int = 0) -> Columns:
        """One large draw. The first serves for checks, cut points and warm starts."""
        maker, bits = self.maker(REFERENCE_ROWS), np.array([0, number], np.uint32)
        return dict(zip(maker.names, evaluated(maker.function, (bits, self.numbers)), strict=True))


def _in_numpy(value: Any) -> np.ndarray:
    array = np.array(value)
    return array.astype(float) if array.dtype.kind == "f" else array


def _is_numeric(value: object) -> bool:
    if isinstance(value, np.ndarray | jax.Array):
        return np.issubdtype(value.dtype, np.number)
    return isinstance(value, Real) and np.asarray(value).dtype.kind in "if"


def _table(
    draw: PopulationFunction,
    fixed: Scenario,
    n: int,
    room: int,
    names: list[str],
    bits: Array,
    numbers: Columns,
) -> tuple[Array, ...]:
    """The padded columns in the order of `names`. If that is empty, it is filled with all."""
    key = jax.random.wrap_key_data(bits, impl="threefry2x32")
    columns = drawn_columns(draw, key, n, {**fixed, **numbers})
    names[:] = names or sorted(columns, key=str)
    return stored(repeating_last(stored(tuple(columns[name] for name in names)), room))


# --------------------------------------------------------------------------------------------------
# From a drawn table to the arrays of a study.


class Landmarks(NamedTuple):
    """What arranging a table takes from the large draw. As data, it can differ by scenario."""

    cuts: tuple[Values, ...]  # of each column of a stratified rule
    scales: tuple[tuple[Values, ...], ...]  # of each recipe
    hints: tuple[Any, ...]  # the arrays of each


@dataclass(frozen=True)
class Arrangement:
    """How a population function's columns become a Phase I sample with its gold values."""

    encode: Callable[[Columns], Columns]
    proxies: Mapping[str, str]
    cheap: tuple[str, ...]  # entries
    gold: tuple[str, ...]
    features: tuple[str, ...]  # columns
    bins: tuple[Bins, ...]
    recipes: tuple[Recipe, ...]
    hints: tuple[Hint, ...]
    doubts: tuple[str, ...]  # among the hints' columns
    prior: str | None
    cost: str | None
    frame: Frame
    survey: Survey | None
    is_named: bool  # a user's function sees the columns

    @classmethod
    def of(
        cls, problem: Problem, design: Design, prepared: Prepared, is_named: bool
    ) -> "Arrangement":
        encoded, scored, frame = problem.encoded, prepared.scored, problem.phases.frame
        return cls(
            encoded.encode,
            problem.views.proxies,
            tuple(encoded.cheap),
            tuple(encoded.gold),
            scored.columns,
            scored.bins,
            prepared.recipes,
            prepared.hints,
            tuple(scored.doubts or ()),
            design.prior,
            design.cost,
            jax.tree.map(lambda ids: ids[:0], frame),  # each table has its own
            problem.views.roles.survey,
            is_named,
        )

    def scheme(self, scheme: Scheme) -> Scheme:
        """The scheme with every stratum, as a new draw can fill one that was empty before."""
        strata = math.prod(bins.size for bins in self.bins)
        return replace(scheme, score=RuleScore(StratumMeans(strata))) if self.bins else scheme

    @property
    def landmarks(self) -> Landmarks:
        return Landmarks(
            tuple(bins.cuts for bins in self.bins),
            tuple(recipe.scales for recipe in self.recipes),
            tuple(hint.arrays for hint in self.hints),
        )

    def own_landmarks(self, columns: Columns) -> Landmarks:
        """The landmarks of these very columns, as a real study would find them."""
        hints = self.landmarks.hints
        read = self._reader(columns | self._hinted(columns, hints), self._cheap(columns))
        cuts = tuple(bins.cuts_of(columns[bins.column]) for bins in self.bins)
        return Landmarks(cuts, tuple(recipe.scales_of(read) for recipe in self.recipes), hints)

    def _hinted(self, columns: Columns, arrays: tuple[Any, ...]) -> Columns:
        """The columns of all the hints."""
        read, rows = self._reader(columns, {}), Rows(columns).length
        found: Columns = {}
        for number, hint in enumerate(map(Hint.with_arrays, self.hints, arrays)):
            for group in NamedHint.of(number, hint(read, rows, jnp)):
                found |= group
        return found

    def _cheap(self, columns: Columns) -> Columns:
        return self.encode(columns | {name: columns[p] for name, p in self.proxies.items()})

    @staticmethod
    def _reader(columns: Columns, entries: Columns) -> Callable[[Source], Values]:
        return lambda source: (entries if source.is_entry else columns)[source.name]

    def __call__(self, columns: Columns, landmarks: Landmarks) -> Population:
        rows, frame = Rows(columns).length, self.frame
        gold, cheap = self.encode(columns), self._cheap(columns)
        if self.survey is not None and isinstance(frame, SurveyFrame):
            cheap[SURVEY_WEIGHT], *ids = surveyed(self.survey, columns)
            frame = frame.of_ids(*ids)
        strata = jnp.zeros(rows, jnp.int32)
        for bins, cuts in zip(self.bins, landmarks.cuts, strict=True):
            strata = bins._replace(cuts=cuts).crossed(strata, columns[bins.column], jnp)
        recipes = map(Recipe.with_scales, self.recipes, landmarks.scales)
        hinted = self._hinted(columns, landmarks.hints)
        read = self._reader(columns | hinted, cheap)
        sample = Sample(
            cheap=Rows({entry: cheap[entry] for entry in self.cheap}),
            features=feature_matrix([columns[name] for name in self.features], rows, jnp),
            strata=strata,
            prior=None if self.prior is None else columns[self.prior],
            predictors=tuple(recipe(read, rows, jnp) for recipe in recipes),
            phases=Phases(frame),
            named=columns if self.is_named else None,
            cost=None if self.cost is None else columns[self.cost],
            doubts=as_one_array({name: hinted[name] for name in self.doubts}, jnp),
        )
        return Population(sample, {entry: gold[entry] for entry in self.gold})


def surveyed(survey: Survey, columns: Columns) -> tuple[Values, Values, Values]:
    """Each row's weight, stratum and primary unit, in NumPy or JAX."""
    rows, xp = Rows(columns).length, next(iter(columns.values())).__array_namespace__()
    weights = xp.ones(rows) if survey.weights is None else columns[survey.weights]
    strata = xp.zeros(rows) if survey.strata is None else columns[str(survey.strata)]
    ids = xp.arange(rows, dtype=float) if survey.psu is None else columns[survey.psu]
    return weights / weights.mean(), strata, ids


def check_complete(table: Table) -> None:
    """Refuse NaN and infinity. Gaps are filled on the host, which no new draw passes through."""
    for name in table.read:
        if not_finite(table[name]).any():
            raise InputError(
                f"The population function's column {name!r} holds NaN or infinite values. Fill "
                "them in the function, or pass a table."
            )


def check_encoding(problem: Problem) -> None:
    """Refuse a formula whose columns JAX cannot reproduce. It can for elementwise numeric terms."""
    views, expected = problem.views, problem.encoded.cheap | problem.encoded.gold
    try:
        found = problem.encoded.encode(views.cheap | views.gold)
        same = all(
            found[entry].shape == values.shape and np.allclose(found[entry], values)
            for entry, values in expected.items()
            if entry != SURVEY_WEIGHT
        )
    except (NameError, AttributeError, TypeError):
        same = False
    if not same:
        raise InputError(
            "With a population function, a formula can use numeric columns, their products and "
            "elementwise functions. Compute other terms in the function, or pass a table."
        )
