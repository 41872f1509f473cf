"""How much each unit is wanted: √ρ, the root of the squared error that its label would remove."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core import Labelled, Objective, ProxyFit, Rows, Solution, Status, minimise
from ..core.estimator import bread_of, disagreement, fit_status, proxy_gradients, usable
from ..core.imputation import Imputer, Scenarios
from ..core.learned import Imputed
from ..core.linalg import ratio, spectrum
from ..core.newton import invert
from ..core.phases import Sample
from ..core.rows import Columns
from ..core.weights import is_drawn
from ..kernels.arithmetic import product
from .error_models import Evidence, RegressedErrors, RuleKernel, StratumMeans
from .record import Record
from .target import Target
from .weightings import Weighting

# --------------------------------------------------------------------------------------------------
# What is known before any label: how far an error in each unit would move the target.

# Insurance against wrong guesses, as shares of the score: one part is uniform, and one follows
# the leverage for all parameters, so that a rare level outside the target still gets labels.
UNIFORM_SHARE = EVERY_PARAMETER_SHARE = 0.15
DOUBT_SHARE = 0.5  # the chance, before any label, that a guess at the rows' doubt is a good one
# An interval allows for errors that no label met, the more so the thinner rows are sampled. So the
# design expects this many more errors than the labels show, as Jeffreys's prior does.
UNMET_ERRORS = 0.5
NORMAL_SLICES = np.array([-1.27, -0.32, 0.32, 1.27])  # the means of a normal's four quarters
REACH = 0.25  # of the way from a proxy toward those points, so that the slope is a local one


class Varied(NamedTuple):
    """An expensive entry, and the values that it is tried at."""

    name: str
    levels: tuple[tuple[float, ...], ...] = ()  # empty for a scale
    is_probability: bool = False


class Guess(NamedTuple):
    """The scores that need no label, with a mean of one, and the insurance that is mixed in."""

    leverage: Array
    insurance: Array
    doubts: Array | None = None  # (guesses, units), each a variance of the gold values

    @classmethod
    def of(cls, leverage: Array, doubts: list[Array], insurance: Array, cheap: Rows) -> "Guess":
        """The guess from the units' leverage and some guesses at their rows' doubt."""
        if not doubts:
            return cls(leverage, insurance)
        squares = jnp.stack([*(doubt**2 for doubt in doubts), jnp.ones(cheap.length)])
        totals = cheap.collect(squares)
        return cls(leverage, insurance, ratio(totals[:-1], totals[-1:]))

    def candidates(self, cheap: Rows, unmet: Array | float = 0.0) -> Array:
        """The leverage alone and times each doubt, if any row may err at the rate `unmet`."""
        doubts = () if self.doubts is None else jnp.sqrt(self.doubts + unmet)
        return jnp.stack([self.leverage, *(relative(self.leverage * d, cheap) for d in doubts)])

    def score(self, cheap: Rows) -> Array:
        """The mean of the candidates, before any label."""
        if self.doubts is None:
            return self.leverage
        return _beliefs(len(self.doubts)) @ self.candidates(cheap)

    def given(self, errors: Array, imputed: Imputed) -> Array:
        """`score`, with each candidate weighed by how well it foretold the labels' squared errors.

        The errors count as a multinomial sample of their effective number, which for yes-or-no
        errors is their count. A unit's score uses only the labels of the other folds.
        """
        if self.doubts is None:
            return self.leverage
        in_fold = imputed.in_fold[:, imputed.units]
        masks = is_drawn(imputed.labelled.weights)[None] * (1 - in_fold * (len(in_fold) > 1))
        errors = masks * ratio(errors, errors.max())[None]
        counts = errors * ratio(errors.sum(axis=1), jnp.sum(errors**2, axis=1))[:, None]
        variances = jax.vmap(self.insured)(self.candidates(imputed.cheap))[:, imputed.units] ** 2
        totals = jnp.maximum(masks @ variances.T, 1e-300)
        evidence = counts @ jnp.log(variances).T - counts.sum(axis=1)[:, None] * jnp.log(totals)
        beliefs = jax.nn.softmax(evidence + np.log(_beliefs(len(variances) - 1))[None])
        hedged = self.candidates(imputed.cheap, UNMET_ERRORS / (masks.sum(axis=1).mean() + 1))
        return jnp.sum((beliefs.T @ imputed.in_fold) * hedged, axis=0)

    def insured(self, score: Array) -> Array:
        """A score mixed with the insurance, so that no unit depends on the guess alone."""
        return self.insurance + (1 - UNIFORM_SHARE - EVERY_PARAMETER_SHARE) * score


def _beliefs(doubts: int) -> np.ndarray:
    """The prior probabilities of the leverage alone, and with each of some doubts."""
    return np.array([1 - DOUBT_SHARE, *[DOUBT_SHARE / doubts] * doubts])


def relative(score: Array, cheap: Rows) -> Array:
    """Units' scores over their mean; or ones, if that mean is tiny or not finite."""
    mean = cheap.mean(score)
    return jnp.where(jnp.isfinite(mean) & (mean > 1e-6), score / mean, 1.0)


