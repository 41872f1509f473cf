"""What was done, in words for a paper."""

import re
from collections.abc import Iterator

import pandas as pd

from ...design import Design
from ...version import __version__
from ..fit import FitResult
from ..labelled import Proxies
from . import plain, rules
from .opening import subject

REFERENCE = (
    "Kluger, D. M. and Bates, S. (2026). M-estimation under Two-Phase Multiwave Sampling with "
    "Applications to Prediction-Powered Inference. arXiv:2602.16933."
)
_ESTIMATORS = {
    "proxy": "the Multiwave Predict-Then-Debias estimator (Kluger and Bates, 2026)",
    "learned": "a variant of the Multiwave Predict-Then-Debias estimator (Kluger and Bates, 2026) "
    "whose control variate is learned and cross-fitted",
    "none": "weighted M-estimation",
}


def methods_paragraph(
    fit: FitResult,
    design: Design | None,
    waves: pd.DataFrame | None,
    proxies: Proxies,
    alpha: float,
) -> str:
    """`waves` holds the waves that the fit uses. Labels from no study have none, nor a design."""
    facts = fit.diagnostics
    stand_ins = [
        f"{p if isinstance(p, str) else plain.series(p)} for {g}" for g, p in proxies.items()
    ]
    is_one = sum(1 if isinstance(p, str) else len(p) for p in proxies.values()) == 1
    sentences = [
        f"Inexpensive measurements were available for {facts.units:,} "
        + ("clusters" if facts.clustered else "units")
        + f", with {plain.series(stand_ins)} as {'a proxy' if is_one else 'proxies'}"
        * bool(proxies)
        + "."
    ]
    if design is None or waves is None:
        sentences.append(f"Gold-standard labels were available for {facts.labels:,} of them.")
        weights = "inverse probability"
    else:
        sentences += _sampling(fit, design, waves)
        is_efficient = design.method == "efficient"
        weights = "total inclusion" if is_efficient else "multiwave inverse probability"
    tuning = "" if facts.control == "none" else f" and {facts.tuning} tuning"
    sentences += [
        f"We estimated {subject(fit)}{_offsets(fit)} by {_ESTIMATORS[facts.control]}, with "
        f"{weights} weights{tuning}.",
        f"The {plain.level(alpha)} confidence intervals {_intervals(fit)}.",
        f"Computations used mwptd-jax {__version__}.",
    ]
    return " ".join(filter(None, sentences))


def _sampling(fit: FitResult, design: Design, waves: pd.DataFrame) -> Iterator[str]:
    count = plain.counted(len(waves), "wave")
    count = f"{len(waves)} of {design.waves} planned waves" if fit.interim else count
    yield (
        f"Gold-standard labels were collected for {fit.diagnostics.labels:,} of them in {count} "
        f"({plain.series(waves.drawn)} drawn), by independent draws with recorded probabilities."
    )
    yield rules.first_wave(design, waves.rule.iloc[0])
    yield rules.later_waves(design, waves.rule.iloc[1:].to_dict())


def _offsets(fit: FitResult) -> str:
    """The terms that no row of the table shows."""
    found = re.findall(r"\boffset\(((?:[^()]|\((?:[^()]|\([^()]*\))*\))*)\)", fit.model)
    return f", with the offset {plain.term(' + '.join(found))}," if found else ""


def _intervals(fit: FitResult) -> str:
    if fit.interval == "calibrated":
        return (
            "invert a score test whose sandwich variance moves with the hypothesis, and allow for "
            "leverage and for errors that no label met"
        )
    if fit.diagnostics.small_sample:
        return (
            "use the sandwich covariance and Student's t, with corrections for leverage and "
            "degrees of freedom"
        )
    return "use the sandwich covariance and the normal approximation"
