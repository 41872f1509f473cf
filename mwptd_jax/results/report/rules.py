"""A wave's rule, which a study records as Python, in words."""

from ...design import Design
from ...rules import Automatic, Knn, Regressor, Stratified, Uniform
from . import plain

UNIFORM = repr(Uniform())


def favoured(rule: str) -> str:
    """Which rows a wave was more likely to draw."""
    if rule == UNIFORM:
        return "None: equal chances"
    if rule.startswith("prior "):
        return "Those thought uncertain beforehand"
    if rule == "leverage":
        return "Those where an error matters most"
    return "Those likely to hold errors that matter"


def first_wave(design: Design, rule: str) -> str:
    if design.prior is not None:
        return f"The first wave mixed uniform sampling with the prior uncertainty {design.prior}."
    if rule == UNIFORM:
        return "The first wave was uniform."
    return "The first wave favoured the units in which an error would move the estimate most."


def later_waves(design: Design, rules: dict[int, str]) -> str:
    """`rules` holds the rule of each wave after the first, by its number."""
    uniform = [number for number, rule in rules.items() if rule == UNIFORM]
    if len(uniform) == len(rules):
        return "Later waves were uniform." if rules else ""
    if design.method == "efficient":
        text = (
            "Later waves raised each total inclusion probability toward a multiple of the "
            "predicted standard deviation of the influence function, cross-fitted in four folds"
        )
    else:
        text = (
            "Later waves followed the approximate greedy optimal rule of Kluger and Bates (2026), "
            f"estimated from earlier waves by {_regression(design.rule or Automatic())}"
        )
    which = f"wave {uniform[0]} was" if len(uniform) == 1 else f"waves {plain.series(uniform)} were"
    return f"{text}; but {which} uniform." if uniform else f"{text}."


def _regression(rule: object) -> str:
    if isinstance(rule, Automatic):
        return "ridge regressions of the gold values, discounted toward each unit's leverage"
    if isinstance(rule, Knn):
        columns = f" in {plain.series(rule.columns)}" if rule.columns else ""
        pooling = f", with a weight of {rule.pooling:g} on the overall mean" if rule.pooling else ""
        return f"the mean error of the {rule.k} nearest labelled units{columns}{pooling}"
    if isinstance(rule, Stratified):
        strata = (name if n is None else f"{name} (up to {n} groups)" for name, n in rule.bins)
        return f"the mean error within strata of {plain.series(strata)}"
    if isinstance(rule, Regressor):
        return f"a regression of the errors ({plain.class_name(rule.estimator)})"
    return "a regression of the errors that the analyst supplied"
