"""The steps of a wave as public functions, for a study that is written by hand in JAX."""

from dataclasses import dataclass

from jax import Array

from ..core import Labelled, Objective, ProxyFit
from ..core.draws import Exact, Independent
from ..core.imputation import Imputer
from ..core.phases import Sample
from .error_models import RuleKernel
from .record import Record
from .scores import LearnedScore, Leverage, LeverageScore, RuleScore, Score, WaveMemory
from .target import Target
from .wave import RowsOf, Scheme
from .weightings import ByInclusion, ByWave, Weighting


@dataclass(frozen=True)
class Sampler:
    """The static side of a design. With neither rule nor leverage, waves are uniform."""

    objective: Objective
    target: Target
    has_proxy: bool
    rule: RuleKernel | None = None  # an explicit rule
    imputer: Imputer | None = None  # for learned scores
    overlap: float | None = None
    prior_share: float = 0.5
    leverage: Leverage | None = None  # set if the scores are learned
    efficient: bool = False  # weights come from total inclusion probabilities
    learned_control: bool = False

    @property
    def score(self) -> Score:
        if self.leverage is None:
            return Score() if self.rule is None else RuleScore(self.rule)
        if self.imputer is None:
            return LeverageScore(self.leverage)
        return LearnedScore(self.leverage, self.imputer, not self.learned_control)

    @property
    def weighting(self) -> Weighting:
        return ByInclusion() if self.efficient else ByWave()

    @property
    def scheme(self) -> Scheme:
        choices = self.score, self.weighting, Independent(), self.overlap, self.prior_share
        return Scheme(self.objective, self.target, self.has_proxy, *choices)


def start_learner(
    sampler: Sampler, sample: Sample, capacity: int, theta: Array, proxy_fit: ProxyFit | None = None
) -> WaveMemory:
    """The `learner` that the first call of `next_probabilities` takes."""
    return sampler.scheme.start(sample, capacity, theta, proxy_fit)


def labelled_units(sampler: Sampler, sample: Sample, gold: RowsOf, record: Record) -> Labelled:
    """The units that are labelled so far. `gold` gives the gold rows of some units."""
    return sampler.scheme.labelled(sample, gold, record)


def next_probabilities(
    sampler: Sampler,
    sample: Sample,
    proxy_fit: ProxyFit | None,
    labelled: Labelled,
    record: Record,
    learner: WaveMemory,
    budget: Array,
) -> tuple[Array, WaveMemory, Array]:
    """The next wave's probabilities, the next `learner`, and the status of the fit behind them."""
    return sampler.scheme.next_probabilities(sample, proxy_fit, labelled, record, learner, budget)


def select(key: Array, probabilities: Array, unlabelled: Array, exact: bool = False) -> Array:
    """Draw each unlabelled unit with its probability: independently, unless `exact`."""
    return (Exact() if exact else Independent()).select(key, probabilities, unlabelled)
