"""One wave of a real study, on the same step as a simulated one."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array

from ..core import Objective, Solution, Status, minimise
from ..core.draws import WAVES, Independent, derive_key
from ..core.phases import Population, Sample
from ..core.rows import Values
from ..design import Design
from ..diagnosis.cautions import explain
from ..errors import FitError, InputError
from ..kernels.compiling import compiled
from ..models import BaseModel
from ..preparation.costs import cost_of_all, costs_of
from ..preparation.earlier import Earlier
from ..preparation.features import cheap_names, fold_order
from ..preparation.functions import check_scores, given_score, named_columns
from ..preparation.imputers import Learning, leverage_for
from ..preparation.options import Options
from ..preparation.problem import Problem, bind, buffer, read
from ..preparation.samplers import (
    as_one_array,
    draw_of,
    prepare,
    prior_of,
    scheme_for,
    weighting_of,
)
from ..preparation.sampling_frame import Units
from ..rules import Proportional, Uniform
from ..sampling import Record, pilot_probabilities, within_budget
from ..sampling.scores import LearnedScore, LeverageScore
from ..sampling.wave import Scheme, priced, thrift
from ..tables import Column, Roles, Table, Views
from ..tables.proxies import without_gaps

# --------------------------------------------------------------------------------------------------
# The first wave of a real study whose design follows the leverage, or a user's function.


def _before_labels(
    model: BaseModel, data: pd.DataFrame, roles: Roles, cluster: str | None
) -> Iterator[Problem]:
    """The model on stand-in labels, in each way that it can be set up."""
    for stand_ins in _stand_ins(Table(data), roles):
        with suppress(InputError):
            views, units = read(model, data.assign(**stand_ins), roles, cluster)
            yield bind(model, views, units, np.ones(len(data)))


def _leverage_pilot(
    problems: Iterator[Problem],
    design: Design,
    earlier: Earlier | None,
    budget: float,
    unlabelled: np.ndarray,
) -> np.ndarray | None:
    """The pilot's probabilities, if the model can be set up before there is any label."""
    for problem in problems:
        try:
            scheme = scheme_for(problem, design, LeverageScore(leverage_for(problem)))
        except InputError:
            continue
        doubts = Learning(problem, problem.views.labelled, earlier).doubts(design.auxiliary)
        cost = costs_of(problem.views, problem.units, design)
        sample = problem.population(cost=cost, doubts=as_one_array(doubts)).sample
        return _probabilities(scheme, sample, problem.encoded.start, budget, unlabelled)[0]
    return None


def _given_pilot(
    problems: Iterator[Problem], table: Table, design: Design, budget: float, unlabelled: np.ndarray
) -> np.ndarray:
    """The pilot's probabilities by a rule that is a function. It sees the real `table`."""
    rule, problem, named = design.rule, next(problems, None), named_columns(table)
    assert isinstance(rule, Proportional)
    if problem is None:
        raise InputError(
            f"The rule {rule!r} needs the model's parameters, which cannot be known before there "
            "are labels. Give the gold columns' levels, or a proxy."
        )
    # The target plays no part, and may name a level that no stand-in has.
    aimless = replace(design, target=None, target_weights=None)
    score, cost = given_score(rule, problem, named), costs_of(problem.views, problem.units, design)
    sample = problem.population(named=named, cost=cost).sample
    scheme, start = scheme_for(problem, aimless, score), problem.encoded.start
    probabilities, theta = _probabilities(scheme, sample, start, budget, unlabelled)
    check_scores(rule, score, named, table.rows, [(1, theta, unlabelled)])
    return probabilities


def _stand_ins(table: Table, roles: Roles) -> Iterator[dict[str, Column]]:
    """Guesses at what the gold columns will be like. They set the coding, and nothing else.

    A study's rehearsal has other stand-ins, which cycle through the declared levels to provoke
    errors. These stay close to the proxies, since the coding sets the pilot's probabilities.
    """
    proxies = {name: table.lenient(proxy) for name, proxy in roles.proxies.items()}
    for most in (None, 2) if proxies else ():  # the third word may be "unsure"
        yield {name: without_gaps(values, most) for name, values in proxies.items()}
    yield dict.fromkeys(roles.expensive, np.arange(len(table)) % 2.0)


@compiled("scheme")
def _probabilities(
    scheme: Scheme, sample: Sample, start: Array, budget: Array, unlabelled: Array
) -> tuple[Array, object]:
    """The pilot's probabilities, and what the rule starts from."""
    memory = scheme.start(sample, 0, start, scheme.fit_proxy(sample, start))
    return scheme.pilot(sample, memory, budget, unlabelled), memory.memory