@dataclass(frozen=True)
class Leverage:
    """|H⁻¹ ∂∇loss/∂gold| at the proxy fit, as a spread over nearby values of the gold entries.

    A spread serves categories and kinked losses too, which have no such derivative. With no
    proxy, the loss is taken at zero: that suits a regression whose outcome alone is expensive.
    """

    entries: tuple[Varied, ...]

    def __call__(
        self, objective: Objective, target: Target, sample: Sample, proxy_fit: ProxyFit | None
    ) -> Guess:
        cheap, doubts = sample.cheap, [] if sample.doubts is None else list(sample.doubts.T)
        if proxy_fit is not None:
            theta, bread = proxy_fit.solution.params, proxy_fit.bread
        else:
            theta, shares = jnp.zeros(objective.size), cheap.spread(cheap.present)
            hessian = objective.expand(theta, cheap.columns, shares)[1]
            symmetric = objective.has_value
            bread = spectrum(hessian).strict_inverse() if symmetric else invert(hessian).inverse
        objective = objective.around(cheap, cheap.present)
        matrix, count = jnp.concatenate([target.jacobian(theta) @ bread, bread]), len(target)
        spreads = jnp.zeros((len(matrix), cheap.units))
        for entry in self.entries:
            tried, reach = _tried_values(entry, cheap, objective.smooth)
            spreads += tried.gradient_moments(objective, cheap, theta, matrix)[1] / reach**2
            if entry.is_probability:
                chance = cheap.columns[entry.name]
                doubts.append(jnp.sqrt(jnp.maximum(chance * (1 - chance), 0)))
        means = cheap.mean(spreads)
        everything = relative(jnp.sqrt(ratio(spreads, means)[count:].mean(axis=0)), cheap)
        score = relative(jnp.sqrt(target.shares(means[:count, 0]) @ spreads[:count]), cheap)
        return Guess.of(score, doubts, UNIFORM_SHARE + EVERY_PARAMETER_SHARE * everything, cheap)


def _tried_values(entry: Varied, cheap: Rows, smooth: bool) -> tuple[Scenarios, float]:
    """The scenarios in which an entry is tried, and how far they go toward their points."""
    values, reach = cheap.columns[entry.name], 1.0
    if entry.levels:
        points = jnp.array(entry.levels).reshape(-1, *values.shape[1:])
    elif not smooth:  # the points have to lie on both sides of every row's kink
        points = jnp.stack([values.min(axis=0), values.max(axis=0)])
    else:
        rows = Rows({entry.name: values}, size=cheap.size)
        centre = rows.mean(values.T)
        spread = jnp.sqrt(rows.mean((values.T - centre) ** 2))
        steps = jnp.tensordot(NORMAL_SLICES, spread.T[0], 0) + centre.T
        points, reach = jnp.clip(steps, values.min(axis=0)[None], values.max(axis=0)[None]), REACH

    def at(number: Array) -> tuple[dict[str, Array], Array]:
        moved = (1 - reach) * values + reach * points[number][None]
        return {entry.name: moved}, jnp.full(len(values), 1 / len(points))

    return Scenarios(len(points), at), reach


