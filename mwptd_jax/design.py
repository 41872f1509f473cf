"""How to spend a labelling budget."""

import copy
import math
import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from itertools import accumulate
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from .arguments import Estimator, Target, between, checked_learner, is_estimator, whole_number
from .errors import InputError, unknown_name
from .messages import Code, Message, option
from .rules import Automatic, Knn, NextWave, Proportional, Regressor, Rule, Stratified, Uniform

METHODS = ("paper", "efficient")
GOAL_ALPHA = 0.05  # of the intervals whose width is a study's goal
FILLABLE = 1 / 1.01  # the share of the remaining units that one wave can ask for
CODE = "<code>"  # stands in a stored design for a function or an object
_RULES: dict[str, Callable[..., Uniform | Knn | Stratified]] = {
    "uniform": Uniform,
    "knn": Knn,
    "stratified": Stratified,
}
_ExplicitRule = Uniform | Knn | Stratified | Regressor | Rule | Proportional
_NEWER = ("learner", "exact", "stop_at_width", "cost")  # options that the first release lacked


@dataclass(frozen=True)
class Design:
    """A budget of labels, split over waves.

    Args:
        budget: the expected number of labels (of clusters, if there are clusters), or with `cost`
            the expected spending. It may be left out if `wave_budgets` is given.
        waves: the number of waves, pilot included. Four by default.
        pilot: the pilot's share of the budget. The other waves share the rest evenly.
        target: what to estimate well: a parameter's name, a contrast such as
            `{"a": 1, "b": -1}`, a JAX function of the parameters, or a list of these.
            By default every parameter but the intercept.
        rule: `Knn`, `Stratified`, `Uniform`, a `Regressor`, your own `Rule`, or a function that
            scores the rows, as in `Proportional`. The default, `Automatic`, follows the loss's
            leverage and a model of the gold values.
        method: "paper" is the estimator of Kluger and Bates (2026). "efficient" also learns the
            gold values from the cheap columns to correct the estimate, and needs no rule.
        target_weights: how much each item of a target list counts, relative to its variance.
        wave_budgets: each wave's expected labels, in place of `waves` and `pilot`.
        wave_weights: how much each wave counts in the estimate, the paper's c_k. By default it
            is the wave's share of the budget.
        overlap: probabilities stay within [overlap, 1 - overlap]. By default it is a
            hundredth of the uniform probability.
        auxiliary: cheap columns outside the model that help to predict its errors.
        prior: a column of prior uncertainty, on the scale of a standard deviation, that
            guides the pilot.
        prior_share: the part of the pilot that follows `prior`; the rest is uniform.
        learner: for the efficient method, a scikit-learn style regressor or classifier that
            predicts gold values from the cheap columns. It is cross-fitted.
        exact: draw exactly the budget, and in each wave its planned count. The probabilities
            are the same, but the draws are not independent, as the paper's are.
        stop_at_width: end after the first wave that leaves every target's 95% interval this
            narrow, from its lower end to its upper. The budget is then the most to spend.
        cost: a column of what each row costs to label, in minutes or money. Every budget is then
            in those units, and a row's chance falls with the square root of its cost. `Uniform`
            and a rule that is a function keep their own proportions.

    Auxiliary columns:
        They may have gaps, and words among their numbers. Up to 64 numbers, and categories of up to
        8 levels, enter the model of the gold values directly. In a category with more levels, each
        level has an effect and a slope on the proxy, both shrunk toward zero. An embedding, which
        is a column of vectors or the numbers beyond those 64, enters by its first 128 principal
        components and their products with the proxy. Whatever else it holds reaches only a
        `learner`.

    A learner:
        It sees the cheap columns as an array of single-precision numbers, with indicators for text.
        It is cross-fitted in four folds and again within each, which takes ten fits a wave. It runs
        outside JAX, so it is slow to simulate. Seed it, or the draws cannot be repeated.

    Examples:
        >>> Design(1000, waves=4, pilot=0.4).budgets
        (400.0, 200.0, 200.0, 200.0)
        >>> Design(101, waves=3, exact=True).budgets
        (25.0, 38.0, 38.0)
    """

    # These two may be left out, and always hold a number once the design is made.
    budget: float = None  # type: ignore[assignment]
    waves: int = None  # type: ignore[assignment]
    pilot: float = 0.25
    target: Target | Sequence[Target] | None = None
    rule: Automatic | _ExplicitRule | Estimator | Callable[[NextWave], Any] | None = None
    method: str = "paper"
    _: KW_ONLY
    target_weights: Sequence[float] | None = None
    wave_budgets: Sequence[float] | None = None
    wave_weights: Sequence[float] | None = None
    overlap: float | None = None
    auxiliary: Sequence[str] = ()
    prior: str | None = None
    prior_share: float = 0.5
    learner: Estimator | None = None
    exact: bool = False
    stop_at_width: float | None = None
    cost: str | None = None

    def __post_init__(self) -> None:
        for name, value in (self._checked_budgets() | self._checked_method()).items():
            object.__setattr__(self, name, value)
        if not isinstance(self.cost, str | None):
            raise InputError("cost must be the name of a column that holds each row's cost.")
        if self.exact and self.cost is not None:
            raise InputError(
                f"{option('exact', True)} fixes the number of labels, which a budget in "
                f"{self.cost!r} leaves open. Give one or the other."
            )
        if self.exact and (self.budget % 1 or min(self.budgets) < 1):
            raise InputError(
                f"An exact budget must be a whole number that gives each of the {self.waves} "
                f"waves a label, and {self.budget:g} is not."
            )

    def _checked_budgets(self) -> dict[str, object]:
        budget, waves = self.budget, self.waves
        budgets = _positive(self.wave_budgets, "wave_budgets")
        if budgets is not None:
            if not math.isclose(budget or sum(budgets), sum(budgets)):
                raise InputError(f"wave_budgets sum to {sum(budgets):g}, but budget is {budget}.")
            budget, waves = sum(budgets), len(budgets) if waves is None else waves
            budget = round(budget, 9) if self.exact else budget
        budget = between(budget, "budget", 0, math.inf)
        waves = whole_number(4 if waves is None else waves, "waves", 1)
        weights = _positive(self.wave_weights, "wave_weights")
        for name, values in (("wave_budgets", budgets), ("wave_weights", weights)):
            if values is not None and len(values) != waves:
                raise InputError(f"{name} has {len(values)} entries for {waves} waves.")
        if self.exact not in (True, False):
            raise InputError(f"exact must be True or False, not {self.exact!r}.")
        goal = self.stop_at_width
        return {
            "exact": bool(self.exact),
            "stop_at_width": None if goal is None else between(goal, "stop_at_width", 0, math.inf),
            "budget": int(budget) if budget.is_integer() else budget,
            "waves": waves,
            "pilot": 1.0 if waves == 1 == self.pilot else between(self.pilot, "pilot"),
            "wave_budgets": budgets,
            "wave_weights": weights,
            "overlap": None if self.overlap is None else between(self.overlap, "overlap", 0, 0.5),
            "prior_share": between(self.prior_share, "prior_share"),
        }

    def _checked_method(self) -> dict[str, object]:
        if self.method not in METHODS:
            raise unknown_name("method", self.method, METHODS)
        rule = None if isinstance(self.rule, Automatic) else self.rule
        learner = self.learner
        if isinstance(rule, type):
            raise InputError(f"rule must be an instance: write {rule.__name__}().")
        if is_estimator(rule) and not isinstance(rule, Rule):
            rule = Regressor(rule)
        if callable(rule) and not isinstance(rule, _ExplicitRule):
            rule = Proportional(rule)
        if rule is not None and not isinstance(rule, _ExplicitRule):
            raise InputError(
                "rule must be mw.Knn(), mw.Stratified(...), mw.Uniform(), a regressor, a function "
                f"of the wave, or an object with an expected_error method, not {rule!r}."
            )
        if isinstance(rule, Proportional) and self.prior is not None:
            raise InputError("A rule that is a function also sets the pilot, so leave out prior.")
        if self.method == "efficient" and isinstance(rule, Regressor) and learner is None:
            learner, rule = rule.estimator, None
        if learner is not None and self.method != "efficient":
            raise InputError(f"A learner needs {option('method', 'efficient')}.")
        if self.method == "efficient" and (rule is not None or self.wave_weights is not None):
            raise InputError(
                f"{option('method', 'efficient')} has its own rule and weights; leave those out."
            )
        target = tuple(self.target) if isinstance(self.target, list) else self.target
        weights = _positive(self.target_weights, "target_weights")
        if weights is not None and not (isinstance(target, tuple) and len(target) == len(weights)):
            raise InputError("target_weights needs a list of targets, and one weight for each.")
        auxiliary = (self.auxiliary,) if isinstance(self.auxiliary, str) else tuple(self.auxiliary)
        return {
            "rule": rule,
            "learner": checked_learner(learner),
            "target": target,
            "target_weights": weights,
            "auxiliary": auxiliary,
        }

    @property
    def budgets(self) -> tuple[float, ...]:
        """Each wave's expected number of labels; with `exact`, a whole number."""
        return _whole(self._unrounded) if self.exact else self._unrounded

    @property
    def _unrounded(self) -> tuple[float, ...]:
        if self.wave_budgets is not None:
            return tuple(self.wave_budgets)
        if self.waves == 1:
            return (float(self.budget),)
        later = self.budget * (1 - self.pilot) / (self.waves - 1)
        return (self.budget * self.pilot, *[later] * (self.waves - 1))

    @property
    def shares(self) -> tuple[float, ...]:
        """Each wave's share c_k of the paper's weights. The shares sum to one."""
        weights = self.wave_weights or self.budgets
        return tuple(weight / sum(weights) for weight in weights)

    @property
    def favours_cheap_units(self) -> bool:
        """Whether there are costs, and they bear on which units are drawn."""
        return self.cost is not None and not isinstance(self.rule, Uniform | Proportional)

    def _units_needed(self) -> float:
        """The number of units that the data must exceed for every wave to be fillable."""
        fillable = FILLABLE if self.overlap is None else 1 - self.overlap
        return max(
            spent - wave + wave / fillable
            for wave, spent in zip(self.budgets, accumulate(self.budgets), strict=True)
        )

    def largest_budget(self, units: float) -> float:
        """The most that waves in these proportions can spend on `units`, as in `check_fits`."""
        limit = self.budget * units / self._units_needed()
        return math.ceil(limit) - 1 if self.cost is None else float(f"{0.999 * limit:.4g}")

    def check_fits(self, units: float) -> None:
        """Refuse a budget that so many units cannot fill. With `cost`, give their total cost."""
        table = f"{units} units"
        if self.cost is not None:
            table = f"units whose {self.cost!r} adds up to {units:g}"
        if self._units_needed() >= units:
            raise InputError(
                f"A budget of {self.budget} cannot be drawn from {table} in these waves. "
                f"The largest workable budget is {self.largest_budget(units)}."
            )
        if self.overlap is not None and self.overlap > min(self.budgets) / units:
            raise InputError(
                f"overlap={self.overlap:g} alone would overspend the smallest wave. With {table} "
                f"it can be {min(self.budgets) / units:.3g} at most."
            )

    def spec(self) -> dict[str, Any]:
        """The design in plain JSON values. Functions and objects become `CODE`."""
        spec = {item.name: _plain(getattr(self, item.name)) for item in fields(self)}
        # Stored work is known by its spec, so an option that is newer than it must be absent.
        return {name: value for name, value in spec.items() if name not in _NEWER or value}

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any]) -> "Design":
        """The inverse of `spec`, for a design that holds no code."""
        targets = spec["target"] if isinstance(spec["target"], list) else [spec["target"]]
        if CODE in (spec["rule"], spec.get("learner"), *targets):
            raise InputError(
                "This design has a rule, learner or target written in Python, which is never "
                f"stored. {Message(Code.PASS_DESIGN)}."
            )
        rule = spec["rule"]
        if rule is not None:
            rule = _RULES[rule["kind"]](**{k: v for k, v in rule.items() if k != "kind"})
        return cls(**{**spec, "rule": rule})

    @classmethod
    def without_code(cls, spec: Mapping[str, Any]) -> "Design":
        """A design from any `spec`. In place of code it has stand-ins, which raise if used."""
        lost, target = _LostCode("A function or an object"), spec["target"]
        design = cls.from_spec(
            {**spec, "rule": None if spec["rule"] == CODE else spec["rule"], "learner": None}
            | {"target": None, "target_weights": None}
        )
        if isinstance(target, list | tuple):
            target = [lost if item == CODE else item for item in target]
        parts: dict[str, Any] = {"target": target, "target_weights": spec["target_weights"]}
        parts |= {name: lost for name in ("rule", "learner", "target") if spec.get(name) == CODE}
        return replace(design, **parts)


