"""Estimates with a covariance, and the inference that follows from them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from ..arguments import between
from ..errors import InputError, listed, unknown_name, warn
from ..models.base import Wording
from ..models.parameters import Layout, OfParameters, named_layout
from ..tables.views import as_names
from .differences import Recovered, Side
from .plots import forest, leaderboard
from .simultaneous import Looks, Ranked, rank_intervals, simultaneous_tail
from .uncertainty import Calibrated, Function, Uncertainty, Wald

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# --------------------------------------------------------------------------------------------------
# The linear hypotheses of a joint test, as rows of weights.

IMPLIED_BELOW = 1e-10  # of a quantity's variance is left, given the others
AGREES_WITHIN = 1e-4  # so that null values may be rounded, as a third is to 0.33333
Contrast = str | Mapping[str, float] | ArrayLike  # a name, or weights by name or in order
Hypothesis = Contrast | Sequence[Contrast]


def contrast_rows(hypothesis: Hypothesis, layout: Layout) -> np.ndarray:
    """A hypothesis as a matrix with one contrast of the parameters in each row."""
    if isinstance(hypothesis, str):
        return layout.rows(hypothesis)
    if isinstance(hypothesis, Sequence | np.ndarray) and not all(
        isinstance(item, Real) for item in hypothesis
    ):
        return np.concatenate([layout.rows(item) for item in hypothesis])
    return layout.rows(hypothesis)


def without_implied(
    rows: np.ndarray, covariance: np.ndarray, values: np.ndarray, null: ArrayLike
) -> tuple[np.ndarray, ArrayLike]:
    """Distinct contrasts and their null values, less those that the others settle exactly.

    The last of some shares that add up to one is such a contrast.
    """
    moment = rows @ covariance @ rows.T
    errors = np.sqrt(np.abs(moment.diagonal()))
    is_distinct = errors.all() and np.linalg.matrix_rank(rows) == len(rows)
    if not is_distinct or np.size(null) not in (1, len(rows)):
        return rows, null  # for the test to refuse
    nulls = np.broadcast_to(np.asarray(null, float).ravel(), len(rows))
    correlation, gaps = moment / np.outer(errors, errors), rows @ values - nulls
    kept = [0]
    for k in range(1, len(rows)):
        slopes = np.linalg.solve(correlation[np.ix_(kept, kept)], correlation[kept, k])
        parts = slopes * errors[k] / errors[kept]
        # Terms that are merely close to collinear have no such whole-number relation.
        is_sum = np.allclose(parts, np.round(parts), rtol=0, atol=1e-6)
        if 1 - slopes @ correlation[kept, k] > IMPLIED_BELOW or not is_sum:
            kept.append(k)
        elif abs(missed := gaps[k] - parts @ gaps[kept]) > AGREES_WITHIN:
            raise InputError(
                "These quantities have a fixed sum, as shares do, and the values to test miss it "
                f"by {abs(missed):.3g}."
            )
    return rows[kept], nulls[kept]


# --------------------------------------------------------------------------------------------------
# Coefficients that people read as ratios.

LARGEST_EXPONENT = 700  # the exponential of a larger number overflows


def ratio_name(wording: Wording, layout: Layout) -> str | None:
    """What the exponentials of the model's slopes are called, if they mean anything."""
    if all(name.split(":")[-1].lower() == "intercept" for name in layout.names):
        return None
    return wording.ratio


def as_ratios(logarithms: pd.DataFrame) -> pd.DataFrame:
    """The exponentials of a table's values, with infinity where one would overflow."""
    return np.exp(logarithms.mask(logarithms > LARGEST_EXPONENT, np.inf))


# --------------------------------------------------------------------------------------------------
# Intervals, tests, transforms and ranks.

ALTERNATIVES = ("two-sided", "larger", "smaller")
Names = str | Sequence[str] | None


