"""One wave, shared by real studies and simulations: learn probabilities, then draw."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..core import Labelled, Objective, ProxyFit, Rows, fit_proxy
from ..core.draws import Independent
from ..core.linalg import ratio
from ..core.sample import Sample
from .budget import within_budget
from .labels import Record
from .scores import Score, SoFar, WaveMemory
from .scores import influences as influences
from .target import Target
from .weightings import Weighting

GoldRows = Callable[[Array], Rows]  # from labelled units to their gold rows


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

    def fit_proxy(self, sample: Sample, start: Array) -> ProxyFit | None:
        """The fit to every unit's proxies, if there are any."""
        return fit_proxy(self.objective, sample.cheap, start) if self.has_proxy else None

    def start(
        self, sample: Sample, capacity: int, theta: Array, proxy_fit: ProxyFit | None
    ) -> WaveMemory:
        """What is known before the first of up to `capacity` labels."""
        memory = self.score.kernel and self.score.kernel.start(sample, capacity)
        return WaveMemory(theta, memory, self.score.start(self, sample, proxy_fit))

    def pilot(self, sample: Sample, memory: WaveMemory, budget: Array, unlabelled: Array) -> Array:
        """The first wave's probabilities. A user's prior comes before the score's own guess."""
        if (guess := memory.guess) is None or sample.prior is not None:
            options = sample.prior, self.prior_share, self.overlap
            return pilot_probabilities(unlabelled, budget, *options)
        return within_budget(guess.insured(guess.score), unlabelled, budget, self.overlap)

    def labelled(self, sample: Sample, gold: GoldRows, record: Record) -> Labelled:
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
        wanted = self.weighting.wanted(scores.values, record.survival, record.open, budget)
        wanted = jnp.where(scores.informed, wanted, 1.0)
        return (
            within_budget(wanted, record.open, budget, self.overlap),
            scores.memory,
            scores.status,
        )


def pilot_probabilities(
    units: int | Array,
    budget: ArrayLike,
    prior: Array | None,
    prior_share: float,
    overlap: float | None,
) -> Array:
    """Uniform, or a mixture of uniform and the prior uncertainty.

    `units` is their number; or how many can be drawn of each unit or group.
    """
    unlabelled = jnp.ones(units, bool) if jnp.ndim(units) == 0 else jnp.asarray(units)
    if prior is None:
        return jnp.full(len(unlabelled), budget / unlabelled.sum())
    score = 1 - prior_share + prior_share * ratio(prior, prior.mean())
    return within_budget(score, unlabelled, budget, overlap)
