"""The result of a fit."""

import html
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from ..arguments import FilePath
from ..errors import InputError, listed
from ..models.base import CUSTOM, Wording
from ..tables.views import as_names
from . import plots
from .agreement import LabelledColumn, agreement_figure, agreements
from .estimates import Estimates, Names, WaldTest, ratio_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Tuning on pure noise gains a little by chance: about this share of the labels, and a few more.
CHANCE_GAIN, CHANCE_LABELS = 0.05, 5


@dataclass(frozen=True)
class Diagnostics:
    """How the weights and the solver behaved, and how the rows and labels came about.

    Attributes:
        units: the number of rows, or of clusters if there are any.
        labels: how many of those are labelled.
        effective_labels: Kish's (ΣW)² / ΣW², which falls as the weights W grow uneven.
        mean_weight: the mean over all units, which should be near 1.
        largest_weight: how many units the heaviest label stands for.
        converged: whether the solver reached the minimum on the labelled rows.
        iterations: the steps that it took.
        curvature: where the Hessian came from: "autodiff", "gradient slope" or "user".
        control: the control variate: "proxy", "learned" or "none".
        tuning: how Ω was chosen, or "fixed" if it was given.
        influence_form: whether the covariance is the mean square of the influence values, in place
            of the paper's formula.
        small_sample: whether the standard errors are corrected for leverage.
        clustered: whether the units are clusters.
        survey: whether the rows are a survey sample.
        survey_weights: the column of the survey's weights, if it has any.
        survey_strata: the number of the survey's strata, if the variance uses any.
        primary_units: the number of its primary sampling units, if the variance uses any.
        finite: whether the estimand is the fit to these very rows.
        label_strata: the number of strata within which fixed numbers of labels were drawn, if any.
        assumed_uniform: whether the labels came without weights, and count as a uniform sample.
        unmeasurable: how many of a study's units could not be measured.
        drawn: how many units those are among, if there are any.
        weighting_classes: the number of groups within which measured units stand in for them.
        weighting_columns: the cheap columns that tell those groups apart.
        replicates: the number of a survey's replicate weights, if the variance uses any.
    """

    units: int
    labels: int
    effective_labels: float
    mean_weight: float
    largest_weight: float
    converged: bool
    iterations: int
    curvature: str
    control: str
    tuning: str
    influence_form: bool
    small_sample: bool
    clustered: bool
    survey: bool = False
    survey_weights: str | None = None
    survey_strata: int | None = None
    primary_units: int | None = None
    finite: bool = False
    label_strata: int | None = None
    assumed_uniform: bool = False
    unmeasurable: int = 0
    drawn: int | None = None
    weighting_classes: int | None = None
    weighting_columns: tuple[str, ...] = ()
    replicates: int | None = None


class Refitter(Protocol):
    """The call that made a fit, which can be made again for the marginal effects."""

    def margins(self, fitted: "FitResult", chosen: tuple[str, ...]) -> Estimates: ...


