"""A model and a table, checked and arranged by sampling unit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..arguments import Data, PerRow
from ..core import Objective
from ..core.draws import WithinStrata
from ..core.phases import Phases, Population, Predictors
from ..core.rows import Columns, Values
from ..errors import FitError, InputError, listed
from ..formulas.coding import Doubt
from ..kernels.compiling import capacity_for, compiled
from ..messages import Code, Message, file_option
from ..models import BaseModel, Encoded
from ..sampling import Sample
from ..tables import Roles, Table, Views, missing, split
from ..tables.proxies import DECLARED
from ..tables.reader import check_scale, row_weights
from ..tables.views import IdleProxyError, only_predicts, readings
from .conditioning import settle_smoothness, settle_whitening
from .gold_statistics import allow_for_statistics
from .options import Options
from .sampling_frame import Units, label_strata, small_strata, with_phases


@dataclass(frozen=True)
class Problem:
    """A model, encoded for one table."""

    model: BaseModel
    views: Views
    units: Units
    encoded: Encoded
    phases: Phases

    @property
    def objective(self) -> Objective:
        return self.encoded.objective

    @property
    def names(self) -> list[str]:
        return list(self.encoded.layout.names)

    @property
    def has_proxy(self) -> bool:
        return bool(self.views.proxies)

    @property
    def can_be_padded(self) -> bool:
        """Whether rows that count for nothing may be added: its rows are separate units."""
        return not (self.units.are_clusters or jax.tree.leaves(self.phases))

    def population(
        self,
        features: np.ndarray | None = None,
        *,
        strata: Values = None,
        prior: Values = None,
        order: Values = None,
        predictors: tuple[Predictors, ...] = (),
        named: Columns | None = None,
        cost: Values = None,
        doubts: Values = None,
    ) -> Population:
        """The arrays that the JAX layers take. Features and doubts are by row, not by unit."""
        by_row: Values = np.zeros((len(self.views.table), 0)) if features is None else features
        sample = Sample(
            cheap=self.units.rows(self.encoded.cheap),
            features=self.units.arrange(by_row),
            strata=strata,
            prior=prior,
            order=order,
            predictors=predictors,
            phases=self.phases,
            named=named,
            cost=cost,
            doubts=self.units.arrange(doubts),
        )
        return Population(sample, self.units.arrange(self.encoded.gold))


def read(
    model: BaseModel, data: Data | Table, roles: Roles, cluster: PerRow | None
) -> tuple[Views, Units]:
    """The columns that a model uses, checked, and the table's sampling units."""
    if not isinstance(model, BaseModel):
        raise InputError(
            f'model must be mw.Model(loss, init) or a built-in one such as mw.ols("y ~ x"), not '
            f"{type(model).__name__}."
        )
    table = data if isinstance(data, Table) else Table(data)
    roles.check_columns(table)
    for name, proxy in roles.proxies.items():
        if missing(table[name]).all():
            table.blank_like(name, proxy)
    views = split(table, model.columns(table), roles, model.need)
    declared = data.attrs.get(DECLARED, ()) if isinstance(data, pd.DataFrame) else ()
    return replace(views, declared=tuple(declared)), Units.of(table, cluster)


def encode(
    model: BaseModel, views: Views, counted: np.ndarray, weights: np.ndarray | None = None
) -> tuple[Views, Encoded]:
    """Encode the model with the best reading of the proxies that it can take.

    With `weights`, the counted rows are a sample even if they are all the rows.
    """
    others = islice(readings(views.table, list(views.cheap), views.roles, model.need), 1, None)
    while True:
        try:
            encoded = model.encode(replace(views, labelled=counted, weights=weights))
        except InputError as error:
            if not (proxies := views.proxies):  # then the fault is not a proxy's
                raise
            views = replace(next(others), declared=views.declared)
            if isinstance(error, IdleProxyError) and not views.proxies:
                views = replace(views, notes=(only_predicts(proxies, str(error)),))
        else:
            return views, replace(encoded, notes=[*encoded.notes, *views.notes])


def has_unlike_proxy(model: BaseModel, data: Data, roles: Roles) -> bool:
    """Whether a fit to these labels would have to learn from a proxy, not take it as it stands."""
    with jax.enable_x64(True):
        views, _ = read(model, data, roles, None)
        return bool(encode(model, views, views.labelled)[0].unlike)


def bind(
    model: BaseModel, views: Views, units: Units, weights: np.ndarray, *, as_sample: bool = False
) -> Problem:
    """Encode the model, and check it on the rows that have positive `weights`.

    `as_sample` is for a fully labelled table that stands for studies with fewer labels.
    """
    counted = weights > 0
    sampled = weights if counted.any() and (as_sample or not counted.all()) else None
    labels = int(np.count_nonzero(units.shared(counted, "being labelled")))
    tally = f"There are {labels} labels{' (clusters)' if units.are_clusters else ''}"
    try:
        # With no labels, the model is encoded only to count its parameters.
        views, encoded = encode(model, views, counted if labels else ~counted, sampled)
    except InputError:
        if labels:
            raise
        raise FitError(f"{tally}. A fit needs more labels than parameters.") from None
    if encoded.refusal is not None:
        raise InputError(encoded.refusal)
    if labels <= encoded.objective.size:
        raise FitError(
            f"{tally} for {encoded.objective.size} parameters. A fit needs more labels than "
            "parameters."
        )
    encoded, phases = with_phases(encoded, views, units)
    doubts = (*_doubts_of_codes(views, counted), *small_strata(encoded, units, counted))
    encoded = replace(encoded, doubts=(*encoded.doubts, *doubts))
    encoded = settle_whitening(encoded, weights, bool(views.proxies))
    if encoded.may_be_kinked:
        encoded = settle_smoothness(encoded, weights, bool(views.proxies))
    if encoded.estimated:
        encoded = allow_for_statistics(encoded, weights)
    return Problem(model, views, units, encoded, phases)


