"""Populations given as a JAX function (key, n) -> columns."""

import math
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..compiling.scopes import doubles_in_every_thread
from ..core import Rows
from ..core.phases import PrimaryUnits
from ..core.rows import Columns
from ..core.sample import Population
from ..design import Design
from ..errors import InputError
from ..models.tracing import trace
from ..preparation.features import feature_matrix
from ..preparation.phases import SURVEY_WEIGHT
from ..preparation.predictors import Source
from ..preparation.problem import Problem
from ..preparation.samplers import Prepared
from ..recognition.simulations import PopulationFunction
from ..sampling import Sample, Sampler
from ..sampling.error_models import StratumMeans
from ..survey import Survey
from ..tables.frames import not_finite

REFERENCE_ROWS = 100_000


def _columns(draw: PopulationFunction, key: Array, n: int) -> Columns:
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
) -> tuple[Sampler, Callable[[Array], Population]]:
    """The sampler, and a function from a key to a Phase I sample with its gold values."""
    encoded, proxies = problem.encoded, problem.views.proxies
    _check_complete(problem)
    _check_encoding(problem)
    encode, cheap_entries, gold_entries = encoded.encode, list(encoded.cheap), list(encoded.gold)
    sampler, names, prior = prepared.sampler, prepared.feature_names, design.prior
    recipe, survey, crossed = prepared.recipe, problem.views.roles.survey, prepared.bins
    if crossed:  # a new draw can fill a stratum that the reference table left empty
        sampler = replace(sampler, rule=StratumMeans(math.prod(bins.size for bins in crossed)))

    def generate(key: Array) -> Population:
        columns = _columns(draw, key, n)
        gold = encode(columns)
        cheap = encode(columns | {name: columns[proxy] for name, proxy in proxies.items()})
        phases = problem.phases
        if survey is not None and phases is not None:
            cheap[SURVEY_WEIGHT], primary = _surveyed(survey, columns, n)
            phases = replace(phases, primary=primary)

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
            predictors=None if recipe is None else recipe(read, n, jnp),
            phases=phases,
        )
        return Population(sample, {entry: gold[entry] for entry in gold_entries})

    return sampler, trace(generate, jax.random.key(0, impl="threefry2x32"))


def _surveyed(survey: Survey, columns: Columns, n: int) -> tuple[Array, PrimaryUnits]:
    weights = jnp.ones(n) if survey.weights is None else columns[survey.weights]
    strata = jnp.zeros(n) if survey.strata is None else columns[survey.strata]
    ids = jnp.arange(n, dtype=float) if survey.psu is None else columns[survey.psu]
    return weights / weights.mean(), PrimaryUnits.of(strata, ids)


def _check_complete(problem: Problem) -> None:
    """A table's gaps are filled on the host, which cannot be done for each new draw."""
    table = problem.views.table
    for name in table.read:
        if not_finite(table[name]).any():
            raise InputError(
                f"The population function's column {name!r} holds NaN or infinite values. Fill "
                "them in the function, or pass a table."
            )


def _check_encoding(problem: Problem) -> None:
    """JAX has to reproduce the formula's columns, which it can for elementwise numeric terms."""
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