class Text(str):
    """Text that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


@dataclass(frozen=True, eq=False, repr=False)
class FitResult(Estimates):
    """The debiased estimate θ + Ω(γ_I - γ_II), with its parts.

    It has every member of `Estimates`, such as `params`, `conf_int` and `transform`.

    Attributes:
        model: the model, as it would be written in Python.
        labels_only: θ, the weighted fit to the labelled rows with no proxy.
        proxy_only: γ_I, the fit to all rows with the proxy taken for the gold value. Its intervals
            are not for the gold parameter. Without a usable proxy fit it is None.
        diagnostics: how the weights and the solver behaved.
        notes: what the fit assumed or decided.
        warnings: reasons why its intervals may not hold.
        interim: whether it is a study's fit that leaves out a wave, drawn or to come.
        overidentification: Hansen's test on the labels, for more equations than parameters.
    """

    model: str
    labels_only: Estimates
    proxy_only: Estimates | None
    _labelled_proxy: np.ndarray | None
    _omega: np.ndarray
    diagnostics: Diagnostics
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    interim: bool = False
    wording: Wording = CUSTOM
    labelled: tuple[LabelledColumn, ...] = ()
    overidentification: WaldTest | None = field(default=None, kw_only=True)
    _call: Refitter | None = field(default=None, kw_only=True)
    # The report is built on this class, so it is handed in and not imported.
    _report: Callable[["FitResult", FilePath | None, float, bool, bool], str] = field(kw_only=True)

    @property
    def omega(self) -> pd.DataFrame:
        """The tuning matrix Ω."""
        return self._square(self._omega)

    @property
    def components(self) -> pd.DataFrame:
        """The fits `labels_only` (θ), `proxy_only` (γ_I) and `proxy_on_labels` (γ_II)."""
        table = self.labels_only.params.to_frame("labels_only")
        if self.proxy_only is not None:
            table["proxy_only"] = self.proxy_only.params
        if self._labelled_proxy is not None:
            table["proxy_on_labels"] = self._labelled_proxy
        return table

    @property
    def converged(self) -> bool:
        """Whether the solver reached the minimum on the labelled rows."""
        return self.diagnostics.converged

    @property
    def labels_gained(self) -> pd.Series:
        """How many more labels the labels-only estimate would need to be as precise."""
        gain = (self.labels_only.bse / self.bse).where(self.bse > 0, 1.0) ** 2 - 1
        return (self.diagnostics.labels * gain).rename("labels_gained")

    @property
    def _least_gain(self) -> float:
        """The fewest labels gained that chance does not explain."""
        return CHANCE_GAIN * self.diagnostics.labels + CHANCE_LABELS

    def margins(self, columns: Names = None) -> Estimates:
        """Average marginal effects on the outcome's mean, or on each level's probability.

        A numeric column has its derivative, through all interactions and transforms. A 0/1 column
        has the change from 0 to 1, and a category that from its reference level, as `g[T.b]`. For
        `mnlogit` and `ologit` the names are `level:column`.

        The average is over the population, so standard errors allow for the sampling of the
        covariates, and for the labels' noise if a covariate is gold.

        A term that only jumps, such as `I(age // 10)`, has the derivative in that term, under its
        own name. Every built-in regression but `cox` has margins, and `quantreg` has them only if
        its formula has no interaction or transform.

        Args:
            columns: the covariates whose effects are wanted. By default, all.
        """
        if self._call is None:
            raise InputError(
                f"{self.model} has no marginal effects. They are for ols, logit, poisson, "
                "mnlogit, ologit, huber and quantreg. For a function of the parameters, use "
                "transform."
            )
        return replace(self._call.margins(self, as_names(columns, "columns")), _looks=self._looks)

    def _check_comparable(self, earlier: Estimates) -> None:
        if not isinstance(earlier, FitResult):
            return
        if self.wording != earlier.wording:
            raise InputError(f"The fits are of different models: {self.model} and {earlier.model}.")
        # A coefficient's meaning depends on the other terms, and on the level that is left out.
        is_regression = self.wording.tests_zero and not self.layout.reference
        if is_regression and (lone := set(self.layout.names) ^ set(earlier.layout.names)):
            raise InputError(
                f"Only one of the two fits has {listed(sorted(lone), 12)}, so their coefficients "
                "may not mean the same. Fit both to the rows whose levels they share."
            )

    def _heading(self) -> list[str]:
        facts = self.diagnostics
        return [
            f"{'INTERIM fit' if self.interim else 'Fit'} of {self.model}",
            f"{facts.labels:,} of {facts.units:,} {'clusters' if facts.clustered else 'rows'} "
            f"labelled; effective labels {facts.effective_labels:,.0f}; largest weight "
            f"{facts.largest_weight:.4g}; {facts.tuning} tuning; {self.interval} intervals",
        ]

    def _comparison(self, alpha: float) -> pd.DataFrame:
        """The summary's table: the estimate beside the labels-only and proxy-only ones."""
        table = self.tidy(alpha)[["estimate", "se", "lower", "upper", "pvalue"]]
        table = table if self.wording.tests_zero else table.drop(columns="pvalue")
        level = f"{100 * (1 - alpha):g}%"
        table = table.rename(columns={"lower": f"{level} lower", "upper": f"{level} upper"})
        if self.diagnostics.control != "none":
            table["labels-only"], table["(se)"] = self.labels_only.params, self.labels_only.bse
        if self.proxy_only is not None:
            table["proxy-only"] = self.proxy_only.params
        return table.rename_axis(None)

    def _remarks(self) -> list[str]:
        """The lines below the summary's table: the proxy's worth, the notes and the warnings."""
        remarks, gained, facts = [], self.labels_gained, self.diagnostics
        if facts.control != "none" and facts.labels < facts.units:
            helped = gained >= self._least_gain
            if helped.any():
                worth = listed((f"{n:,.0f} for {name}" for name, n in gained[helped].items()), 8)
                remarks.append(f"The proxy was worth this many more labels: {worth}.")
            if not helped.all():
                remarks.append(f"The proxy did not help for {listed(gained.index[~helped], 8)}.")
        return [*remarks, *self.notes, *(f"Warning: {text}" for text in self.warnings)]

    def summary(self, alpha: float = 0.05) -> str:
        """The estimate beside the labels-only and proxy-only ones, with notes and warnings."""
        table = self._comparison(alpha).to_string(float_format="{:.4g}".format)
        remarks = [textwrap.fill(text, 100, subsequent_indent="  ") for text in self._remarks()]
        return Text("\n".join([*self._heading(), "", table, "", *remarks]).rstrip())

    def to_dict(self, alpha: float = 0.05) -> dict[str, Any]:
        """The result in plain JSON values, as `mwptd fit --json` prints it."""
        interval, facts = self.conf_int(alpha), self.diagnostics
        optional: dict[str, Any] = {}
        if self.worst_case is not None:
            optional["worst_case"] = self.worst_case.to_dict("index")
        if self.overidentification is not None:
            optional["overidentification"] = self.overidentification._asdict()
        return {
            "model": self.model,
            "interim": self.interim,
            "params": self.params.to_dict(),
            "bse": self.bse.to_dict(),
            "pvalues": self.pvalues.to_dict(),
            "alpha": alpha,
            "interval": self.interval,
            "conf_int": {name: row.tolist() for name, row in interval.iterrows()},
            **self.components.to_dict(),
            "labels_gained": self.labels_gained.to_dict(),
            "diagnostics": vars(facts) | {"weighting_columns": list(facts.weighting_columns)},
            "notes": list(self.notes),
            "warnings": list(self.warnings),
        } | optional

    def __repr__(self) -> str:
        return str(self.summary())

    def to_html(self, alpha: float = 0.05) -> str:
        """The summary as a fragment of HTML. For a whole page, see `report`."""

        def paragraph(text: str) -> str:
            kind = ' class="warning"' if text.startswith(("Warning:", "INTERIM")) else ""
            return f"<p{kind}>{html.escape(text)}</p>"

        table = self._comparison(alpha).to_html(float_format="{:.4g}".format, border=0)
        parts = [*map(paragraph, self._heading()), table, *map(paragraph, self._remarks())]
        return f"<div>{''.join(parts)}</div>"

    def _repr_html_(self) -> str:
        return self.to_html()

    def report(
        self,
        path: FilePath | None = None,
        alpha: float = 0.05,
        *,
        margins: bool = False,
        ranks: bool = False,
    ) -> str:
        """One self-contained web page that explains the result to any reader.

        Its figures need matplotlib. For a study, `Study.to_html` also tells of the waves.

        The opening sentence is about a study's targets, or else all parameters but the intercept.
        The labels that it says the proxy saved are `labels_gained`, with two cautions. A gain under
        5% of the labels plus five counts as none, since chance gives that much. If the intervals
        show less than two thirds of the gain that the standard errors show, the smaller figure is
        given.

        Means, quantiles, metrics and leaderboards have no p-values in it. Nor has a sequential
        report, as they do not allow for repeated looks. Logistic, Poisson and Cox models also get
        odds, rate or hazard ratios.

        Args:
            path: where to write it as well. An earlier report is replaced, but no other file is.
            alpha: intervals are at level 1 - alpha.
            margins: add the average marginal effects.
            ranks: add the ranks. A leaderboard always has them.
        """
        return self._report(self, path, alpha, margins, ranks)

    def plot(self, alpha: float = 0.05, parameters: Names = None) -> "Figure":
        """Intervals beside the labels-only and proxy-only ones, for up to 12 parameters."""
        fits = {"estimate": self, "labels only": self.labels_only, "proxy only": self.proxy_only}
        names = [parameters] if isinstance(parameters, str) else parameters or self.layout.names
        rows = [self.layout.position(name) for name in names]
        return plots.coefficients({k: f.tidy(alpha).iloc[rows] for k, f in fits.items() if f})

    def _ratio_name(self) -> str:
        return ratio_name(self.wording, self.layout) or "ratio"

    def plot_agreement(self) -> "Figure":
        """Each proxy against the labels, weighted to stand for all rows, as a matplotlib figure.

        A panel is a confusion table for categories, a calibration plot for a score of a binary
        label, or a scatter plot for numbers.
        """
        if not (found := agreements(self.labelled)):
            raise InputError("This fit has no proxy of numbers or categories to plot.")
        return agreement_figure(found)