class WaldTest(NamedTuple):
    """The result of a joint test.

    Attributes:
        statistic: the chi-squared statistic.
        df: how many distinct quantities were tested.
        pvalue: the chance of so large a statistic, if the hypothesis holds.
    """

    statistic: float
    df: int
    pvalue: float


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """Named estimates and their covariance, with intervals, tests, ranks and plots.

    A fit is one, and so is the result of its `transform`, `contrast` or `margins`. Plots need the
    `plot` extra, and return a matplotlib figure.

    Attributes:
        worst_case: for a study's bounded outcome with unmeasurable rows, the `lowest` and `highest`
            estimates that their values could give, and the `lower` and `upper` ends of those 95%
            intervals. Otherwise it is None.

    The worst case:
        It is given for a mean, a quantile, and `ols` or `logit` with up to 12 coefficients, when
        the outcome is the model's only gold column. The outcome's range is `outcome_range`, or else
        that of its declared levels, or else 0 to 1 if no label lies outside that. For a regression,
        the worst end for each row is found to first order.
    """

    _values: np.ndarray
    _covariance: np.ndarray
    _freedom: np.ndarray
    layout: Layout = field(repr=False)
    _calibrated: Calibrated | None = field(default=None, kw_only=True)
    _doubted: np.ndarray | None = field(default=None, kw_only=True)  # whose intervals are warned of
    _looks: Looks | None = field(default=None, kw_only=True)  # a study's waves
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
        """The estimates, by name."""
        return self._series(self._values, "estimate")

    @property
    def tree(self) -> Any:
        """The estimates in the shape of the model's `init`; for a built-in model, a dict."""
        return self.layout.tree(self._values)

    @property
    def bse(self) -> pd.Series:
        """Standard errors."""
        return self._series(np.sqrt(np.maximum(np.diag(self._covariance), 0)), "se")

    @property
    def df(self) -> pd.Series:
        """Degrees of freedom: infinite, but for `small_sample` or a survey's primary units."""
        return self._series(self._freedom, "df")

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error. Calibrated p-values do not follow from it."""
        return (self.params / self.bse).where(self.params != 0, 0.0).rename("statistic")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values against zero."""
        return self.test()

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        return self._square(self._covariance)

    def test(
        self, value: ArrayLike | Mapping[str, object] = 0.0, alternative: str = "two-sided"
    ) -> pd.Series:
        """Each parameter's p-value against a null value.

        Args:
            value: one number for all, or one for each parameter, in order or by name.
            alternative: "two-sided", or that the truth is "larger" or "smaller" than `value`.
        """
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
        """Confidence intervals, as the columns `lower` and `upper`.

        Simultaneous intervals use 200,000 fixed draws of the largest z statistic. If they are also
        sequential, alpha is divided among the parameters. A plain `fit` has no waves, and so no
        sequential intervals.

        Args:
            alpha: the intervals are at level 1 - alpha.
            alternative: "two-sided"; or "larger" for lower bounds, and "smaller" for upper ones.
            simultaneous: cover all parameters at once, by the distribution of the largest z
                statistic.
            sequential: for a study's fit, cover after all of its waves at once, so that the study
                may be stopped or extended because of what the intervals show.
        """
        tail = between(alpha, "alpha") / _sides(alternative)
        if sequential:
            count = len(self._values) if simultaneous else 1  # by Bonferroni's bound
            tail = self._study_looks().tail(alpha / count, _sides(alternative))
        elif simultaneous and len(self._values) > 1:
            tail = simultaneous_tail(self._correlation(), alpha, _sides(alternative))
        lower, upper = self._uncertainty.quantiles(tail)
        ends = {
            "lower": -np.inf if alternative == "smaller" else lower,
            "upper": np.inf if alternative == "larger" else upper,
        }
        return pd.DataFrame(ends, list(self.layout.names))

    def _study_looks(self) -> Looks:
        if self._looks is None:
            raise InputError(
                "Sequential intervals hold over a study's waves, and this fit has none. Use "
                "study.fit(), or an ordinary interval if there is only this one look."
            )
        return self._looks

    def _correlation(self) -> np.ndarray:
        scale = np.where(self.bse > 0, self.bse, 1.0)
        return self._covariance / np.outer(scale, scale)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row a parameter: estimate, se, statistic, pvalue, lower, upper."""
        parts = [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)]
        return pd.concat(parts, axis=1).rename_axis("parameter")

    def transform(self, function: Callable[[Any], object], name: str = "value") -> "Estimates":
        """The delta method, for any JAX function of the parameters.

        Calibrated intervals follow the function's curve, so that those of an odds ratio are the
        exponentials of the ends.

        Args:
            function: it gets the parameters as `init` holds them; for a built-in model, as a dict
                by name. It returns a number, a vector or a dict of them.
            name: what to call the result, unless it is a dict.
        """
        given = OfParameters(function, self.layout)
        layout, flat = given.value_layout(), given.for_eager_use()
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
        """The estimates of these linear combinations of the parameters."""
        return self._mapped(rows @ self._values, rows, layout, lambda points: points @ rows.T)

    def _mapped(
        self, values: np.ndarray, jacobian: np.ndarray, layout: Layout, function: Function
    ) -> "Estimates":
        """The estimates of a function of the parameters, from its values and its Jacobian."""
        covariance = jacobian @ self._covariance @ jacobian.T
        if (np.diag(covariance) < 1e-14 * (np.abs(jacobian) @ self.bse.to_numpy()) ** 2).any():
            warn(
                "The standard error of this combination is lost to rounding, as its terms nearly "
                "cancel. Centre any column that lies far from zero, such as a year."
            )
        calibrated = self._calibrated and self._calibrated.mapped(jacobian, function)
        freedom = np.where(jacobian != 0, self._freedom[None], np.inf).min(axis=1)
        doubted = None if self._doubted is None else (jacobian != 0) @ self._doubted
        return Estimates(
            values,
            covariance,
            freedom,
            layout,
            _calibrated=calibrated,
            _doubted=doubted,
            _looks=self._looks,
        )

    def contrast(self, weights: Mapping[str, float], name: str = "contrast") -> "Estimates":
        """A linear combination of the parameters.

        Args:
            weights: each parameter's weight by name, such as `{"a": 1, "b": -1}`.
            name: what to call the result.
        """
        row = self.layout.contrast(weights)[None]
        return self._combined(row, Layout.of({name: 0.0}))

    def _along(self, rows: np.ndarray, names: tuple[str, ...]) -> "Estimates":
        """Named linear combinations. One that is a parameter keeps that one's very interval."""
        combined = self._combined(rows, named_layout(names))
        is_choice = ((rows == 0) | (rows == 1)).all() and (rows.sum(axis=1) == 1).all()
        if not is_choice or self._calibrated is None:
            return combined
        return replace(combined, _calibrated=self._calibrated.chosen(rows.argmax(axis=1)))

    def _floors(self, units: int, is_finite: bool) -> np.ndarray:
        """The share of each variance that would remain with all `units` labelled; 0 if unknown."""
        if self._calibrated is None or is_finite:
            return np.zeros(len(self._values))
        terms = self._calibrated.terms
        # A label of weight W owes the share 1 - 1 / W of its variance to the draw.
        undrawn = 1 - 1 / np.maximum(terms.shares * units, 1)
        labelling, variance = terms.errors.observed**2 @ undrawn, np.diag(terms.covariance())
        shares = np.divide(labelling, variance, np.ones(len(variance)), where=variance > 0)
        return np.maximum(1 - shares, 0)

    def minus(self, earlier: "Estimates") -> "Estimates":
        """The differences between these estimates and those of an independent fit, by name.

        Each interval is recovered from those of its two terms (Zou and Donner 2008), so it keeps
        their allowance for few labels. If the fits share rows, and a row tends to have the same
        label in both, it is wider than it need be. A group that only one fit has is left out,
        with a warning.

        The result has contrasts and tests, but no `transform`: transform each fit first. Its
        sequential intervals hold over this fit's waves.

        Args:
            earlier: a fit of the same model to other data, or the same function of one.
        """
        if not isinstance(earlier, Estimates) or earlier is self:
            raise InputError("minus needs another fit, to independent data.")
        self._check_comparable(earlier)
        ours, theirs = self.layout, earlier.layout
        names = tuple(name for name in ours.names if name in theirs.names)
        if ours.reference != theirs.reference:
            raise InputError(
                f"One fit's scores are relative to {ours.reference}, and the other's to "
                f"{theirs.reference}. Give both the same reference."
            )
        if not names:
            raise InputError(
                f"The fits have no parameter in common: one has {listed(ours.names)}, and the "
                f"other {listed(theirs.names)}."
            )
        if lone := [name for name in (*ours.names, *theirs.names) if name not in names]:
            warn(f"Only one of the two fits has {listed(lone, 12)}, so no change is given there.")
        rows = (
            np.array([np.array(own.names) == n for n in names], float) for own in (ours, theirs)
        )
        layout = named_layout(
            names, reference=ours.reference, ancillary=ours.ancillary, controls=ours.controls
        )
        return Difference.of(
            self._along(next(rows), names), earlier._along(next(rows), names), layout
        )

    def _check_comparable(self, earlier: "Estimates") -> None:
        """Raise if parameters of the same name are known to mean other things in `earlier`."""

    def wald_test(
        self, hypothesis: Hypothesis | Callable[[Any], object], value: ArrayLike = 0.0
    ) -> WaldTest:
        """Test jointly that some quantities equal `value`.

        Args:
            hypothesis: a name, a contrast, a list of those, a matrix with one contrast a row,
                or a JAX function of the parameters.
            value: one number for all the quantities, or one for each.
        """
        if callable(hypothesis):
            tested = self.transform(hypothesis)
        else:
            rows = contrast_rows(hypothesis, self.layout)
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

    def _ranked(self, parameters: Names) -> tuple[list[str], Ranked]:
        """The names and quantities to compare: `parameters`, or the layout's own choice."""
        layout = self.layout
        every = [*layout.names, *filter(None, [layout.reference])]
        places: list[int] = []
        for name in as_names(parameters, "parameters") or layout.ranked:
            places += [len(every) - 1] if name == layout.reference else layout.positions(name)
        ranked = Ranked(self._values, self._correlation(), self._uncertainty, places)
        return [every[place] for place in places], ranked

    def ranks(
        self, alpha: float = 0.05, parameters: Names = None, *, sequential: bool = False
    ) -> pd.DataFrame:
        """Each parameter's `rank`, where 1 is the largest, and its interval `lower` to `upper`.

        A Bradley-Terry model's reference is ranked too, in the last row, and its controls are not.

        One parameter counts as surely above another if their difference stays positive in
        simultaneous intervals for all pairs.

        Args:
            alpha: with probability 1 - alpha or more, all true ranks lie in their intervals.
            parameters: the names to rank among themselves. By default, all.
            sequential: for a study's fit, cover after all of its waves at once, as in `conf_int`.
        """
        names, ranked = self._ranked(parameters)
        looks = self._study_looks() if sequential else None
        table = rank_intervals(ranked, between(alpha, "alpha"), looks)
        return table.set_axis(pd.Index(names, name="parameter"))

    def _intervals(self, alpha: float, parameters: Names) -> pd.DataFrame:
        names, ranked = self._ranked(parameters)
        lower, upper = ranked.ends(between(alpha, "alpha") / 2)
        return pd.DataFrame({"estimate": ranked.estimates(), "lower": lower, "upper": upper}, names)

    def plot_ranks(self, alpha: float = 0.05, parameters: Names = None) -> "Figure":
        """A leaderboard: the estimates with their intervals, beside the intervals of `ranks`."""
        intervals, ranks = self._intervals(alpha, parameters), self.ranks(alpha, parameters)
        return leaderboard(intervals, ranks, 1 - alpha)

    def plot_intervals(self, alpha: float = 0.05, parameters: Names = None) -> "Figure":
        """Intervals on one axis, for quantities in one unit: margins, metrics, means or shares."""
        return forest(self._intervals(alpha, parameters), 1 - alpha)

    def plot_ratios(self, alpha: float = 0.05, parameters: Names = None) -> "Figure":
        """The exponentials of the slopes on a log axis: odds, hazard or rate ratios."""
        ratios = as_ratios(self._intervals(alpha, parameters or self.layout.slopes))
        return forest(ratios, 1 - alpha, self._ratio_name())

    def _ratio_name(self) -> str:
        return "ratio"

    def plot(self, alpha: float = 0.05, parameters: Names = None) -> "Figure":
        """The same as `plot_intervals`."""
        return self.plot_intervals(alpha, parameters)

    def __repr__(self) -> str:
        return self.tidy().to_string(float_format="{:.4g}".format, index_names=False)

    def _repr_html_(self) -> str:
        return self.tidy().to_html(float_format="{:.4g}".format, index_names=False, border=0)