# --------------------------------------------------------------------------------------------------
# Scores from a model of the gold values: the error that the control variate will leave over.

HALF_TRUSTED_AT = 75  # labels; a model from few of them has not met the rare errors yet


def learned_scores(
    imputed: Imputed,
    target: Target,
    guess: Guess,
    proxy_fit: ProxyFit | None,
    start: Array,
    proxy_is_control: bool,
) -> tuple[Array, Array]:
    """√ρ, discounted toward the guess that needed no labels; and the status of the fit behind it.

    ρ is the predicted mean of (a - ωb)² if the proxy is the control variate, and otherwise the
    predicted variance of a.
    """
    objective, (gold, _, weights), count = imputed.objective, imputed.labelled, imputed.cheap.count
    solution = minimise(objective, gold, weights / count, start)
    labels = jnp.sum(weights > 0)
    status = fit_status(objective, solution, labels)
    fitted = status == Status.OK
    theta = jnp.where(fitted, solution.params, start)
    bread = imputed.bread(solution, theta)
    jacobian = target.jacobian(theta)
    # After separation, labels are wanted in the rows that inform the parameters which ran off.
    separated, runaway = status == Status.SEPARATION, solution.blame * solution.params
    matrix = jnp.where(separated, runaway[None], jacobian @ bread)
    hedged = imputed.scenarios.with_errors(UNMET_ERRORS)
    mean, variance = hedged.gradient_moments(objective, imputed.cheap, theta, matrix)
    errors = (objective.gradients(theta, gold, matrix) - mean[:, imputed.units]) ** 2
    mean = imputed.cheap.masked(mean - imputed.cheap.mean(mean))
    rho = variance
    if proxy_is_control:
        left = mean
        if proxy_fit is not None:
            control = (
                jacobian @ proxy_fit.bread @ proxy_gradients(objective, proxy_fit, imputed.cheap)
            )
            omega = ratio(imputed.cheap.mean(mean * control), imputed.cheap.mean(control**2))
            left -= omega * control
        rho += left**2
    own = imputed.cheap.mean(mean**2 + variance + rho * (count / labels - 1))[:, 0]
    shares = target.shares(own)
    root, guessed = jnp.sqrt(shares @ rho), guess.given(shares @ errors, imputed)
    typical = imputed.fold_means(root[None])[0]
    learned = jnp.where(jnp.isfinite(typical) & (typical > 1e-6), root / typical, guessed)
    trust = labels / (labels + HALF_TRUSTED_AT)
    score = guess.insured(guessed + trust * (learned - guessed))
    return jnp.where(fitted | separated, score, 1.0), status


# --------------------------------------------------------------------------------------------------
# The variants of `Score`, and what they learn from.

HELD_OUT_FOLDS = 5


class Aim(Protocol):
    """What a design tries to estimate well."""

    @property
    def objective(self) -> Objective: ...
    @property
    def target(self) -> Target: ...


class WaveMemory(NamedTuple):
    """What one wave's learning hands to the next."""

    theta: Array  # a warm start
    memory: object  # the rule's
    guess: Guess | None = None


class SoFar(NamedTuple):
    """All that a wave can learn from."""

    objective: Objective
    target: Target
    sample: Sample
    proxy_fit: ProxyFit | None
    labelled: Labelled
    record: Record
    memory: WaveMemory

    def imputed(self, imputer: Imputer, folds: int) -> Imputed:
        """The sample with its gold values predicted from these labels."""
        units = self.record.units
        return Imputed.of(self.objective, imputer, self.sample, self.labelled, units, folds)


class Scores(NamedTuple):
    """What a wave has learned. Unless it is `informed`, the wave is uniform."""

    values: Array  # for each group of the record
    informed: Array
    status: Array  # of the fit behind them
    memory: WaveMemory


class TargetInfluences(NamedTuple):
    """The target's influences on the labelled units, as (quantities, labels)."""

    solution: Solution
    status: Array
    theta: Array  # the fit, or the start if it failed
    influence: Array  # a
    residual: Array  # a - b
    differs: Array