# --------------------------------------------------------------------------------------------------
# Any wave: its probabilities from the labels so far, and its draw.


@dataclass(frozen=True)
class DrawnWave:
    """A wave's probabilities and draws, by row. All rows of a cluster share theirs."""

    probabilities: np.ndarray
    drawn: np.ndarray
    expected: float  # units
    rule: str  # what set the probabilities
    warning: str | None = None
    cost: float | None = None  # of the drawn units, if the design has costs


class _Chances(NamedTuple):
    """Each unit's probability in a wave, and how it came about."""

    probabilities: np.ndarray
    rule: str = repr(Uniform())
    warning: str | None = None


class _Labels(NamedTuple):
    """The waves so far, by unit."""

    survival: Values  # the probability of having been passed over by all
    unlabelled: Values
    slots: Values  # the labelled units, then spare slots
    weights: Values  # one a slot
    waves: Values  # how many there were

    def record(self) -> Record:
        record = Record.of_labels(self.slots, self.weights, self.survival, self.unlabelled)
        return record._replace(waves=self.waves)


_pilot = compiled("prior_share", "overlap", "is_thrifty")(pilot_probabilities)
_within_budget = compiled("overlap")(within_budget)
BY_COST = "cost"  # the rule of a wave that would be uniform, but for its units' costs


def _plain_rule(design: Design) -> str:
    return BY_COST if design.favours_cheap_units else repr(Uniform())


def _plain_wave(design: Design, number: int) -> str:
    """How a warning says that the wave after `number` others has learned nothing."""
    how = "follows only the costs" if design.favours_cheap_units else "is uniform"
    return f"Wave {number + 1} {how}"


def record_weights(design: Design, probabilities: np.ndarray, wave: np.ndarray) -> np.ndarray:
    """Each row's weight after the waves in the (N, k) `probabilities`."""
    shares = np.array(design.shares[: probabilities.shape[1]])
    with jax.enable_x64(True):
        return weighting_of(design).of_waves(probabilities, wave, shares / shares.sum())


def draw_wave(
    model: BaseModel,
    data: pd.DataFrame,
    roles: Roles,
    design: Design,
    probabilities: np.ndarray,
    wave: np.ndarray,
    *,
    seed: int,
    budget: float | None = None,
    cluster: str | None = None,
    chosen: np.ndarray | bool = False,
    learn_from: object = None,
) -> DrawnWave:
    """Draw the wave that follows those in the (N, k) `probabilities`.

    `data` has the gold columns, empty where there is no label. `wave` is the wave that drew
    each row, or 0. `budget` replaces the design's for this wave. `chosen` marks the rows that
    were labelled by choice, which are neither drawn nor learned from. The result is a function
    of the arguments alone.
    """
    number, options = probabilities.shape[1], Options(seed=seed, learn_from=learn_from)
    budget = design.budgets[number] if budget is None else budget
    with jax.enable_x64(True):
        views, units = read(model, data, roles, cluster)
        costs = costs_of(views, units, design)
        design.check_fits(cost_of_all(costs, len(units)))
        unlabelled = units.shared((wave == 0) & np.logical_not(chosen), "wave")
        if number == 0:
            problems, earlier = _before_labels(model, data, roles, cluster), options.learn_from
            chances = _first_wave(problems, views, units, design, earlier, budget, unlabelled)
        else:
            weights = record_weights(design, probabilities, wave) * views.labelled
            try:
                problem = bind(model, views, units, weights)
                survival = units.shared(np.prod(1 - probabilities, axis=1), "probabilities")
                slots = buffer(units.shared(weights, "weight"))
                labels = _Labels(survival, unlabelled, *slots, waves=np.int32(number))
                chances = _later_wave(problem, design, labels, weights > 0, number, options, budget)
            except InputError as error:  # such as a target whose level has no label yet
                wanted = np.ones(len(units)) * thrift(costs, design.favours_cheap_units)
                plain = _within_budget(wanted, priced(unlabelled, costs), budget, design.overlap)
                warning = f"{_plain_wave(design, number)}, as the fit so far failed. {error}"
                chances = _Chances(plain, _plain_rule(design), warning)
        if options.learn_from is not None and design.rule is None:
            # With one seed and one table, the very rows that taught the scores would be drawn.
            seed ^= options.learn_from.digest(views, cheap_names(views, design.auxiliary))
        drawn = _select(draw_of(design), np.uint64(seed), number, chances.probabilities, unlabelled)
    return DrawnWave(
        probabilities=units.to_rows(chances.probabilities),
        drawn=units.to_rows(drawn),
        expected=float(chances.probabilities @ unlabelled),
        rule=chances.rule,
        warning=chances.warning,
        cost=None if costs is None else float(costs @ drawn),
    )


