"""Populations given as a JAX function (key, n) -> columns."""

import math
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..core import Rows
from ..core.frames import SURVEY_WEIGHT, SurveyFrame
from ..core.phases import Phases, Population
from ..core.rows import Columns
from ..design import Design
from ..errors import InputError
from ..kernels.compiling import doubles_in_every_thread
from ..models.tracing import trace
from ..preparation.features import Source, feature_matrix
from ..preparation.problem import Problem
from ..preparation.samplers import Prepared
from ..sampling import Sample
from ..sampling.error_models import StratumMeans
from ..sampling.scores import RuleScore
from ..sampling.wave import Scheme
from ..survey import Survey
from ..tables.reader import not_finite

PopulationFunction = Callable[[Array, int], Mapping[str, ArrayLike]]
REFERENCE_ROWS = 100_000


def _columns(draw: PopulationFunction, key: Array, n: int) -> Columns:
    """One draw of a population function, checked, as columns of floats."""
    columns = draw(key, n)
    if not isinstance(columns, Mapping):
        raise InputError("A population function must return a dict of columns.")
    arrays = {name: jnp.asarray(values, float) for name, values in columns.items()}
    if any(values.shape[:1] != (n,) for values in arrays.values()):
        raise InputError("A population function (key, n) must return columns of n rows.")
    return {name: a[:, 0] if a.shape[1:] == (1,) else a for name, a in arrays.items()}


def reference_table(draw: PopulationFunction) -> Columns:
    """One large draw, for checks, cut points and warm starts."""
    try:
        key = jax.random.key(0, impl="threefry2x32")
        traced = trace(lambda key: _columns(draw, key, REFERENCE_ROWS), key)
        with doubles_in_every_thread if traced.calls_back else nullcontext():
            return jax.device_get(jax.jit(lambda key: traced(key))(key))
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "A population function must draw with jax.random and compute with jax.numpy."
        ) from error


def generator(
    draw: PopulationFunction, n: int, problem: Problem, design: Design, prepared: Prepared
) -> tuple[Scheme, Callable[[Array], Population]]:
    """The scheme, and a function from a key to a Phase I sample with its gold values."""
    encoded, proxies = problem.encoded, problem.views.proxies
    _check_complete(problem)
    _check_encoding(problem)
    encode, cheap_entries, gold_entries = encoded.encode, list(encoded.cheap), list(encoded.gold)
    scheme, names, prior = prepared.scheme, prepared.scored.columns, design.prior
    recipes, survey, crossed = prepared.recipes, problem.views.roles.survey, prepared.scored.bins
    if crossed:  # a new draw can fill a stratum that the reference table left empty
        strata = math.prod(bins.size for bins in crossed)
        scheme = replace(scheme, score=RuleScore(StratumMeans(strata)))

    def generate(key: Array) -> Population:
        columns = _columns(draw, key, n)
        gold = encode(columns)
        cheap = encode(columns | {name: columns[proxy] for name, proxy in proxies.items()})
        frame = problem.phases.frame
        if survey is not None and isinstance(frame, SurveyFrame):
            cheap[SURVEY_WEIGHT], *ids = _surveyed(survey, columns, n)
            frame = frame.of_ids(*ids)

        def read(source: Source) -> Array:
            return (cheap if source.is_entry else columns)[source.name]

        strata = jnp.zeros(n, jnp.int32)
        for bins in crossed:
            strata = bins.crossed(strata, columns[bins.column], jnp)
        sample = Sample(
            cheap=Rows({entry: cheap[entry] for entry in cheap_entries}),
            features=feature_matrix([columns[name] for name in names], n, jnp),
            strata=strata,
            prior=None if prior is None else columns[prior],
            predictors=tuple(recipe(read, n, jnp) for recipe in recipes),
            phases=Phases(frame),
        )
        return Population(sample, {entry: gold[entry] for entry in gold_entries})

    return scheme, trace(generate, jax.random.key(0, impl="threefry2x32"))


def _surveyed(survey: Survey, columns: Columns, n: int) -> tuple[Array, Array, Array]:
    """Each row's weight, stratum and primary unit."""
    weights = jnp.ones(n) if survey.weights is None else columns[survey.weights]
    strata = jnp.zeros(n) if survey.strata is None else columns[survey.strata]
    ids = jnp.arange(n, dtype=float) if survey.psu is None else columns[survey.psu]
    return weights / weights.mean(), strata, ids


def _check_complete(problem: Problem) -> None:
    """Refuse NaN and infinity. Gaps are filled on the host, which no new draw passes through."""
    table = problem.views.table
    for name in table.read:
        if not_finite(table[name]).any():
            raise InputError(
                f"The population function's column {name!r} holds NaN or infinite values. Fill "
                "them in the function, or pass a table."
            )


def _check_encoding(problem: Problem) -> None:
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