def influences(
    sampler: Aim, proxy_fit: ProxyFit | None, labelled: Labelled, units: int, start: Array
) -> TargetInfluences:
    """Fit the labels so far, and find how each moves the target, with and without its proxy."""
    objective, (gold, proxy, weights) = sampler.objective, labelled
    solution = minimise(objective, gold, weights / units, start)
    status = fit_status(objective, solution, labelled.size)
    theta = jnp.where(status == Status.OK, solution.params, start)
    jacobian = sampler.target.jacobian(theta)
    around = objective.around(gold, weights)
    matrix = product(jacobian, bread_of(solution, status == Status.OK))
    influence = residual = around.gradients(theta, gold, matrix)
    differs = weights > 0
    if proxy is not None and proxy_fit is not None:
        residual -= proxy_gradients(objective, proxy_fit, proxy, product(jacobian, proxy_fit.bread))
        differs &= disagreement(gold, proxy)
        if not objective.smooth:
            # Rows on the same side of the kink have the same gradient.
            predicted = proxy_gradients(objective, proxy_fit, proxy)
            differs &= jnp.any(around.gradients(theta, gold) != predicted, axis=0)
    return TargetInfluences(solution, status, theta, influence, residual, differs)


@dataclass(frozen=True)
class Score:
    """The uniform score, which wants all units alike. Other scores override what differs."""

    may_improve: ClassVar[bool] = False  # a later release may give other numbers

    @property
    def kernel(self) -> RuleKernel | None:
        """The explicit rule, if there is one."""
        return None

    @property
    def is_by_stratum(self) -> bool:
        """Whether units differ in their score by their stratum at most."""
        return True

    @property
    def is_cheap(self) -> bool:
        """Whether it takes only a few passes over the units."""
        return self.is_by_stratum

    @property
    def shows_every_row(self) -> bool:
        """Whether a user's code sees all the rows at once, so that none may be added."""
        return False

    def start(self, aim: Aim, sample: Sample, proxy_fit: ProxyFit | None) -> Guess | None:
        """The guess that needs no label, if there is one."""
        return None

    def remember(self, sample: Sample, capacity: int, proxy_fit: ProxyFit | None) -> object:
        """What the rule carries from wave to wave, before the first of up to `capacity` labels."""
        return None

    def first(self, sample: Sample, memory: WaveMemory, unlabelled: Array) -> Scores | None:
        """The scores of the pilot, if they are not uniform."""
        if (guess := memory.guess) is None:
            return None
        return Scores(
            guess.insured(guess.score(sample.cheap)), jnp.bool_(True), jnp.int32(Status.OK), memory
        )

    def wanted(
        self, weighting: Weighting, scores: Array, survival: Array, unlabelled: Array, budget: Array
    ) -> Array:
        """Up to a factor, the next wave's probabilities for these scores."""
        return weighting.wanted(scores, survival, unlabelled, budget)

    def learn(self, so_far: SoFar, folds: int) -> Scores:
        """The scores of the next wave. A model behind them is cross-fitted in so many folds."""
        ones = jnp.ones(len(so_far.record.survival))
        return Scores(ones, jnp.bool_(False), jnp.int32(Status.OK), so_far.memory)

    def held_out(
        self, so_far: SoFar, found: TargetInfluences, imputed: Callable[[Imputer], Imputed]
    ) -> Array:
        """Every unit's score for a forecast.

        None may come from the unit's own label, or a rule would get credit for fitting noise.
        """
        return jnp.ones(so_far.sample.cheap.units)