@dataclass(frozen=True, eq=False, repr=False)
class Difference(Estimates):
    """The differences of two independent fits' estimates, which have the same names."""

    _later: Estimates = field(kw_only=True)
    _earlier: Estimates = field(kw_only=True)

    @classmethod
    def of(cls, later: Estimates, earlier: Estimates, layout: Layout) -> "Difference":
        known = [each._doubted for each in (later, earlier) if each._doubted is not None]
        return cls(
            later._values - earlier._values,
            later._covariance + earlier._covariance,
            np.minimum(later._freedom, earlier._freedom),
            layout,
            _doubted=np.any(known, axis=0) if known else None,
            _looks=later._looks,
            _later=later,
            _earlier=earlier,
        )

    @property
    def interval(self) -> str:
        """The kind of its two terms' intervals; "wald" if they differ."""
        return self._later.interval if self._later.interval == self._earlier.interval else "wald"

    @property
    def _uncertainty(self) -> Uncertainty:
        later, earlier = (Side(e._values, e._uncertainty) for e in (self._later, self._earlier))
        return Recovered(later, earlier, Wald(self._values, self._covariance, self._freedom))

    def _combined(self, rows: np.ndarray, layout: Layout) -> Estimates:
        terms = (each._along(rows, layout.names) for each in (self._later, self._earlier))
        return Difference.of(next(terms), next(terms), layout)

    def _mapped(
        self, values: np.ndarray, jacobian: np.ndarray, layout: Layout, function: Function
    ) -> Estimates:
        raise InputError("A difference has no transform. Transform each fit, and then subtract.")


def _sides(alternative: str) -> int:
    if alternative not in ALTERNATIVES:
        raise unknown_name("alternative", alternative, ALTERNATIVES)
    return 2 if alternative == "two-sided" else 1
