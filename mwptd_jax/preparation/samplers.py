"""From options and a design to the objects and arrays that compiled code takes.

Each statistical choice is resolved here and nowhere else: the control variate, the score, the
weighting and the draw. The frame comes with the table, in `sampling_frame`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ..arguments import Target as Quantity
from ..core.analysis import Analysis, ControlVariate, LearnedControl, ProxyControl
from ..core.draws import Exact, Independent
from ..core.phases import Population
from ..core.rows import Columns, Values
from ..design import Design
from ..errors import InputError, listed, warn
from ..messages import Code, Message
from ..models.parameters import Layout, OfParameters
from ..models.tracing import doubles, trace, trace_any_length
from ..rules import Automatic, Knn, Proportional, Regressor, Rule, Stratified, Uniform
from ..sampling.error_models import RegressedErrors, RuleKernel, StratumMeans
from ..sampling.neighbours import NeighbourMeans
from ..sampling.scores import LearnedScore, LeverageScore, RuleScore, Score
from ..sampling.target import Linear, Target
from ..sampling.wave import Scheme
from ..sampling.weightings import ByInclusion, ByWave, Weighting
from ..tables import Views
from .costs import costs_of
from .earlier import Earlier
from .features import Bins, Recipe, cheap_names, rule_features, stratify
from .functions import given_score, named_columns
from .hints import Hint
from .imputers import EstimatorCopy, HostRegressor, Learning, leverage_for, varied_entries
from .options import Options
from .problem import Problem
from .sampling_frame import Units

# --------------------------------------------------------------------------------------------------
# From a design's `target` to the functions of the parameters whose variance it reduces.


def resolve_target(
    target: Quantity | Sequence[Quantity] | None, weights: Sequence[float] | None, layout: Layout
) -> Target:
    """The `Target` that a design names: its functions, then its names and contrasts as one part."""
    size = len(layout.names)
    if target is None and layout.reference is not None and size > 1:
        # Differences from the mean of all, so that the choice of reference does not matter.
        scores = 1.0 * (np.array(layout.ranked)[:, None] == np.array(layout.names))
        centred = scores - scores.mean(axis=0)
        return Target((Linear(tuple(map(tuple, centred.tolist()))),), (1.0,) * len(scores), True)
    target = layout.slopes if target is None else target
    items = target if isinstance(target, tuple | list) else (target,)
    if not items:
        raise InputError("The list of targets is empty.")
    functions: list[Callable[[Array], Array]] = []
    function_weights: list[float] = []
    rows: list[tuple[float, ...]] = []
    row_weights: list[float] = []
    for item, weight in zip(items, weights or [1.0] * len(items), strict=True):
        if isinstance(item, str | Mapping):
            for row in layout.rows(item, "target"):
                rows.append(tuple(row.tolist()))
                row_weights.append(weight)
        elif callable(item):
            function = OfParameters(item, layout)
            function_weights += [weight] * len(function.value_layout().names)
            functions.append(trace(function, doubles(size)))
        else:
            raise InputError(
                f"A target is a name, a contrast as a dict, or a function, not {item!r}."
            )
    if rows:
        functions.append(Linear(tuple(rows)))
    are_scores = layout.reference is not None and all(item in layout.ranked for item in items)
    return Target(tuple(functions), (*function_weights, *row_weights), are_scores)


# --------------------------------------------------------------------------------------------------
# One object for each statistical choice.


class FitOptions(NamedTuple):
    """How labels are to be fitted."""

    analysis: Analysis
    omega: np.ndarray | None  # the tuning, if it is a matrix


def analysis_for(problem: Problem, options: Options, learning: Learning) -> FitOptions:
    """How labels are to be fitted. A learned control variate's predictors go into `learning`."""
    control = _control_without_learning(problem)
    if options.control_for(problem.views) == LearnedControl.name:
        control = LearnedControl(learning.imputer(options.auxiliary, options.learner))
    tuning, omega = options.tuning_for(problem.names)
    return FitOptions(
        Analysis(control, tuning, options.small_sample, varied_entries(problem)), omega
    )


def as_taught(
    problem: Problem, weights: np.ndarray, options: Options
) -> tuple[Options, tuple[str, ...]]:
    """The options for labels in hand, less an earlier study that holds them too; and a note."""
    views, earlier = problem.views, options.learn_from
    if earlier is None or options.control_for(views) != LearnedControl.name:
        return options, ()
    names = cheap_names(views, options.auxiliary)
    if earlier.holds_labels_of(views, names, problem.units, weights):
        note = (
            "The earlier study was not learned from, as it holds many of the very rows that are "
            "labelled here. Predictions from those would make the interval too narrow."
        )
        warn(note)
        return replace(options, learn_from=None, control=LearnedControl.name), (note,)
    rows = earlier.rows(views, names)
    note = (
        f"An earlier study's {len(next(iter(rows.values()))):,} labels helped to predict the gold "
        f"values from {listed([name for name in names if name in rows], 12)}. They are not counted "
        "in the estimate."
    )
    return replace(options, learn_from=Earlier(rows)), (note,)  # a copy, for a result to keep