@dataclass(frozen=True)
class RuleScore(Score):
    """The paper's score: a rule predicts (a - b)² from its values on the labelled units."""

    rule: RuleKernel

    @property
    def kernel(self) -> RuleKernel:
        return self.rule

    @property
    def is_by_stratum(self) -> bool:
        return isinstance(self.rule, StratumMeans)

    @property
    def shows_every_row(self) -> bool:
        return isinstance(self.rule, RegressedErrors)

    def remember(self, sample: Sample, capacity: int, proxy_fit: ProxyFit | None) -> object:
        return self.rule.start(sample, capacity)

    def learn(self, so_far: SoFar, folds: int) -> Scores:
        sample, record, units = so_far.sample, so_far.record, so_far.sample.cheap.count
        found = influences(so_far, so_far.proxy_fit, so_far.labelled, units, so_far.memory.theta)
        evidence = _evidence(so_far, found)
        if record.groups is not None:  # the rule takes them for units
            sample = sample._replace(strata=record.groups.strata)
        rho, memory = self.rule(so_far.memory.memory, sample, evidence)
        status = found.status
        if isinstance(self.rule, RegressedErrors):  # a user's code
            is_broken = evidence.is_informative & ~jnp.isfinite(rho).all()
            status = jnp.where(is_broken, jnp.int32(Status.RULE_NOT_FINITE), status)
        handed_on = WaveMemory(found.theta, memory)
        return Scores(jnp.sqrt(rho), evidence.is_informative, status, handed_on)

    def held_out(
        self, so_far: SoFar, found: TargetInfluences, imputed: Callable[[Imputer], Imputed]
    ) -> Array:
        sample, evidence = so_far.sample, _evidence(so_far, found)
        assert sample.order is not None
        fold = sample.order % HELD_OUT_FOLDS

        def without(held_out: Array) -> Array:
            rest = evidence.subset(fold[evidence.units] != held_out, 1 - 1 / HELD_OUT_FOLDS)
            return self.rule(self.rule.start(sample, len(rest.units)), sample, rest)[0]

        rho = lax.map(without, jnp.arange(HELD_OUT_FOLDS))[fold, jnp.arange(len(fold))]
        # A study's later waves correct the extreme scores of a small pilot; a forecast has none.
        root, factor = jnp.sqrt(rho), evidence.labels ** (1 / 6)
        clipped = jnp.clip(root, root.mean() / factor, root.mean() * factor)
        return jnp.where(evidence.is_informative, clipped, 1.0)


def _evidence(so_far: SoFar, found: TargetInfluences) -> Evidence:
    """Each label's squared error (a - b)², summed over the target's quantities by emphasis."""
    labelled, record = so_far.labelled, so_far.record
    weights, groups = labelled.gold.counted(labelled.weights), record.group_of(record.units)
    errors = so_far.target.emphasis(found.influence, found.residual, labelled) @ found.residual**2
    errors = jnp.where((weights > 0) & (found.status == Status.OK), errors, 0.0)
    pooled = weights @ errors / so_far.sample.cheap.count
    return Evidence(groups, record.labels, errors, weights, found.differs, pooled, record.counts)


