"""From labelled units to an estimate and the terms of its interval, for real and simulated data."""

from typing import NamedTuple

from jax import Array

from ..core import Estimate, Labelled, Objective, ProxyFit, estimate
from ..core.calibration import calibrate
from ..core.estimator import proxy_gradients
from ..core.phases import Phases, TwoPhases, two_phase_form
from ..core.profile import FARTHEST
from ..core.sample import Sample
from ..core.terms import Terms
from ..core.weaknesses import Weaknesses
from .imputation import Imputer
from .learned import Imputed, learned_estimate, predicted_influence


class Analysis(NamedTuple):
    """How to estimate. With an imputer, the control variate is learned."""

    objective: Objective
    imputer: Imputer | None
    tuning: str | Array
    small_sample: bool
    varied: tuple[str, ...]  # the entries that could hold values which no label has met
    farthest: Array | float = FARTHEST  # the largest deviate that an interval will be asked for

    def __call__(
        self,
        sample: Sample,
        proxy_fit: ProxyFit | None,
        labelled: Labelled,
        slots: Array,
        start: Array,
    ) -> tuple[Estimate, Terms, Weaknesses]:
        """`slots` says which units `labelled` holds."""
        objective, units = self.objective, sample.cheap.units
        imputed = proxy_influence = None
        options = start, self.tuning, self.small_sample
        if self.imputer is None:
            result = estimate(objective, labelled, proxy_fit, units, *options)
        else:
            imputed = Imputed.of(objective, self.imputer, sample, labelled, slots)
            proxy_influence = imputed.proxy_influence(proxy_fit)
            result = learned_estimate(imputed, proxy_influence, *options)
        assert result.influences is not None
        labels = TwoPhases(sample.phases or Phases(), slots, labelled.weights, units)
        everywhere, is_survey = None, labels.phases.primary is not None
        if imputed is not None and is_survey:
            theta = result.influences.theta
            everywhere = predicted_influence(imputed, proxy_influence, result.gold, theta)[0]
        elif proxy_fit is not None and is_survey:
            everywhere = proxy_fit.bread @ proxy_gradients(objective, proxy_fit, sample.cheap)
        if sample.phases is not None:
            result = two_phase_form(
                objective,
                labelled,
                labels,
                result,
                everywhere,
                self.tuning,
                learned=imputed is not None,
                small_sample=self.small_sample,
            )
        is_tuned = isinstance(self.tuning, str) and self.tuning in ("diagonal", "full")
        terms = calibrate(
            objective, labelled, labels, result, everywhere, self.varied, is_tuned, self.farthest
        )
        return result, terms, Weaknesses.of(objective, labelled, result, terms)
