"""The result of a fit."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listed
from ..models.wording import CUSTOM, Wording
from . import agreement_plots, plots
from .agreement import agreements
from .estimates import Estimates
from .labelled import LabelledColumn
from .margins import WithMargins

HELPED_FROM = 1.05  # tuning on pure noise gains a little by chance


@dataclass(frozen=True)
class Diagnostics:
    """How the weights and the solver behaved."""

    units: int  # rows, or clusters
    labels: int
    effective_labels: float  # Kish's (ΣW)² / ΣW²
    mean_weight: float  # over all units; near 1
    largest_weight: float
    converged: bool
    iterations: int
    curvature: str  # "autodiff", "gradient slope" or "user"
    control: str  # "proxy", "learned" or "none"
    tuning: str
    influence_form: bool  # the covariance is the mean of φφᵀ, not the paper's form
    small_sample: bool
    clustered: bool


class Text(str):
    """Text that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


@dataclass(frozen=True, eq=False, repr=False)
class FitResult(WithMargins):
    """The debiased estimate θ + Ω(γ_I - γ_II), with its parts.

    `labels_only` is θ. `proxy_only` is γ_I: it treats the proxy as gold, so its intervals are
    not for the gold parameter. Without a usable proxy fit it is None.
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
        return self.diagnostics.converged

    @property
    def labels_gained(self) -> pd.Series:
        """How many more labels the labels-only estimate would need to be as precise."""
        gain = (self.labels_only.bse / self.bse).where(self.bse > 0, 1.0) ** 2 - 1
        return (self.diagnostics.labels * gain).rename("labels_gained")

    @property
    def _least_gain(self) -> float:
        return (HELPED_FROM - 1) * self.diagnostics.labels + 5

    def _heading(self) -> list[str]:
        facts = self.diagnostics
        return [
            f"{'INTERIM fit' if self.interim else 'Fit'} of {self.model}",
            f"{facts.labels:,} of {facts.units:,} {'clusters' if facts.clustered else 'rows'} "
            f"labelled; effective labels {facts.effective_labels:,.0f}; largest weight "
            f"{facts.largest_weight:.4g}; {facts.tuning} tuning; {self.interval} intervals",
        ]

    def _comparison(self, alpha: float) -> pd.DataFrame:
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
        """Plain JSON values, keyed by parameter."""
        interval = self.conf_int(alpha)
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
            "diagnostics": vars(self.diagnostics).copy(),
            "notes": list(self.notes),
            "warnings": list(self.warnings),
        }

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

    def report(self, path: str | PathLike[str] | None = None, alpha: float = 0.05) -> str:
        """One self-contained web page that explains the result to any reader.

        It is also written to `path`, if that is given. Its figures need matplotlib.
        """
        from .report import page, write_page  # which is built on this class

        text = page(self, alpha)
        if path is not None:
            write_page(path, text)
        return text

    def plot(self, alpha: float = 0.05, parameters: Sequence[str] | None = None) -> Any:
        """Intervals beside the labels-only and proxy-only ones, for up to 12 parameters."""
        fits = {"estimate": self, "labels only": self.labels_only, "proxy only": self.proxy_only}
        names = [parameters] if isinstance(parameters, str) else parameters or self.layout.names
        rows = [self.layout.position(name) for name in names]
        return plots.coefficients({k: f.tidy(alpha).iloc[rows] for k, f in fits.items() if f})

    def plot_agreement(self) -> Any:
        """Each proxy against the labels, weighted to stand for all rows, as a matplotlib figure.

        A panel is a confusion table for categories, a calibration plot for a score of a binary
        label, or a scatter plot for numbers.
        """
        if not (found := agreements(self.labelled)):
            raise InputError("This fit has no proxy of numbers or categories to plot.")
        return agreement_plots.figure(found)
