"""From labelled units to an estimate and the terms of its interval, for real and simulated data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from . import Estimate, Labelled, Objective, ProxyFit, Solution, estimate, fit_proxy
from .calibration import calibrate
from .estimator import proxy_gradients
from .imputation import Imputer
from .learned import Imputed, learned_control, learned_estimate, predicted_influence
from .linalg import inverse
from .phases import Population, Sample, TwoPhases, two_phase_form
from .score_test import FARTHEST
from .terms import Terms
from .weaknesses import Weaknesses

OnEveryUnit = Callable[[], Array | None]  # b as (d, units), which only some frames ask for


class InHand(NamedTuple):
    """All that an estimate is made from."""

    objective: Objective
    sample: Sample
    proxy_fit: ProxyFit | None
    labelled: Labelled
    slots: Array  # which units `labelled` holds

    def imputed(self, imputer: Imputer) -> Imputed:
        """The sample with its gold values predicted from these labels."""
        return Imputed.of(self.objective, imputer, self.sample, self.labelled, self.slots)


class Analysed(NamedTuple):
    """A fit to some labels, the terms of its intervals, and which of those are unreliable."""

    result: Estimate
    terms: Terms
    warned: Array


def proxy_covariance(objective: Objective, proxy_fit: ProxyFit, sample: Sample) -> Array:
    """The covariance of the fit to every unit's proxies, under the sample's frame."""
    if sample.phases.are_the_papers:
        return proxy_fit.moment / sample.cheap.count
    influence = proxy_fit.bread @ proxy_gradients(objective, proxy_fit, sample.cheap)
    return sample.phases.frame.covariance_of_mean(influence)


@dataclass(frozen=True)
class ControlVariate:
    """No control variate: the estimate is the weighted fit. Subclasses remove noise from it."""

    name: ClassVar[str] = "none"
    is_learned: ClassVar[bool] = False  # from the labels, by a method that a release may improve

    def estimate(
        self, data: InHand, start: Array, tuning: str | Array, small_sample: bool
    ) -> tuple[Estimate, OnEveryUnit]:
        """The estimate with the paper's covariance, and a way to get b on every unit."""
        options = data.sample.cheap.count, start, tuning, small_sample
        return estimate(data.objective, data.labelled, None, *options), lambda: None

    def on_labels(
        self, data: InHand, solution: Solution, theta: Array, imputed: Callable[[Imputer], Imputed]
    ) -> Array:
        """The control variate b as (d, labels), scaled as the influences of `solution` are."""
        return jnp.zeros((data.objective.size, len(data.slots)))


@dataclass(frozen=True)
class ProxyControl(ControlVariate):
    """The paper's control variate: each unit's influence on the fit to the proxies."""

    name: ClassVar[str] = "proxy"

    def estimate(
        self, data: InHand, start: Array, tuning: str | Array, small_sample: bool
    ) -> tuple[Estimate, OnEveryUnit]:
        objective, sample, proxy_fit, labelled, _ = data
        assert proxy_fit is not None
        options = sample.cheap.count, start, tuning, small_sample
        result = estimate(objective, labelled, proxy_fit, *options)
        return result, lambda: proxy_fit.bread @ proxy_gradients(objective, proxy_fit, sample.cheap)

    def on_labels(
        self, data: InHand, solution: Solution, theta: Array, imputed: Callable[[Imputer], Imputed]
    ) -> Array:
        proxy_fit, rows = data.proxy_fit, data.labelled.proxy
        assert proxy_fit is not None and rows is not None
        return proxy_gradients(data.objective, proxy_fit, rows, proxy_fit.bread)


@dataclass(frozen=True)
class LearnedControl(ControlVariate):
    """The influence that a cross-fitted model of the gold values predicts for each unit."""

    imputer: Imputer

    name: ClassVar[str] = "learned"
    is_learned: ClassVar[bool] = True

    def estimate(
        self, data: InHand, start: Array, tuning: str | Array, small_sample: bool
    ) -> tuple[Estimate, OnEveryUnit]:
        imputed = data.imputed(self.imputer)
        of_proxy = imputed.proxy_influence(data.proxy_fit)
        result = learned_estimate(imputed, of_proxy, start, tuning, small_sample)
        assert result.influences is not None
        theta = result.influences.theta
        return result, lambda: predicted_influence(imputed, of_proxy, result.gold, theta)[0]

    def on_labels(
        self, data: InHand, solution: Solution, theta: Array, imputed: Callable[[Imputer], Imputed]
    ) -> Array:
        predicted = imputed(self.imputer)
        of_proxy = predicted.proxy_influence(data.proxy_fit)
        control, corrected = learned_control(predicted, of_proxy, solution, theta)
        if predicted.corrects_hessian:
            return solution.inverse @ inverse(corrected) @ control.labelled
        return control.labelled


@dataclass(frozen=True)
class Analysis:
    """The options of a fit, in the form that compiled code takes."""

    control: ControlVariate
    tuning: str | None = "diagonal"  # None if Ω is given
    small_sample: bool = False
    varied: tuple[str, ...] = ()  # the entries that could hold values which no label has met

    @property
    def is_tuned(self) -> bool:
        """Whether the labels choose Ω."""
        return self.tuning in ("diagonal", "full")

    def __call__(
        self, data: InHand, start: Array, omega: Array | None, farthest: Array | float = FARTHEST
    ) -> tuple[Estimate, Terms, Weaknesses]:
        """The estimate, the terms of its intervals, and the signs that those may not hold.

        `farthest` is the largest normal deviate that an interval will be asked for.
        """
        objective, sample, _, labelled, slots = data
        tuning = self.tuning or omega
        assert tuning is not None
        result, on_every_unit = self.control.estimate(data, start, tuning, self.small_sample)
        labels = TwoPhases.of(sample, slots, labelled.weights)
        everywhere = on_every_unit() if labels.frame.correlates_units else None
        if not sample.phases.are_the_papers:
            result = two_phase_form(
                objective,
                labelled,
                labels,
                result,
                everywhere,
                tuning,
                learned=self.control.is_learned,
                small_sample=self.small_sample,
            )
        terms = calibrate(
            objective, labelled, labels, result, everywhere, self.varied, self.is_tuned, farthest
        )
        return result, terms, Weaknesses.of(objective, labelled, result, terms)


def fit_labels(
    objective: Objective,
    has_proxy: bool,
    analysis: Analysis,
    population: Population,
    slots: Array,
    weights: Array,
    start: Array,
    omega: Array | None,
) -> tuple[Estimate, Terms, Weaknesses, ProxyFit | None]:
    """The fit to the labels at `slots`, and that to all proxies. `omega` is any tuning matrix."""
    sample = population.sample
    proxy_fit = fit_proxy(objective, sample.cheap, start) if has_proxy else None
    proxy = sample.cheap.take(slots) if has_proxy else None
    labelled = Labelled(population.gold_rows(slots), proxy, weights)
    return *analysis(InHand(objective, sample, proxy_fit, labelled, slots), start, omega), proxy_fit