def _doubts_of_codes(views: Views, counted: np.ndarray) -> Iterator[Doubt]:
    """A warning for each label value that looks like a code for no label."""
    for name, code in views.codes(counted):
        message = (
            f"{code.finding(name)} It was taken for a label. If it is none, clear those cells; see "
            f"rows {listed(views.table.index[counted][code.rows])}."
        )
        yield Doubt((name,), message)


def _refuse_codes(views: Views) -> None:
    """Raise if no label is empty, and a code such as -99 plainly marks the unlabelled rows."""
    for name, code in views.codes(views.labelled) if views.labelled.all() else ():
        if code.is_plain:
            raise InputError(
                f"{code.finding(name)} Leave those cells empty, or read the file with that code "
                f"in the {file_option('missing')}. If it is a true label, then every row has "
                "one, and no proxy is needed."
            )


def weighted_problem(
    model: BaseModel,
    data: Data,
    weights: PerRow | None,
    options: Options,
    *,
    as_sample: bool = False,
) -> tuple[Problem, np.ndarray]:
    """Labels in hand, and each unit's weight. With no `weights` they are a uniform sample."""
    views, units = read(model, data, options.roles, options.cluster)
    if weights is None:  # or else they tell which rows are labelled
        _refuse_codes(views)
    if options.strata is not None:
        return _stratified_problem(model, views, units, options.strata, weights, as_sample)
    if weights is None:
        share = np.count_nonzero(units.shared(views.labelled, "being labelled")) / len(units)
        by_row = views.labelled / (share or 1)
    else:
        by_row = row_weights(views.table, weights, views.labelled)
    problem = bind(model, views, units, by_row, as_sample=as_sample)
    unit_weights = units.shared(by_row, "weight")
    if weights is not None:
        check_scale(unit_weights)
    return problem, unit_weights


def _stratified_problem(
    model: BaseModel,
    views: Views,
    units: Units,
    strata: PerRow,
    given: PerRow | None,
    as_sample: bool,
) -> tuple[Problem, np.ndarray]:
    """Labels drawn within strata, and each unit's weight. Any `given` weights must agree."""
    codes, unit_weights = label_strata(strata, views, units)
    weights = units.to_rows(unit_weights)
    if given is not None:
        # Weights copied from a table are often rounded.
        wrong = ~np.isclose(
            row_weights(views.table, given, views.labelled), weights, rtol=0.01, atol=0
        )
        if wrong.any():
            raise InputError(
                "With strata, a label's weight is its stratum's size over its number of labels. "
                f"The weights of rows {views.table.rows(wrong)} are not. Give one or the other; a "
                f"survey's own weights go in {Message(Code.SURVEY_WEIGHTS)}."
            )
    problem = bind(model, views, units, weights, as_sample=as_sample)
    phases = problem.phases._replace(draw=WithinStrata(codes))
    return replace(problem, phases=phases), unit_weights


@compiled("objective")
def _finite_rows(objective: Objective, theta: Array, columns: Columns) -> tuple[Array, Array]:
    values = objective.row_values(theta, columns)
    gradients = objective.row_gradients(theta, columns)
    return jnp.isfinite(values), jnp.isfinite(gradients).all(axis=0)


def check_start(problem: Problem) -> None:
    """Name the rows at which the loss is not finite at its starting values, if there are any."""
    encoded, table = problem.encoded, problem.views.table
    sides = [("gold", encoded.cheap | encoded.gold, problem.views.labelled)]
    if problem.has_proxy:
        sides.append(("proxy", encoded.cheap, np.ones(len(table), bool)))
    objective = problem.objective.as_written()
    for side, columns, rows in sides:
        if objective.rows_interact:  # a row that does not count must not spoil the rest
            source = np.where(rows, np.arange(len(rows)), np.argmax(rows))
            columns = {name: values[source] for name, values in columns.items()}
        finite = _finite_rows(objective, encoded.start, columns)
        for good, what in zip(finite, ("loss", "gradient of the loss"), strict=True):
            if (rows & ~good).any():
                raise FitError(
                    f"The {what} is NaN or infinite at init, on the {side} values of rows "
                    f"{table.rows(rows & ~good)}. Choose an init inside the loss's domain (a "
                    "scale of 1, say), give bounds, or guard log, sqrt and division."
                )


def buffer(weights: np.ndarray, room: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The units of positive weight, and their weights, padded to a common size up to `room`."""
    chosen = np.flatnonzero(weights > 0)
    size = min(capacity_for(len(chosen)), room or len(weights))
    units, padded = np.full(size, chosen[-1], np.int32), np.zeros(size, weights.dtype)
    units[: len(chosen)], padded[: len(chosen)] = chosen, weights[chosen]
    return units, padded
