"""Estimates with a covariance, and the inference that follows from them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special

from ..checks import between
from ..errors import InputError, unknown_name, warn
from ..models.parameters import Layout, OfParameters
from .comparing import Comparing
from .redundancy import without_implied
from .sequential import Looks
from .uncertainty import Calibrated, Function, Uncertainty, Wald

ALTERNATIVES = ("two-sided", "larger", "smaller")
SIMULTANEOUS_DRAWS = 200_000


class WaldTest(NamedTuple):
    statistic: float  # chi-squared
    df: int
    pvalue: float


@dataclass(frozen=True, eq=False, repr=False)
class Estimates(Comparing):
    """Named estimates and their covariance."""

    _values: np.ndarray
    _covariance: np.ndarray
    _freedom: np.ndarray
    layout: Layout = field(repr=False)
    _calibrated: Calibrated | None = field(default=None, kw_only=True)
    _looks: Looks | None = field(default=None, kw_only=True)  # a study's waves
    # For a bounded outcome with unmeasurable rows: the `lowest` and `highest` estimates that
    # their values could give, and the `lower` and `upper` ends of those 95% intervals.
    worst_case: pd.DataFrame | None = field(default=None, kw_only=True)

    @property
    def interval(self) -> str:
        """The kind of its intervals and tests: "calibrated", or the paper's "wald"."""
        return "wald" if self._calibrated is None else "calibrated"

    @property
    def _uncertainty(self) -> Uncertainty:
        return self._calibrated or Wald(self._values, self._covariance, self._freedom)

    def _series(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, list(self.layout.names), name=name, copy=True)

    def _square(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, list(self.layout.names), list(self.layout.names), copy=True)

    @property
    def params(self) -> pd.Series:
        return self._series(self._values, "estimate")

    @property
    def bse(self) -> pd.Series:
        """Standard errors."""
        return self._series(np.sqrt(np.maximum(np.diag(self._covariance), 0)), "se")

    @property
    def df(self) -> pd.Series:
        """Degrees of freedom: infinite, unless the small-sample correction is on."""
        return self._series(self._freedom, "df")

    @property
    def tvalues(self) -> pd.Series:
        return (self.params / self.bse).where(self.params != 0, 0.0).rename("statistic")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, against zero."""
        return self.test()

    def cov_params(self) -> pd.DataFrame:
        return self._square(self._covariance)

    def test(self, value: Any = 0.0, alternative: str = "two-sided") -> pd.Series:
        """Each parameter's p-value against `value`, a number or one for each."""
        null = value if np.isscalar(value) else self.layout.flatten(value, "value")
        sides = _sides(alternative)
        score = self._uncertainty.above(np.broadcast_to(np.asarray(null, float), len(self._values)))
        score = {"two-sided": -np.abs(score), "larger": -score, "smaller": score}[alternative]
        return self._series(sides * special.ndtr(score), "pvalue")

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        alternative: str = "two-sided",
        simultaneous: bool = False,
        sequential: bool = False,
    ) -> pd.DataFrame:
        """1 - alpha intervals, as columns `lower` and `upper`.

        "larger" gives lower bounds, and "smaller" upper ones. Simultaneous intervals cover all
        parameters at once, by the distribution of the largest z statistic. Sequential ones, for a
        study's fit, cover after all of its waves at once, so that it may be stopped or extended
        because of what they show.
        """
        tail = between(alpha, "alpha") / _sides(alternative)
        if sequential:
            if self._looks is None:
                raise InputError(
                    "Sequential intervals hold over a study's waves, and this fit has none. Use "
                    "study.fit(), or an ordinary interval if there is only this one look."
                )
            count = len(self._values) if simultaneous else 1  # by Bonferroni's bound
            tail = self._looks.tail(alpha / count, _sides(alternative))
        elif simultaneous and len(self._values) > 1:
            tail = self._simultaneous_tail(alpha, alternative == "two-sided")
        lower, upper = self._uncertainty.quantiles(tail)
        ends = {
            "lower": -np.inf if alternative == "smaller" else lower,
            "upper": np.inf if alternative == "larger" else upper,
        }
        return pd.DataFrame(ends, list(self.layout.names))

    def _correlation(self) -> np.ndarray:
        scale = np.where(self.bse > 0, self.bse, 1.0)
        return self._covariance / np.outer(scale, scale)

    def _simultaneous_tail(self, alpha: float, two_sided: bool) -> float:
        values, vectors = np.linalg.eigh(self._correlation())
        root, rng = vectors * np.sqrt(np.maximum(values, 0)), np.random.default_rng(0)
        largest = []
        for _ in range(20):
            draws = rng.standard_normal((SIMULTANEOUS_DRAWS // 20, len(root))) @ root.T
            largest.append((np.abs(draws) if two_sided else draws).max(axis=1))
        single = alpha / (1 + two_sided)
        tail = special.ndtr(-np.quantile(largest, 1 - alpha))
        bonferroni = single / len(root)
        too_rare_to_simulate = alpha * SIMULTANEOUS_DRAWS < 100
        return bonferroni if too_rare_to_simulate else float(np.clip(tail, bonferroni, single))

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row a parameter: estimate, se, statistic, pvalue, lower, upper."""
        parts = [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)]
        return pd.concat(parts, axis=1).rename_axis("parameter")

    def transform(self, function: Callable[[Any], Any], name: str = "value") -> "Estimates":
        """The delta method, for any JAX function of the parameters.

        `function` gets the parameters as `init` holds them; for a built-in model, as a dict by
        name. It returns a number, a vector or a dict of them. Calibrated intervals follow the
        function's curve, so that those of an odds ratio are the exponentials of the ends.
        """
        flat = OfParameters(function, self.layout)
        layout = flat.value_layout()
        if jax.tree_util.treedef_is_leaf(layout.structure):
            layout = Layout.of({name: np.zeros(layout.leaves[0][1])})
        with jax.enable_x64(True):
            theta = jax.numpy.asarray(self._values)
            values, jacobian = np.asarray(flat(theta)), np.asarray(jax.jacfwd(flat)(theta))
        if not (np.isfinite(values).all() and np.isfinite(jacobian).all()):
            raise InputError("The function or its derivative is not finite at the estimate.")
        if not jacobian.any(axis=1).all():
            raise InputError("The function's derivative is zero, so the delta method fails.")

        def at(points: np.ndarray) -> np.ndarray:
            with jax.enable_x64(True):
                return np.asarray(jax.vmap(flat)(jax.numpy.asarray(points)))

        return self._mapped(values, jacobian, layout, at)

    def _combined(self, rows: np.ndarray, layout: Layout) -> "Estimates":
        return self._mapped(rows @ self._values, rows, layout, lambda points: points @ rows.T)

    def _mapped(
        self, values: np.ndarray, jacobian: np.ndarray, layout: Layout, function: Function
    ) -> "Estimates":
        covariance = jacobian @ self._covariance @ jacobian.T
        if (np.diag(covariance) < 1e-14 * (np.abs(jacobian) @ self.bse.to_numpy()) ** 2).any():
            warn(
                "The standard error of this combination is lost to rounding, as its terms nearly "
                "cancel. Centre any column that lies far from zero, such as a year."
            )
        calibrated = self._calibrated and self._calibrated.mapped(jacobian, function)
        freedom = np.where(jacobian != 0, self._freedom[None], np.inf).min(axis=1)
        parts = (values, covariance, freedom, layout)
        return Estimates(*parts, _calibrated=calibrated, _looks=self._looks)

    def contrast(self, weights: Mapping[str, float], name: str = "contrast") -> "Estimates":
        """A linear combination, such as `{"a": 1, "b": -1}`."""
        row = self.layout.contrast(weights)[None]
        return self._combined(row, Layout.of({name: 0.0}))

    def wald_test(self, hypothesis: Any, value: Any = 0.0) -> WaldTest:
        """Test jointly that some quantities equal `value`.

        `hypothesis` is a name, a contrast, a list of those, a matrix with one contrast a row,
        or a JAX function of the parameters.
        """
        if callable(hypothesis):
            tested = self.transform(hypothesis)
        else:
            many = isinstance(hypothesis, Sequence | np.ndarray) and not isinstance(hypothesis, str)
            many = many and not all(isinstance(item, Real) for item in hypothesis)
            rows = np.concatenate(
                [self.layout.rows(h) for h in (hypothesis if many else [hypothesis])]
            )
            rows, value = without_implied(rows, self._covariance, self._values, value)
            tested = self._combined(rows, Layout.of(np.zeros(len(rows))))
        count, correlation = len(tested._values), tested._correlation()
        if np.size(value) not in (1, count):
            raise InputError(f"value must be one number, or {count} of them.")
        needs_variance = count > 1 or self._calibrated is None
        if needs_variance and np.linalg.eigvalsh(correlation)[0] < 1e-12:
            raise InputError("The hypotheses repeat one another, or one has no variance.")
        null = np.broadcast_to(np.asarray(value, float).ravel(), count)
        statistic, pvalue = tested._uncertainty.joint(null)
        return WaldTest(statistic, count, pvalue)

    def __repr__(self) -> str:
        return self.tidy().to_string(float_format="{:.4g}".format, index_names=False)

    def _repr_html_(self) -> str:
        return self.tidy().to_html(float_format="{:.4g}".format, index_names=False, border=0)


def _sides(alternative: str) -> int:
    if alternative not in ALTERNATIVES:
        raise unknown_name("alternative", alternative, ALTERNATIVES)
    return 2 if alternative == "two-sided" else 1