def _control_without_learning(problem: Problem) -> ControlVariate:
    return ProxyControl() if problem.has_proxy else ControlVariate()


def weighting_of(design: Design) -> Weighting:
    return ByInclusion() if design.method == "efficient" else ByWave()


def draw_of(design: Design) -> Independent:
    return Exact() if design.exact else Independent()


def scheme_for(problem: Problem, design: Design, score: Score) -> Scheme:
    """The design with this score, in the form that compiled code takes."""
    return Scheme(
        problem.objective,
        resolve_target(design.target, design.target_weights, problem.encoded.layout),
        problem.has_proxy,
        score,
        weighting_of(design),
        draw_of(design),
        design.overlap,
        design.prior_share,
        design.favours_cheap_units,
    )


class Scored(NamedTuple):
    """A design's score, and what it reads of the cheap columns."""

    score: Score
    rule: object  # the design's, or the one chosen for it; None for the efficient method
    columns: tuple[str, ...] = ()  # that an explicit rule sees
    features: np.ndarray | None = None  # their values
    bins: tuple[Bins, ...] = ()  # of a stratified rule
    strata: np.ndarray | None = None  # each unit's
    named: Columns | None = None  # the columns that a user's function sees
    doubts: Columns | None = None  # guesses at how uncertain each row is, by name


def _scored(problem: Problem, design: Design, learning: Learning) -> Scored:
    """The score that a design's method and rule ask for, with the columns that it reads."""
    names, is_efficient = cheap_names(problem.views, design.auxiliary), design.method == "efficient"
    if problem.views.roles.further and not is_efficient:
        needed = Message(Code.EFFICIENT_DESIGN)
        raise InputError(f"Several proxies for one column need {needed}.")
    default = Automatic() if names or design.cost is not None else Uniform()
    rule = None if is_efficient else design.rule or default
    if isinstance(rule, Proportional):
        named = named_columns(problem.views.table)
        return Scored(given_score(rule, problem, named), rule, named=named)
    if isinstance(rule, Stratified):
        strata, bins = stratify(problem, rule)
        score = RuleScore(StratumMeans(int(strata.max()) + 1))
        return Scored(score, rule, bins=tuple(bins), strata=strata)
    if isinstance(rule, Knn | Regressor | Rule):
        seen = list(rule.columns or names) if isinstance(rule, Knn) else names
        features = rule_features(problem, seen)
        width = features.shape[1] + problem.units.are_clusters  # a cluster's size is a feature too
        return Scored(RuleScore(_kernel(rule, width)), rule, tuple(seen), features)
    if isinstance(rule, Uniform):
        return Scored(Score(), rule)
    doubts = learning.doubts(design.auxiliary)
    if design.waves == 1:
        return Scored(LeverageScore(leverage_for(problem)), rule, doubts=doubts)
    imputer = learning.imputer(design.auxiliary, design.learner)
    proxy_is_control = not (is_efficient or problem.views.unlike or learning.earlier)
    learned = LearnedScore(leverage_for(problem), imputer, proxy_is_control)
    return Scored(learned, rule, doubts=doubts)


def as_one_array(doubts: Columns | None, xp: ModuleType = np) -> Values | None:
    """Doubts as a sample holds them."""
    return xp.stack(list(doubts.values()), axis=1) if doubts else None


class Prepared(NamedTuple):
    """A design and the options of its fit, resolved for one problem."""

    scheme: Scheme
    analysis: Analysis
    omega: np.ndarray | None  # the tuning, if it is a matrix
    uniform_control: ControlVariate  # of the uniform labelling that the design is compared with
    population: Population
    scored: Scored
    recipes: tuple[Recipe, ...]  # one for each of the sample's sets of predictors
    hints: tuple[Hint, ...]  # whose columns those recipes and the doubts name

    @property
    def rule_name(self) -> str:
        return "efficient" if self.scored.rule is None else repr(self.scored.rule)


def prepare(
    problem: Problem,
    design: Design,
    options: Options,
    labelled: np.ndarray,
    order: np.ndarray | None = None,
) -> Prepared:
    """Resolve a design and the options of its fit into objects and arrays.

    `labelled` marks the rows with gold values. `order` deals units into folds; freshly drawn units
    need none.
    """
    learning = Learning(problem, labelled, options.learn_from)
    is_unlike = bool(problem.views.unlike)
    scored = _scored(problem, design, learning)
    analysis, omega = analysis_for(problem, options.under(design, lambda: is_unlike), learning)
    population = problem.population(
        scored.features,
        strata=scored.strata,
        prior=prior_of(problem.views, problem.units, design.prior),
        order=order,
        named=scored.named,
        cost=costs_of(problem.views, problem.units, design),
        doubts=as_one_array(scored.doubts),
        predictors=tuple(learning.predictors),
    )
    # Even uniform labels need learning where a proxy cannot stand in as it is.
    uniform = analysis.control if is_unlike else _control_without_learning(problem)
    scheme, recipes = scheme_for(problem, design, scored.score), tuple(learning.recipes)
    hints = tuple(learning.hints)
    return Prepared(scheme, analysis, omega, uniform, population, scored, recipes, hints)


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
