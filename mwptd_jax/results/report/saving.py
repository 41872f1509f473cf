"""What the proxy saved, as far as the intervals bear it out."""

import pandas as pd

from ..fit import FitResult
from . import plain

BORNE_OUT = 2 / 3  # of the gain in standard errors that the intervals must show


def labels_saved(fit: FitResult, alpha: float) -> pd.Series:
    """`labels_gained`, but zero where chance explains it, and at most the unlabelled units.

    A standard error takes no account of errors of the proxy that no label has met. An interval
    does, so its width decides where it shows a much smaller gain.
    """
    facts = fit.diagnostics
    ours, alone = (each.conf_int(alpha).eval("upper - lower") for each in (fit, fit.labels_only))
    by_width = (facts.labels * ((alone / ours) ** 2 - 1)).fillna(0)
    saved = fit.labels_gained.where(by_width >= BORNE_OUT * fit.labels_gained, by_width)
    return saved.where(saved >= fit._least_gain, 0).clip(upper=facts.units - facts.labels)


def has_proxy(fit: FitResult) -> bool:
    """Whether anything cheap could have sharpened the estimate."""
    return fit.diagnostics.control != "none" and fit.diagnostics.labels < fit.diagnostics.units


def proxy_words(fit: FitResult) -> str:
    """What the page calls whatever sharpened the estimate."""
    count = sum(len(column.proxies) for column in fit.labelled)
    return {0: "the inexpensive columns", 1: "the proxy"}.get(count, "the proxies")


def saving_clause(fit: FitResult, saved: pd.Series) -> str:
    """The end of the opening sentence, for the parameters in `saved`."""
    facts = fit.diagnostics
    if facts.labels == facts.units:
        return "everything was labelled, so there was nothing for a proxy to save"
    if not has_proxy(fit):
        return "no proxy was used, so no labels were saved"
    who, noun = proxy_words(fit), "labelled clusters" if facts.clustered else "labels"
    least, most = plain.about(saved.min()), plain.about(saved.max())
    if not saved.any():
        return f"{who} saved no labels to speak of"
    if not saved.all():
        return (
            f"{who} saved up to about {most} {noun}, but none for {(saved == 0).sum()} of these "
            f"{len(saved)} estimates"
        )
    if least != most:
        return f"{who} saved between about {least} and {most} {noun}, depending on the estimate"
    return f"{who} saved about {most} {noun}"
