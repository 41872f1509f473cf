"""From a `Design` to the sampler and the arrays that the wave step needs."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ..core.sample import Population
from ..design import Design
from ..errors import InputError
from ..models.parameters import Layout, OfParameters
from ..models.tracing import doubles, trace, trace_any_length
from ..rules import Automatic, Knn, Regressor, Stratified, Uniform
from ..sampling import Sampler
from ..sampling.error_models import RegressedErrors, StratumMeans
from ..sampling.neighbours import NeighbourMeans
from ..sampling.target import Linear, Target
from ..tables import Views
from ..tables.frames import is_text
from .features import feature_names, rule_features
from .imputers import learning_for, leverage_for
from .predictors import Recipe
from .problem import Problem, Units

MOST_STRATA = 10_000
FEW_STRATA = 32  # so many are allowed however few the units


class Prepared(NamedTuple):
    sampler: Sampler
    population: Population
    rule: Any  # the design's, or the one chosen for it; None for the efficient method
    feature_names: list[str]  # the columns that an explicit rule sees
    recipe: Recipe | None  # of the columns that an imputation model sees


def prepare(problem: Problem, design: Design, labelled: np.ndarray, order: Any = None) -> Prepared:
    """`order` deals the units into folds; freshly drawn units need no shuffle."""
    names, efficient = feature_names(problem, design.auxiliary), design.method == "efficient"
    if problem.views.roles.further and not efficient:
        raise InputError('Several proxies for one column need Design(method="efficient").')
    rule = None if efficient else design.rule or (Automatic() if names else Uniform())
    automatic, learned_control = efficient or rule == Automatic(), efficient or problem.views.unlike
    features = strata = recipe = imputer = predictors = kernel = None
    if (automatic and design.waves > 1) or learned_control:
        imputer, predictors, recipe = learning_for(
            problem, labelled, design.auxiliary, design.learner
        )
    seen: list[str] = []
    if isinstance(rule, Stratified):
        strata = stratify(problem, rule)
        kernel = StratumMeans(int(strata.max()) + 1)
    elif not automatic and not isinstance(rule, Uniform):
        seen = list(rule.columns or names) if isinstance(rule, Knn) else names
        features = rule_features(problem, seen)
        kernel = _kernel(rule, features.shape[1] + (problem.units.sizes is not None))
    sampler = Sampler(
        problem.objective,
        resolve_target(design.target, design.target_weights, problem.encoded.layout),
        problem.has_proxy,
        kernel,
        imputer,
        design.overlap,
        design.prior_share,
        leverage=leverage_for(problem) if automatic else None,
        efficient=efficient,
        learned_control=bool(learned_control),
    )
    population = problem.population(
        features,
        strata=strata,
        prior=prior_of(problem.views, problem.units, design.prior),
        order=order,
        predictors=predictors,
    )
    return Prepared(sampler, population, rule, seen, recipe)


def cut_points(values: np.ndarray, bins: int | None) -> np.ndarray:
    """The upper ends of all bins but the last."""
    distinct = pd.unique(values)
    if bins is None or len(distinct) <= bins:
        return np.sort(distinct)[:-1]
    return np.unique(np.quantile(values, np.arange(1, bins) / bins))


def stratify(problem: Problem, rule: Stratified) -> np.ndarray:
    strata = np.zeros(len(problem.units), int)
    parts = [(name, bins, v) for name, bins in rule.bins for v in problem.views.predictors(name)]
    for name, bins, values in parts:
        if values.ndim > 1:
            raise InputError(f"Cannot stratify by {name!r}, which holds vectors.")
        if is_text(values):
            values, bins = values.codes.astype(float), None
        if bins is None:
            values = problem.units.shared(values, f"stratum {name!r}")
        else:
            values = problem.units.mean(values)
        cuts = cut_points(values, bins)
        strata = pd.factorize(strata * (len(cuts) + 1) + np.searchsorted(cuts, values))[0]
    if strata.max() >= min(MOST_STRATA, max(len(strata) / 2, FEW_STRATA)):
        raise InputError(
            f"{rule} makes {strata.max() + 1} strata of {len(strata)} units. Give a continuous "
            'column a number of bins, as in Stratified({"x": 5}).'
        )
    return strata.astype(np.int32)


def prior_of(views: Views, units: Units, name: str | None) -> np.ndarray | None:
    if name is None:
        return None
    values = views.table.numbers(views.cheap_column(name), f"The prior {name!r}")
    if values.ndim > 1 or (values < 0).any():
        raise InputError(f"The prior {name!r} must be one number a row, 0 or more.")
    return units.mean(values)


def _kernel(rule: Any, width: int) -> Any:
    if isinstance(rule, Knn):
        return NeighbourMeans(rule.k, rule.pooling)
    if isinstance(rule, Regressor):
        return RegressedErrors(_OnHost(rule.estimator), width)
    shapes = doubles(64, width), doubles(32, width), doubles(32), doubles(32)
    try:
        shape = jax.eval_shape(lambda *args: rule.expected_error(*args), *shapes).shape
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "A rule must be written with jax.numpy. For NumPy code, use mw.Regressor."
        ) from error
    if shape != (64,):
        raise InputError("A rule's expected_error must return one number for each unit.")
    larger = doubles(8192, width), doubles(2048, width), doubles(2048), doubles(2048)
    return RegressedErrors(trace_any_length(rule.expected_error, shapes, larger), width)


@dataclass(frozen=True, eq=False)
class _OnHost:
    estimator: Any

    def __call__(self, features: Any, labelled: Any, errors: Any, weights: Any) -> Any:
        # The callback's thread is outside our float64 scope; single precision serves for ρ.
        single = [jnp.float32(a) for a in (features, labelled, errors, weights > 0)]
        shape = jax.ShapeDtypeStruct((len(features),), jnp.float32)
        return jax.pure_callback(self._predict, shape, *single, vmap_method="sequential").astype(
            float
        )

    def _predict(self, *arrays: Any) -> np.ndarray:
        features, labelled, errors, used = (np.asarray(array, float) for array in arrays)
        if not errors.any():
            return np.ones(len(features), np.float32)
        estimator = copy.deepcopy(self.estimator)
        estimator.fit(labelled[used > 0], errors[used > 0])
        return np.asarray(estimator.predict(features), np.float32).reshape(len(features))


def resolve_target(target: Any, weights: Any, layout: Layout) -> Target:
    size = len(layout.names)
    if target is None and layout.reference is not None and size > 1:
        # Differences from the mean of all, so that the choice of reference does not matter.
        centred = np.eye(size + 1, size) - 1 / (size + 1)
        return Target((Linear(tuple(map(tuple, centred.tolist()))),), (1.0,) * (size + 1))
    target = layout.slopes if target is None else target
    items = target if isinstance(target, tuple | list) else (target,)
    if not items:
        raise InputError("The list of targets is empty.")
    rows: list[tuple[np.ndarray, float]] = []
    functions: list[tuple[Any, list[float]]] = []
    for item, weight in zip(items, weights or [1.0] * len(items), strict=True):
        if isinstance(item, str | Mapping):
            rows += [(row, weight) for row in layout.rows(item, "target")]
        elif callable(item):
            function = OfParameters(item, layout)
            count = len(function.value_layout().names)
            functions.append((trace(function, doubles(size)), [weight] * count))
        else:
            raise InputError(
                f"A target is a name, a contrast as a dict, or a function, not {item!r}."
            )
    if rows:
        linear = Linear(tuple(tuple(row.tolist()) for row, _ in rows))
        functions.append((linear, [weight for _, weight in rows]))
    importance = tuple(weight for _, each in functions for weight in each)
    return Target(tuple(function for function, _ in functions), importance)