def _first_wave(
    problems: Iterator[Problem],
    views: Views,
    units: Units,
    design: Design,
    earlier: Earlier | None,
    budget: float,
    unlabelled: np.ndarray,
) -> _Chances:
    """The pilot's probabilities: by the design's prior, or the leverage if it has no rule."""
    prior = prior_of(views, units, design.prior)
    prices = costs_of(views, units, design), design.favours_cheap_units
    if isinstance(design.rule, Proportional):
        given = _given_pilot(problems, views.table, design, budget, unlabelled)
        return _Chances(given, repr(design.rule))
    if prior is None and design.rule is None:
        found = _leverage_pilot(problems, design, earlier, budget, unlabelled)
        scores = np.ones(1) if found is None else found / thrift(*prices)
        if found is not None and np.ptp(scores) > 1e-9 * scores.max():  # else alike, but rounded
            return _Chances(found, "leverage")
    found = _pilot(unlabelled, budget, prior, design.prior_share, design.overlap, *prices)
    return _Chances(found, _plain_rule(design) if prior is None else f"prior {design.prior!r}")


def _later_wave(
    problem: Problem,
    design: Design,
    labels: _Labels,
    labelled: np.ndarray,
    number: int,
    options: Options,
    budget: float,
) -> _Chances:
    """The probabilities of the wave after `number` others. It raises if the fit so far fails."""
    is_cross_fitted = weighting_of(design).folds > 1
    order = fold_order(options.seed, len(problem.units)) if is_cross_fitted else None
    prepared, start = prepare(problem, design, options, labelled, order), problem.encoded.start
    scheme, population, rule = prepared.scheme, prepared.population, prepared.scored.rule
    probabilities, status = _next(scheme, population, labels, start, budget)
    chances = _Chances(probabilities, prepared.rule_name)
    if status == Status.RULE_NOT_FINITE:
        is_given = isinstance(rule, Proportional)
        value = "or a negative number as a score" if is_given else "as an expected error"
        cause = f"the rule {rule!r} gave NaN or infinity {value}"
        warning = f"{_plain_wave(design, number)}, as {cause}."
        return _Chances(probabilities, _plain_rule(design), warning)
    if status != Status.OK:
        cause = explain(status, _fit(problem.objective, population, labels, start), problem)
        if status != Status.SEPARATION or not isinstance(scheme.score, LearnedScore):
            raise FitError(f"{cause[0].upper()}{cause[1:]}.")
        aim = "aims at the rows behind a separation"
        return chances._replace(warning=f"Wave {number + 1} {aim}. In the fit so far, {cause}.")
    if isinstance(rule, Uniform) and problem.model.declared.can_separate:
        # Such a wave needs no fit, but the user should hear of this while labels can be added.
        solution = _fit(problem.objective, population, labels, start)
        if solution.status == Status.SEPARATION:
            cause = explain(solution.status, solution, problem)
            aim = "is uniform, so it may not mend a separation"
            return chances._replace(warning=f"Wave {number + 1} {aim}. In the fit so far, {cause}.")
    return chances


@compiled("draw")
def _select(
    draw: Independent, seed: Array, wave: Array, chances: Array, unlabelled: Array
) -> Array:
    return draw.select(derive_key(seed, 0, WAVES, wave), chances, unlabelled)


@compiled("objective")
def _fit(objective: Objective, population: Population, labels: _Labels, start: Array) -> Solution:
    """The weighted fit to the labels so far, from which a failure is explained."""
    record = labels.record()
    shares = record.raw_weights / population.sample.cheap.units
    return minimise(objective, population.gold_rows(record.units), shares, start)


@compiled("scheme", runs_long=True)
def _next(
    scheme: Scheme, population: Population, labels: _Labels, start: Array, budget: Array
) -> tuple[Array, Array]:
    """The next wave's probabilities, and the status of the fit behind them."""
    sample, record = population.sample, labels.record()
    proxy_fit = scheme.fit_proxy(sample, start)
    labelled = scheme.labelled(sample, population.gold_rows, record)
    memory = scheme.start(sample, len(record.slots), start, proxy_fit)
    chances, _, status = scheme.next_probabilities(
        sample, proxy_fit, labelled, record, memory, budget
    )
    return chances, status
