"""One wave, shared by real studies and simulations: learn probabilities, then draw."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..core import Labelled, Objective, ProxyFit, Rows, Status, fit_proxy
from ..core.draws import Independent
from ..core.linalg import ratio
from ..core.phases import Sample
from ..core.rows import Values
from ..kernels.arithmetic import stored
from .record import Record
from .scores import Score, SoFar, WaveMemory
from .scores import influences as influences
from .target import Target
from .weightings import Weighting

# --------------------------------------------------------------------------------------------------
# From scores to probabilities that spend a wave's budget.

FLOOR_SHARE = 0.01  # the paper's overlap bound, as a share of the uniform probability


def within_budget(
    score: Array, unlabelled: Array, budget: ArrayLike, overlap: float | None = None
) -> Array:
    """Probabilities in [f, 1 - f] that follow `score` and sum to `budget` over `unlabelled`.

    Scale, clip, then shrink linearly toward the bound that restores the sum. The bound f is
    `overlap`, by default a hundredth of the uniform probability. `unlabelled` is a mask; or what
    labelling the units that each score stands for would take from the budget.
    """
    mask = jnp.asarray(unlabelled, float)
    count = jnp.where(mask.any(), mask.sum(), 1.0)
    # Earlier waves can leave fewer rows than planned; then label nearly all of them.
    rate = jnp.minimum(budget / count, 1 / (1 + FLOOR_SHARE))
    floor = FLOOR_SHARE * rate if overlap is None else jnp.minimum(overlap, rate)
    rate = jnp.minimum(rate, 1 - floor)
    score = stored(score)
    total = jnp.sum(score * mask)
    is_usable, factor = stored((jnp.isfinite(total) & (total > 0), rate * count / total))
    scaled = jnp.where(is_usable, score * factor, rate)
    clipped = jnp.clip(scaled, floor, 1 - floor)
    spent = jnp.sum(clipped * mask) / count
    anchor = jnp.where(spent > rate, floor, 1 - floor)
    slope = jnp.minimum(ratio(jnp.abs(rate - anchor), jnp.abs(spent - anchor)), 1.0)
    return stored(anchor + slope * (clipped - anchor))


def priced(units: Values, cost: Values | None) -> Values:
    """What these numbers of units would take from the budget."""
    return units if cost is None else units * cost


def thrift(cost: Values | None, is_thrifty: bool = True) -> Values:
    """The factor on a score by which its unit's cost is minded.

    For a given spending, the variance Σρ/π is least when π is proportional to √(ρ / cost).
    """
    return 1.0 if cost is None or not is_thrifty else (cost.mean() / cost) ** 0.5


# --------------------------------------------------------------------------------------------------
# The steps of a wave, for one choice of score, weighting and draw.

RowsOf = Callable[[Array], Rows]  # from labelled units to their rows


@dataclass(frozen=True)
class Scheme:
    """A design without its budgets, in the form that compiled code takes."""

    objective: Objective
    target: Target
    has_proxy: bool
    score: Score
    weighting: Weighting
    draw: Independent
    overlap: float | None  # probabilities stay so far from 0 and 1
    prior_share: float  # of the pilot, that follows a user's prior
    is_thrifty: bool = False  # cheap units are favoured

    def fit_proxy(self, sample: Sample, start: Array) -> ProxyFit | None:
        """The fit to every unit's proxies, if there are any."""
        return fit_proxy(self.objective, sample.cheap, start) if self.has_proxy else None

    def start(
        self, sample: Sample, capacity: int, theta: Array, proxy_fit: ProxyFit | None
    ) -> WaveMemory:
        """What is known before the first of up to `capacity` labels."""
        memory = self.score.remember(sample, capacity, proxy_fit)
        return WaveMemory(theta, memory, self.score.start(self, sample, proxy_fit))

    def pilot(self, sample: Sample, memory: WaveMemory, budget: Array, unlabelled: Array) -> Array:
        """The first wave's probabilities. A user's prior comes before the score's own guess."""
        if (first := self.score.first(sample, memory, unlabelled)) is None or (
            sample.prior is not None
        ):
            prior, cheap = sample.prior, sample.cheap
            if prior is not None:  # units that are not real must not move its mean
                prior = jnp.where(cheap.is_present, prior, cheap.mean(prior))
            options = self.prior_share, self.overlap, sample.cost, self.is_thrifty
            return pilot_probabilities(unlabelled, budget, prior, *options)
        wanted = jnp.where(first.informed, first.values, 1.0)
        return self.following(wanted, unlabelled, sample.cost, budget)

    def following(self, scores: Array, units: Array, cost: Array | None, budget: Array) -> Array:
        """A first wave's probabilities for these scores, which stand for so many `units` each."""
        wanted = scores * thrift(cost, self.is_thrifty)
        return within_budget(wanted, priced(units, cost), budget, self.overlap)

    def following_on(
        self,
        scores: Array,
        informed: Array | bool,
        survival: Array,
        units: Array,
        cost: Array | None,
        budget: Array,
    ) -> Array:
        """A later wave's probabilities. Unless `informed`, they follow only any costs."""
        factor, prices = thrift(cost, self.is_thrifty), priced(units, cost)
        wanted = self.score.wanted(self.weighting, scores * factor, survival, prices, budget)
        return within_budget(jnp.where(informed, wanted, factor), prices, budget, self.overlap)

    def pilot_status(self, sample: Sample, memory: WaveMemory, unlabelled: Array) -> Array:
        """Whether the pilot follows its scores, or is uniform as a user's were not valid."""
        first = self.score.first(sample, memory, unlabelled)
        return jnp.int32(Status.OK) if first is None else first.status

    def labelled(self, sample: Sample, gold: RowsOf, record: Record) -> Labelled:
        """The units that are labelled so far, with their weights."""
        proxy = sample.cheap.take(record.units) if self.has_proxy else None
        weights = self.weighting.of_record(record)
        return Labelled(gold(record.units), proxy, weights).with_counts(record.counts)

    def next_probabilities(
        self,
        sample: Sample,
        proxy_fit: ProxyFit | None,
        labelled: Labelled,
        record: Record,
        memory: WaveMemory,
        budget: Array,
    ) -> tuple[Array, WaveMemory, Array]:
        """Every group's probability in the next wave, and the status of the fit behind them.

        The wave is uniform if that fit or the rule failed, or if the proxy has matched every label.
        """
        so_far = SoFar(self.objective, self.target, sample, proxy_fit, labelled, record, memory)
        scores = self.score.learn(so_far, self.weighting.folds)
        probabilities = self.following_on(
            scores.values, scores.informed, record.survival, record.open, sample.cost, budget
        )
        return probabilities, scores.memory, scores.status


def pilot_probabilities(
    units: int | Array,
    budget: ArrayLike,
    prior: Array | None,
    prior_share: float,
    overlap: float | None,
    cost: Array | None = None,
    is_thrifty: bool = True,
) -> Array:
    """The first wave's probabilities: uniform, or a mixture of that and the prior uncertainty.

    `units` is the number of units; or how many can be drawn of each unit or group. With `cost`, the
    budget is in its units, and cheap units are favoured if `is_thrifty`.
    """
    unlabelled = jnp.ones(units, bool) if jnp.ndim(units) == 0 else jnp.asarray(units)
    if prior is None and cost is None:
        return jnp.full(len(unlabelled), budget / unlabelled.sum())
    score = jnp.ones(len(unlabelled))
    if prior is not None:
        score = 1 - prior_share + prior_share * ratio(prior, prior.mean())
    return within_budget(
        score * thrift(cost, is_thrifty), priced(unlabelled, cost), budget, overlap
    )
