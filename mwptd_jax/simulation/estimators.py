"""What a simulation scores beside our parameters: functions of them, and other estimators."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import Objective, ProxyFit, Status
from ..core.analysis import Analysed, proxy_covariance
from ..core.covariance import TUNINGS
from ..core.phases import Sample
from ..core.rows import Columns
from ..errors import InputError, unknown_name
from ..models.parameters import Layout, OfParameters
from ..models.tracing import Traced, doubles, trace, trace_any_length
from ..preparation.functions import explained, gold_among, named_columns, shapes_of
from ..preparation.problem import Problem
from ..results.replications import OURS, Arm
from ..sampling.scores import hiding
from .outcomes import Outcome, Reporter


class SimulatedStudy(NamedTuple):
    """One simulated study, as a rival estimator sees it. All its numbers are JAX arrays.

    Attributes:
        columns: the table's numeric columns by name. Gold values are NaN where there is no label.
        weights: each row's weight under the design's method; 0 where there is no label.
        wave: the wave that labelled each row, counted from 1, or 0 if none did.
        probabilities: each wave's probability for each row, as (waves, rows). They are 0 in any
            wave after an early stop.
        key: a `jax.random` key of this replication's own.
    """

    columns: Mapping[str, Array]
    weights: Array
    wave: Array
    probabilities: Array
    key: Array


Rival = Callable[[SimulatedStudy], Mapping[str, Any]]
Quantities = Mapping[str, Callable[[Any], object]]
Estimators = Mapping[str, str | Rival] | Sequence[str]

# --------------------------------------------------------------------------------------------------
# The estimators, as compiled code takes them.


class Labelling(Protocol):
    """One replication's labels, from which each estimator starts."""

    @property
    def fit(self) -> Analysed: ...
    @property
    def sample(self) -> Sample: ...
    @property
    def proxy_fit(self) -> ProxyFit | None: ...
    def retuned(self, tuning: str) -> Analysed: ...
    def study(self) -> SimulatedStudy: ...  # with all its gold values, and its key as plain bits


class Estimator(ABC):
    """Another estimate from a design's labels."""

    is_ours: ClassVar[bool] = True  # it has the simulation's kind of interval, and not Wald's

    @abstractmethod
    def __call__(self, labelling: Labelling, report: Reporter) -> Outcome: ...


@dataclass(frozen=True)
class LabelsOnly(Estimator):
    """The weighted fit, with no control variate."""

    def __call__(self, labelling: Labelling, report: Reporter) -> Outcome:
        result, terms, warned = labelling.fit
        plain = result._replace(
            params=result.gold.params,
            covariance=result.gold_covariance,
            freedom=_frame_freedom(labelling),
        )
        return report(Analysed(plain, terms.without_control(), warned))


@dataclass(frozen=True)
class ProxyOnly(Estimator):
    """The fit to all rows that takes the proxies for gold values."""

    objective: Objective

    is_ours: ClassVar[bool] = False

    def __call__(self, labelling: Labelling, report: Reporter) -> Outcome:
        fit = labelling.proxy_fit
        assert fit is not None
        covariance = proxy_covariance(self.objective, fit, labelling.sample)
        freedom = _frame_freedom(labelling)
        return report.wald(fit.solution.params, covariance, freedom, fit.solution.status)


def _frame_freedom(labelling: Labelling) -> Array:
    """A survey's degrees of freedom hold for every fit to its rows; others are the estimate's."""
    freedom = labelling.fit.result.freedom
    return freedom if labelling.sample.phases.frame.has_few_units else freedom + jnp.inf


@dataclass(frozen=True)
class Retuned(Estimator):
    """The design's own fit, with another tuning."""

    tuning: str

    def __call__(self, labelling: Labelling, report: Reporter) -> Outcome:
        return report(labelling.retuned(self.tuning))


@dataclass(frozen=True)
class UsersRival(Estimator):
    """A user's JAX function of the study."""

    function: Traced  # from a `SimulatedStudy` to rows of estimates, errors, and stated ends
    gold: tuple[str, ...]

    is_ours: ClassVar[bool] = False

    def values(self, study: SimulatedStudy) -> Array:
        return self.function(
            study._replace(columns=hiding(dict(study.columns), self.gold, study.wave == 0))
        )

    def __call__(self, labelling: Labelling, report: Reporter) -> Outcome:
        estimate, se, lower, upper = values = self.values(labelling.study())
        is_sound = jnp.isfinite(estimate) & ((jnp.isfinite(se) & (se >= 0)) | (lower <= upper))
        values = jnp.where(is_sound[None], values, jnp.nan)
        freedom, status = jnp.full(len(estimate), jnp.inf), jnp.int32(Status.OK)
        outcome = Outcome(values[0], values[1], freedom, report.labels, status, jnp.int32(0))
        return outcome._replace(stated=values[2:])


# --------------------------------------------------------------------------------------------------
# From the arguments of `simulate` to those objects.

BUILT_IN = ("labels_only", "proxy_only", *TUNINGS)


@dataclass(frozen=True)
class Comparison:
    """All that a simulation reports, resolved for one problem."""

    layout: Layout  # of the parameters, and then the quantities
    quantities: Traced | None = None
    estimators: tuple[Estimator, ...] = ()
    arms: tuple[Arm, ...] = ()  # how a result shows each estimator
    named: Columns | None = None  # the columns that rivals see

    @classmethod
    def of(
        cls,
        problem: Problem,
        quantities: Quantities | None,
        estimators: Estimators | None,
        rows: int,
        waves: set[int],
    ) -> "Comparison":
        """The comparison for studies of so many rows, and of each of these numbers of waves."""
        function, names = _quantities(quantities, problem.encoded.layout)
        layout = replace(problem.encoded.layout, names=(*problem.names, *names))
        chosen = _by_name(estimators)
        named = _rivals_columns(problem) if any(map(callable, chosen.values())) else None
        studies = [_study_shapes(named, rows, count) for count in sorted(waves)] if named else []
        pairs = [_estimator(*each, problem, layout, studies) for each in chosen.items()]
        return cls(layout, function, tuple(p[0] for p in pairs), tuple(p[1] for p in pairs), named)

    @property
    def names(self) -> list[str]:
        return list(self.layout.names)


