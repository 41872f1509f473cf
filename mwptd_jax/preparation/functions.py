"""A user's JAX functions of a whole table's named columns, traced and checked before they run."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.rows import Columns, Values
from ..errors import InputError, MwptdError, listed
from ..kernels.compiling import compiled
from ..models.parameters import Layout
from ..models.tracing import doubles, trace_any_length
from ..rules import NextWave, Proportional
from ..sampling.scores import GivenScore
from ..tables import Table
from ..tables.reader import is_text
from .problem import Problem


def named_columns(table: Table) -> Columns:
    """Every column of numbers, by name."""
    found = {}
    for name in (name for name in table.names if isinstance(name, str)):
        with suppress(InputError):
            if not is_text(values := table.lenient(name)):
                found[name] = np.asarray(values, float)
    return found


def shapes_of(columns: Columns, rows: int) -> dict[str, jax.ShapeDtypeStruct]:
    """The shapes that these columns would have with so many rows."""
    return {name: doubles(rows, *values.shape[1:]) for name, values in columns.items()}


def gold_among(named: Columns, problem: Problem) -> tuple[str, ...]:
    """The expensive ones of some columns, whether or not the model reads them."""
    views = problem.views
    return tuple(name for name in named if name in views.roles.expensive or name in views.gold)


@contextmanager
def explained(what: str, names: Iterable[str]) -> Iterator[None]:
    """Turn an error from tracing a user's function into one that names it, with advice."""
    try:
        yield
    except MwptdError:
        raise
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"{what} must be written with jax.numpy. Its arguments are JAX tracers, so use "
            "jnp.where in place of `if`, and weights in place of a mask such as x[labelled]."
        ) from error
    except KeyError as error:
        raise InputError(
            f"{what} asks for {error.args[0]!r}. It can read these columns of numbers and "
            f"parameters: {listed(list(names), 20)}."
        ) from error
    except Exception as error:
        raise InputError(f"{what} failed: {type(error).__name__}: {error}") from error


# --------------------------------------------------------------------------------------------------
# A rule that is a function.


class ScoreError(InputError):
    """A rule gave a score that no probability can follow."""


def given_score(rule: Proportional, problem: Problem, named: Columns) -> GivenScore:
    """The score of a rule that is a function of these columns."""
    if problem.units.are_clusters:
        raise InputError(
            f"The rule {rule!r} scores rows, but here whole clusters are drawn. Use a design's "
            "prior, or a mw.Rule, which sees each cluster's means."
        )
    encoded, rows = problem.encoded, len(problem.views.table)
    shapes = (
        shapes_of(named, rows),
        jax.ShapeDtypeStruct((), np.int32),
        doubles(len(problem.names)),
        jax.ShapeDtypeStruct((rows,), bool),
    )
    with explained(f"The rule {rule!r}", [*named, *problem.names]):
        function = trace_any_length(partial(_flat_rule, rule, encoded.layout), *shapes)
    # It is compared at every length that was compiled, and this table's need not be one.
    function = replace(function, digest="a rule")
    return GivenScore(function, gold_among(named, problem), tuple(encoded.start.tolist()))


def _flat_rule(
    rule: Proportional, layout: Layout, columns: Columns, number: Array, theta: Array, known: Array
) -> Array:
    wave = NextWave(dict(columns), number, layout.unflatten(theta), known)
    scores = jnp.asarray(rule.function(wave), float)
    if scores.shape not in ((), known.shape):
        raise InputError(
            f"The rule {rule!r} must return one score for each row, but for {len(known)} rows it "
            f"returned the shape {scores.shape}."
        )
    return jnp.broadcast_to(scores, known.shape)


@compiled("score")
def raw_scores(
    score: GivenScore, columns: Columns, number: Array, theta: Array, unlabelled: Array
) -> Array:
    return score.raw(columns, number, theta, unlabelled)


def check_scores(
    rule: object,
    score: GivenScore,
    named: Columns,
    describe: Callable[[np.ndarray], str],
    waves: Sequence[tuple[int, Values, np.ndarray]],
) -> None:
    """Refuse a score that no probability can follow.

    `waves` holds a wave's number, the parameters and the unlabelled rows. `describe` names rows.
    """
    for number, theta, unlabelled in waves:
        values = raw_scores(score, named, np.int32(number), theta, unlabelled)
        faults = {"NaN": np.isnan(values), "negative": values < 0, "infinite": np.isinf(values)}
        for fault, rows in faults.items():
            if (rows & unlabelled).any():
                hint = " Gold values are NaN until they are labelled." * (fault == "NaN")
                raise ScoreError(
                    f"The rule {rule!r} gives {fault} scores in wave {number}, on rows "
                    f"{describe(rows & unlabelled)}. Scores must be finite, and 0 or more.{hint}"
                )
