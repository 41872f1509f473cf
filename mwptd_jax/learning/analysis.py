"""From labelled units to an estimate and the terms of its interval, for real and simulated data."""

from typing import NamedTuple

from jax import Array

from ..core import Estimate, Labelled, Objective, ProxyFit, estimate
from ..core.calibration import calibrate
from ..core.estimator import proxy_gradients
from ..core.intervals import Terms
from ..core.phases import TwoPhases, restate
from ..core.sample import Sample
from .imputation import Imputer
from .learned import Imputed, learned_estimate, predicted_influence


class Analysis(NamedTuple):
    """How to estimate. With an imputer, the control variate is learned."""

    objective: Objective
    imputer: Imputer | None
    tuning: str | Array
    small_sample: bool
    varied: tuple[str, ...]  # the entries that could hold values which no label has met

    def __call__(
        self,
        sample: Sample,
        proxy_fit: ProxyFit | None,
        labelled: Labelled,
        slots: Array,
        start: Array,
    ) -> tuple[Estimate, Terms]:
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
        terms = calibrate(objective, labelled, result, units, self.varied)
        if sample.phases is None:
            return result, terms
        assert result.expansion is not None
        everywhere = None
        if imputed is not None and sample.phases.primary is not None:
            theta = result.expansion.theta
            everywhere = predicted_influence(imputed, proxy_influence, result.gold, theta)[0]
        elif proxy_fit is not None and sample.phases.primary is not None:
            everywhere = proxy_fit.bread @ proxy_gradients(objective, proxy_fit, sample.cheap)
        return restate(
            TwoPhases(sample.phases, slots, labelled.weights, units),
            result,
            terms,
            everywhere,
            self.tuning,
            learned=imputed is not None,
            small_sample=self.small_sample,
            sums=objective.sums,
        )