def reaches_goal(widths: ArrayLike, is_doubted: ArrayLike, goal: float) -> np.ndarray:
    """Whether a real or simulated study may stop. Targets lie along the last axis.

    Every target's interval must be as narrow as the goal, and the fit must warn of none.
    """
    widths = np.asarray(widths)
    return np.all((widths > 0) & (widths <= goal) & np.logical_not(is_doubted), axis=-1)


def picklable(value: object) -> object:
    """A design or a part of one, with stand-ins for the code that pickle cannot keep."""
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        if isinstance(value, tuple):
            return tuple(map(picklable, value))
        if not isinstance(value, Design):
            return _LostCode(repr(value))
        value = copy.copy(value)
        vars(value).update({name: picklable(part) for name, part in vars(value).items()})
    return value


@dataclass(frozen=True)
class _LostCode:
    """Stands for a target, rule or learner that could not be pickled, and raises if it is used."""

    was: str

    def __call__(self, *_: object) -> NoReturn:
        raise InputError(f"{self.was} could not be pickled with its result. Make the design again.")

    expected_error = fit = predict = __call__


def _whole(budgets: Sequence[float]) -> tuple[float, ...]:
    """Whole numbers with the same sum: the largest remainders round up, the earliest first."""
    floors = [math.floor(budget) for budget in budgets]
    order = sorted(range(len(budgets)), key=lambda wave: floors[wave] - budgets[wave])
    raised = order[: round(sum(budgets)) - sum(floors)]
    return tuple(float(floor + (wave in raised)) for wave, floor in enumerate(floors))


def _positive(values: Sequence[float] | None, what: str) -> tuple[float, ...] | None:
    if values is None:
        return None
    if not hasattr(values, "__len__") or len(values) == 0:
        raise InputError(f"{what} must be a list of positive numbers.")
    return tuple(between(value, f"Each of {what}", 0, math.inf) for value in values)


def _plain(value: object) -> object:
    """A field of a design in JSON values, with `CODE` for a function or an unknown object."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {name: float(weight) for name, weight in value.items()}
    if isinstance(value, Uniform):
        return {"kind": "uniform"}
    if isinstance(value, Knn):
        return {"kind": "knn", **{name: _plain(item) for name, item in vars(value).items()}}
    if isinstance(value, Stratified):
        return {"kind": "stratified", "by": dict(value.bins)}
    return CODE