@dataclass(frozen=True)
class GivenScore(Score):
    """A user's function sets the probabilities, up to a factor."""

    function: Callable[[Columns, Array, Array, Array], Array]  # as `NextWave`, with flat parameters
    gold: tuple[str, ...]  # the columns to hide where there is no label
    init: tuple[float, ...]

    @property
    def is_by_stratum(self) -> bool:
        return False

    @property
    def is_cheap(self) -> bool:
        return True

    @property
    def shows_every_row(self) -> bool:
        return True

    def remember(self, sample: Sample, capacity: int, proxy_fit: ProxyFit | None) -> Array:
        """The parameters to show without a fit. A simulation's warm start would be the truth."""
        init = jnp.array(self.init)
        if proxy_fit is None:
            return init
        return jnp.where(usable(proxy_fit.solution), proxy_fit.solution.params, init)

    def raw(self, columns: Columns, number: Array, theta: Array, unlabelled: Array) -> Array:
        """The function's own values."""
        shown = hiding(columns, self.gold, unlabelled)
        labelled = ~unlabelled
        for values in (shown[name] for name in self.gold):  # a drawn row's label can be lost
            labelled &= ~jnp.isnan(values).reshape(len(values), -1).any(axis=1)
        return self.function(shown, jnp.int32(number), theta, labelled)

    def _checked(self, values: Array, unlabelled: Array, memory: WaveMemory) -> Scores:
        is_valid = jnp.isfinite(values) & (values >= 0)
        is_sound = jnp.all(is_valid | ~unlabelled)
        status = jnp.where(is_sound, jnp.int32(Status.OK), jnp.int32(Status.RULE_NOT_FINITE))
        return Scores(jnp.where(is_valid, values, 0.0), is_sound, status, memory)

    def first(self, sample: Sample, memory: WaveMemory, unlabelled: Array) -> Scores:
        assert sample.named is not None
        values = self.raw(sample.named, jnp.int32(1), jnp.asarray(memory.memory), unlabelled)
        return self._checked(values, unlabelled, memory)

    def learn(self, so_far: SoFar, folds: int) -> Scores:
        sample, record, memory = so_far.sample, so_far.record, so_far.memory
        assert sample.named is not None
        found = influences(so_far, None, so_far.labelled, sample.cheap.count, memory.theta)
        theta = jnp.where(found.status == Status.OK, found.theta, jnp.asarray(memory.memory))
        values = self.raw(sample.named, jnp.asarray(record.waves + 1), theta, record.unlabelled)
        return self._checked(values, record.unlabelled, memory._replace(theta=found.theta))

    def wanted(
        self, weighting: Weighting, scores: Array, survival: Array, unlabelled: Array, budget: Array
    ) -> Array:
        return scores

    def held_out(
        self, so_far: SoFar, found: TargetInfluences, imputed: Callable[[Imputer], Imputed]
    ) -> Array:
        named, every = so_far.sample.named, jnp.ones(so_far.sample.cheap.units, bool)
        assert named is not None
        values = self.raw(named, jnp.int32(2), found.theta, every)
        scores = self._checked(values, every, so_far.memory)
        return jnp.where(scores.informed, scores.values, 1.0)


def hiding(columns: Columns, gold: tuple[str, ...], unlabelled: Array) -> Columns:
    """The columns, with NaN for the gold values of the unlabelled rows."""
    hide = jax.vmap(lambda value, is_hidden: jnp.where(is_hidden, jnp.nan, value))
    return columns | {name: hide(columns[name], unlabelled) for name in gold}


@dataclass(frozen=True)
class LeverageScore(Score):
    """The pilot follows how far an error in each unit would move the target."""

    leverage: Leverage

    may_improve: ClassVar[bool] = True

    @property
    def is_by_stratum(self) -> bool:
        return False

    def start(self, aim: Aim, sample: Sample, proxy_fit: ProxyFit | None) -> Guess:
        return self.leverage(aim.objective, aim.target, sample, proxy_fit)


@dataclass(frozen=True)
class LearnedScore(LeverageScore):
    """After a pilot that follows the leverage, the waves follow a model of the gold values.

    If the fit so far is separated, they aim at the rows behind the separation.
    """

    imputer: Imputer
    proxy_is_control: bool  # else the scores suit a learned control variate

    @property
    def shows_every_row(self) -> bool:
        return self.imputer.learner is not None

    def learn(self, so_far: SoFar, folds: int) -> Scores:
        imputed, labelled = so_far.imputed(self.imputer, folds), so_far.labelled
        values, status = self._from(imputed, so_far, so_far.memory.theta)
        informed = status == Status.OK
        if labelled.proxy is not None:
            differs = disagreement(labelled.gold, labelled.proxy)
            informed &= jnp.any(differs & (labelled.weights > 0))
        return Scores(values, informed | (status == Status.SEPARATION), status, so_far.memory)

    def held_out(
        self, so_far: SoFar, found: TargetInfluences, imputed: Callable[[Imputer], Imputed]
    ) -> Array:
        return self._from(imputed(self.imputer), so_far, found.theta)[0]

    def _from(self, imputed: Imputed, so_far: SoFar, start: Array) -> tuple[Array, Array]:
        guess, proxy_fit = so_far.memory.guess, so_far.proxy_fit
        assert guess is not None
        return learned_scores(
            imputed, so_far.target, guess, proxy_fit, start, self.proxy_is_control
        )