def _quantities(given: Quantities | None, layout: Layout) -> tuple[Traced | None, list[str]]:
    """All quantities as one function of the flat parameters, and the names of its values."""
    if given is not None and not (
        isinstance(given, Mapping) and all(map(callable, given.values()))
    ):
        raise InputError(
            'quantities must map names to functions, as in {"ratio": lambda p: p["a"] / p["b"]}.'
        )
    functions, names = [], list[str]()
    for name, function in (given or {}).items():
        functions.append(OfParameters(partial(_under, str(name), function), layout))
        try:
            with explained("It", layout.names):
                names += functions[-1].value_layout().names
        except InputError as error:
            raise InputError(f"The quantity {name!r} cannot be used. {error}") from error
    if taken := [name for name in names if name in layout.names or names.count(name) > 1]:
        raise InputError(f"The quantity {taken[0]!r} needs a name of its own.")
    if not functions:
        return None, []
    return trace(partial(_joined, tuple(functions)), doubles(len(layout.names))), names


def _under(name: str, function: Callable[[Any], object], params: object) -> dict[str, object]:
    return {name: function(params)}


def _joined(functions: tuple[OfParameters, ...], theta: Array) -> Array:
    return jnp.concatenate([function(theta) for function in functions])


def _by_name(given: Estimators | None) -> dict[str, str | Rival]:
    given = [given] if isinstance(given, str) else given or {}
    if isinstance(given, Sequence) and all(isinstance(each, str) for each in given):
        given = {each: each for each in given}
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise InputError('estimators must be a dict by name, as in {"alone": "labels_only"}.')
    if OURS in given:
        raise InputError(f"The design's own estimator is called {OURS!r}. Choose another name.")
    return dict(given)


def _estimator(
    name: str, given: str | Rival, problem: Problem, layout: Layout, studies: list[SimulatedStudy]
) -> tuple[Estimator, Arm]:
    estimator: Estimator
    places = tuple(range(len(layout.names)))
    if callable(given):
        estimator, places = _rival(name, given, layout, problem, studies)
    elif not isinstance(given, str) or given not in BUILT_IN:
        raise unknown_name("estimator", given, BUILT_IN)
    elif given == "proxy_only" and not problem.has_proxy:
        raise InputError(f"The estimator {name!r} needs proxies that can stand in for the labels.")
    elif given == "proxy_only":
        estimator = ProxyOnly(problem.objective)
    else:
        estimator = LabelsOnly() if given == "labels_only" else Retuned(given)
    return estimator, Arm(name, places, estimator.is_ours)


def _rivals_columns(problem: Problem) -> Columns:
    if problem.units.are_clusters or problem.views.roles.survey is not None:
        raise InputError(
            "A rival gets independent rows, so it cannot be simulated with clusters or a survey. "
            f"The built-in estimators can: {', '.join(BUILT_IN)}."
        )
    return named_columns(problem.views.table)


def _rival(
    name: str, rival: Rival, layout: Layout, problem: Problem, studies: list[SimulatedStudy]
) -> tuple[UsersRival, tuple[int, ...]]:
    """A rival, tried on studies of these shapes; and the places of the values that it gives."""
    places: set[int] = set()
    flat, named = partial(_flat_rival, name, rival, layout, places), studies[0].columns
    with explained(f"The rival {name!r}", named):
        function, *_ = [trace_any_length(flat, study) for study in studies]
    return UsersRival(function, gold_among(dict(named), problem)), tuple(sorted(places))


def _study_shapes(named: Columns, rows: int, waves: int) -> SimulatedStudy:
    wave, key = jax.ShapeDtypeStruct((rows,), np.int32), jax.ShapeDtypeStruct((2,), np.uint32)
    shapes: list[Any] = [shapes_of(named, rows), doubles(rows), wave, doubles(waves, rows), key]
    return SimulatedStudy(*shapes)


def _flat_rival(
    name: str, rival: Rival, layout: Layout, places: set[int], study: SimulatedStudy
) -> Array:
    """A rival's answer as (4, names): estimates, errors and both ends. It notes `places`."""
    key = jax.random.wrap_key_data(study.key, impl="threefry2x32")
    answer = rival(study._replace(key=key))
    form = "(estimate, se) or (estimate, lower, upper)"
    if not (isinstance(answer, Mapping) and answer):
        raise InputError(f"The rival {name!r} must return a dict from parameters' names to {form}.")
    table = jnp.full((4, len(layout.names)), jnp.nan)
    for item, parts in answer.items():
        own = layout.positions(item, f"parameter or quantity in the rival {name!r}:")
        is_listed = isinstance(parts, tuple | list) or jnp.ndim(parts) > 0
        if not is_listed or len(parts) not in (2, 3):
            raise InputError(f"The rival {name!r} must give {form} for {item!r}.")
        for row, part in zip((0, 1) if len(parts) == 2 else (0, 2, 3), parts, strict=True):
            values = jnp.asarray(part, float)
            if values.size != len(own):
                raise InputError(
                    f"The rival {name!r} gives the shape {values.shape} for {item!r}, which has "
                    f"{len(own)} value{'s' * (len(own) > 1)}."
                )
            table = table.at[row, np.array(own)].set(values.ravel())
        places.update(own)
    return table
