"""From a `Design` to the sampler and the arrays that the wave step needs."""

from typing import NamedTuple

import jax
import numpy as np

from ..core.sample import Population
from ..design import Design
from ..errors import InputError
from ..models.tracing import doubles, trace_any_length
from ..rules import Automatic, Knn, Regressor, Rule, Stratified, Uniform
from ..sampling import Sampler
from ..sampling.error_models import RegressedErrors, RuleKernel, StratumMeans
from ..sampling.neighbours import NeighbourMeans
from ..tables import Views
from .estimators import EstimatorCopy
from .features import Bins, feature_names, rule_features, stratify
from .imputers import learning_for, leverage_for
from .learners import HostRegressor
from .predictors import Recipe
from .problem import Problem
from .targets import resolve_target
from .units import Units


class Prepared(NamedTuple):
    sampler: Sampler
    population: Population
    rule: object  # the design's, or the one chosen for it; None for the efficient method
    feature_names: list[str]  # the columns that an explicit rule sees
    bins: list[Bins]  # of a stratified rule
    recipe: Recipe | None  # of the columns that an imputation model sees


def prepare(
    problem: Problem, design: Design, labelled: np.ndarray, order: np.ndarray | None = None
) -> Prepared:
    """`labelled` marks rows. `order` deals units into folds; freshly drawn units need none."""
    names, efficient = feature_names(problem, design.auxiliary), design.method == "efficient"
    if problem.views.roles.further and not efficient:
        raise InputError('Several proxies for one column need Design(method="efficient").')
    rule = None if efficient else design.rule or (Automatic() if names else Uniform())
    automatic = rule is None or isinstance(rule, Automatic)
    learned_control = efficient or bool(problem.views.unlike)
    recipe = imputer = predictors = None
    if (automatic and design.waves > 1) or learned_control:
        imputer, predictors, recipe = learning_for(
            problem, labelled, design.auxiliary, design.learner
        )
    kernel: RuleKernel | None = None
    features, strata, seen, bins = None, None, list[str](), list[Bins]()
    if isinstance(rule, Stratified):
        strata, bins = stratify(problem, rule)
        kernel = StratumMeans(int(strata.max()) + 1)
    elif isinstance(rule, Knn | Regressor | Rule):
        seen = list(rule.columns or names) if isinstance(rule, Knn) else names
        features = rule_features(problem, seen)
        # A cluster's size is one more feature.
        kernel = _kernel(rule, features.shape[1] + problem.units.are_clusters)
    sampler = Sampler(
        objective=problem.objective,
        target=resolve_target(design.target, design.target_weights, problem.encoded.layout),
        has_proxy=problem.has_proxy,
        rule=kernel,
        imputer=imputer,
        overlap=design.overlap,
        prior_share=design.prior_share,
        leverage=leverage_for(problem) if automatic else None,
        efficient=efficient,
        learned_control=learned_control,
    )
    population = problem.population(
        features,
        strata=strata,
        prior=prior_of(problem.views, problem.units, design.prior),
        order=order,
        predictors=predictors,
    )
    return Prepared(sampler, population, rule, seen, bins, recipe)


def prior_of(views: Views, units: Units, name: str | None) -> np.ndarray | None:
    """Each unit's prior uncertainty, from the column that a design names."""
    if name is None:
        return None
    values = views.table.numbers(views.cheap_column(name), f"The prior {name!r}")
    if values.ndim > 1 or (values < 0).any():
        raise InputError(f"The prior {name!r} must be one number a row, 0 or more.")
    return units.mean(values)


def _kernel(rule: Knn | Regressor | Rule, width: int) -> RuleKernel:
    """The rule as the wave step takes it, for `width` features."""
    if isinstance(rule, Knn):
        return NeighbourMeans(rule.k, rule.pooling)
    if isinstance(rule, Regressor):
        return RegressedErrors(HostRegressor(EstimatorCopy.of(rule.estimator)), width)
    shapes = doubles(64, width), doubles(32, width), doubles(32), doubles(32)
    try:
        predict = trace_any_length(rule.expected_error, *shapes)
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "A rule must be written with jax.numpy. For NumPy code, use mw.Regressor."
        ) from error
    if jax.eval_shape(lambda *args: predict(*args), *shapes).shape != (64,):
        raise InputError("A rule's expected_error must return one number for each unit.")
    return RegressedErrors(predict, width)
