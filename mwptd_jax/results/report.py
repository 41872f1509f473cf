"""A study's report as one self-contained web page."""

import base64
import html
import io
from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..design import Design
from ..errors import listed
from ..rules import Automatic, Uniform
from ..version import __version__
from .fit import FitResult

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 58rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.5rem; }
h2 { margin-top: 2rem; font-size: 1.2rem; }
table { border-collapse: collapse; display: block; overflow-x: auto; margin: 1rem 0;
        font-variant-numeric: tabular-nums; font-size: .875rem; white-space: nowrap; }
th, td { padding: .25rem .7rem; text-align: right; border-bottom: 1px solid #ddd; }
tbody th { text-align: left; }
img { max-width: 100%; }
.warning { border-left: 4px solid #d55e00; background: #fdf1e8; padding: .5rem .8rem; }
"""
REFERENCE = (
    "Kluger, D. M. and Bates, S. (2026). M-estimation under Two-Phase Multiwave Sampling with "
    "Applications to Prediction-Powered Inference. arXiv:2602.16933."
)


def methods_paragraph(
    fit: FitResult, design: Design, waves: pd.DataFrame, proxies: Mapping[str, Any], alpha: float
) -> str:
    """What was done, in words for a paper. `waves` holds the waves that the fit uses."""
    facts = fit.diagnostics
    units = "clusters" if facts.clustered else "units"
    stand_ins = [f"{p if isinstance(p, str) else listed(p)} for {g}" for g, p in proxies.items()]
    rules = [rule for rule in dict.fromkeys(waves.rule.iloc[1:]) if rule != repr(Uniform())]
    sentences = [
        f"Inexpensive measurements were available for {facts.units:,} {units}"
        + (f", with {' and '.join(stand_ins)} as proxies." if stand_ins else "."),
        f"Gold-standard labels were collected for {facts.labels:,} of them in {len(waves)} "
        + (f"of {design.waves} planned waves" if fit.interim else f"wave{'s' * (len(waves) > 1)}")
        + f" ({listed(waves.drawn, 30)} drawn), by independent draws with recorded probabilities.",
        _pilot_in_words(design, waves.rule.iloc[0]),
    ]
    if rules and design.method == "efficient":
        sentences.append(
            "Later waves raised each total inclusion probability toward a multiple of the "
            "predicted standard deviation of the influence function, cross-fitted in four folds."
        )
    elif rules:
        sentences.append(
            "Later waves followed the approximate greedy optimal rule of Kluger and Bates (2026), "
            f"estimated from earlier waves by {listed(map(_in_words, rules))}."
        )
    weights = "total inclusion" if design.method == "efficient" else "multiwave inverse probability"
    estimator = {
        "proxy": "the Multiwave Predict-Then-Debias estimator (Kluger and Bates, 2026)",
        "learned": "a variant of the Multiwave Predict-Then-Debias estimator (Kluger and Bates, "
        "2026) whose control variate is learned and cross-fitted",
        "none": "weighted M-estimation",
    }[facts.control]
    tuning = "" if facts.control == "none" else f" and {facts.tuning} tuning"
    sentences += [
        f"We fitted {fit.model} by {estimator}, with {weights} weights{tuning}.",
        f"The {100 * (1 - alpha):g}% confidence intervals {_intervals_in_words(fit)}.",
        f"Computations used mwptd-jax {__version__}.",
    ]
    return " ".join(sentences)


def _pilot_in_words(design: Design, rule: str) -> str:
    if design.prior is not None:
        return f"The first wave mixed uniform sampling with the prior uncertainty {design.prior}."
    if rule == repr(Uniform()):
        return "The first wave was uniform."
    return "The first wave favoured the units in which an error would move the estimate most."


def _intervals_in_words(fit: FitResult) -> str:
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


def _in_words(rule: str) -> str:
    if rule == repr(Automatic()):
        return "ridge regressions of the gold values, discounted toward each unit's leverage"
    kinds = {"Knn": "nearest-neighbour regression", "Stratified": "stratum means"}
    kind = kinds.get(rule.partition("(")[0], "a regression")
    return f"{kind}, {rule.split(' object at 0x')[0].lstrip('<')}"


def _image(figure: Any, description: str) -> str:
    from matplotlib import pyplot

    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=150)
    pyplot.close(figure)
    data, width = base64.b64encode(picture.getvalue()).decode(), round(96 * figure.get_figwidth())
    return (
        f'<img alt="{html.escape(description)}" width="{width}" src="data:image/png;base64,{data}">'
    )


def page(
    fit: FitResult, waves: pd.DataFrame, methods: str, figures: Mapping[str, Any], alpha: float
) -> str:
    title = html.escape(f"{'Interim report' if fit.interim else 'Report'}: {fit.model}")
    pictures = "".join(f"<h2>{html.escape(t)}</h2>{_image(f, t)}" for t, f in figures.items())
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>{STYLE}</style>
<h1>{title}</h1>
{fit.to_html(alpha)}
<h2>Methods</h2>
<p>{html.escape(methods)}</p>
<p>{REFERENCE}</p>
<h2>Waves</h2>
{waves.reset_index().to_html(float_format="{:.1f}".format, border=0, index=False)}
{pictures}
</html>
"""
