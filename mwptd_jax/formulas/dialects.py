"""Other packages' formula syntax, and what to write here in its place."""

import re
from collections.abc import Collection

from ..errors import InputError

_NO_INSTRUMENTS = "Instrumental variables have no formula; write them with Model.from_equations."
_AS_CATEGORY = "Write C({0})."
_AS_SPLINE = "For a spline write cr({0}, df=4, constraints='center'), or bs({0}, df=4)."
_CALLS = {
    **dict.fromkeys(
        ["factor", "as.factor", "as_factor", "ordered", "as.character", "i", "fe", "absorb"],
        _AS_CATEGORY,
    ),
    **dict.fromkeys(["s", "te", "ns", "rcs", "pspline", "lo"], _AS_SPLINE),
    **dict.fromkeys(["as.numeric", "as.integer", "as.double", "c"], "Write {0}, or I({0})."),
    **{
        name: f"Write np.{name}({{all}})."
        for name in ("sqrt", "log1p", "expm1", "sin", "cos", "tanh", "floor", "sign", "square")
    },
    **dict.fromkeys(["mean", "median"], "Write np.{name}({0})."),
    "var": "Write np.var({0}, ddof=1).",
    **dict.fromkeys(["sd", "std"], "Write np.std({0}, ddof=1)."),
    **dict.fromkeys(["ifelse", "if_else", "cond", "where"], "Write np.where({all})."),
    **dict.fromkeys(["cluster", "vce"], 'Leave it out of the formula, and pass cluster="{0}".'),
    "quantile": "Write np.quantile({all}).",
    "ln": "Write log({0}).",
    "pmin": "Write np.minimum({all}).",
    "pmax": "Write np.maximum({all}).",
    "cut": "Write pd.cut({0}, [0, 10, 20]), with your own cut points.",
    "relevel": "Write C({0}, contr.treatment('level')), with the level to compare with.",
    "interaction": "Join the columns with a colon, as in C(g):C(h).",
    "exposure": "Write offset(log({0})).",
    "strata": "For an intercept in each stratum write C({0}).",
    "weights": "A formula has no weights; those of a fit are the labels' inverse probabilities.",
    "cbind": (
        "For successes s and failures f, give each trial a row, or take the share as a logit's "
        "outcome: I(s / (s + f)) ~ x, in which rows weigh alike. Fit several outcomes singly."
    ),
    "Surv": 'Write mw.cox("x + z", time="t", event="d"), or a parametric model as mw.Model.',
}
_NAME = r"[^\W\d][\w.]*"
_TEXT = re.compile(r"""`.*?`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")


def advice_on_call(function: str, arguments: list[str]) -> str | None:
    """What to write for a call of another package's function; None if it is not a known one."""
    if function not in _CALLS:
        return None
    return _CALLS[function].format(*arguments or ["x"], all=", ".join(arguments), name=function)


def advice_on_name(name: str, columns: Collection[str]) -> str | None:
    """What to write for a name that is no column."""
    prefix, _, column = name.partition(".")
    if name in ("TRUE", "FALSE", "T", "F"):
        return f"Write {name.startswith('T')}."
    if name in ("EntityEffects", "TimeEffects", "FixedEffects"):
        return "Write fixed effects as categories, as in C(firm)."
    if prefix in columns and column.startswith(("dt.", "cat.", "str.")):
        return f"Write I({name}), or C({name}) for categories."
    if column not in columns:
        return None
    if base := re.fullmatch(r"i?b(\d+)", prefix):
        return f"Write C({column}, contr.treatment({base[1]}))."
    if re.fullmatch(r"[LFD]\d*", prefix):
        return f"Compute the lag, lead or difference of {column} as a column of its own."
    return {
        "i": f"Write C({column}).",
        "ibn": f"Write 0 + C({column}).",
        "c": f"Write {column}.",
    }.get(prefix)


def refuse_foreign_syntax(text: str) -> None:
    if advice := _advice_on_syntax(text):
        raise InputError(f"The formula {text!r:.200} has another package's syntax. {advice}")


def _advice_on_syntax(formula: str) -> str | None:
    """What to write for operators that mean nothing here, or something else."""
    bare = _TEXT.sub(lambda found: "_" * len(found[0]), formula)
    for call in re.finditer(r"(?<![\w.])(as\.\w+)\(([^(),]*)", bare):
        if advice := advice_on_call(call[1], [formula[slice(*call.span(2))]]):
            return advice
    outer = _outside_calls(bare)
    if "%in%" in bare and "%in%" not in outer:
        return "For %in% write I(g.isin(['a', 'b']))."
    if outer.count("~") > 1 or re.search(r"\([^()]*=[^()]*\)", outer):
        return f"A formula has one ~. {_NO_INSTRUMENTS}"
    if mixed := re.search(r"\(([^()|]*)\|\|?([^()|]*)\)", outer):
        group = formula[slice(*mixed.span(2))].strip()
        slope = formula[slice(*mixed.span(1))].split("+")[-1].strip()
        fixed = f"C({group})" if slope == "1" else f"{slope} * C({group})"
        return (
            f"Random effects are not built in. Write {fixed} for fixed effects, or leave the term "
            f'out and pass cluster="{group}" for intervals that allow for the groups.'
        )
    if (bar := outer.find("|")) > outer.find("~") >= 0:
        groups = re.split(r"[+|]", formula[bar + 1 :])
        terms = [":".join(f"C({part.strip()})" for part in g.split("^")) for g in groups]
        written = " + ".join([formula[:bar].strip(), *terms])
        return f'For fixed effects write "{written}". {_NO_INSTRUMENTS}'
    if "#" in outer:
        written = re.sub(rf"\bi\.({_NAME})", r"C(\1)", formula.replace("##", "*").replace("#", ":"))
        written = re.sub(rf"\bc\.({_NAME})", r"\1", written)
        return f'Write "{written}", with I(x**2) for a square.'
    if re.search(r"(?<![\w.])\.(?![\w.])", outer):
        return (
            "A dot would take in the proxies, weights and ids too. Name the terms, as in "
            '"y ~ x + z", or build the text: "y ~ " + " + ".join(columns).'
        )
    if re.search(r"&&|\|\||!(?!=)", bare):
        return "Write & for and, | for or and ~ for not, as in I((x > 0) & ~(z > 0))."
    return None


def idle_power(formula: str) -> str | None:
    """A warning for x^2, which formulas read as x interacted with itself, and so as x."""
    outer = _outside_calls(_TEXT.sub(lambda found: "_" * len(found[0]), formula))
    if found := re.search(rf"({_NAME})\s*(\^|\*\*)\s*([2-9])", outer):
        term = formula[slice(*found.span(1))]
        return (
            f"In a formula {formula[slice(*found.span())]} is {term} itself, so no power is "
            f"fitted. Write I({term}**{found[3]})."
        )
    return None


def _outside_calls(formula: str) -> str:
    """The formula with its Python blanked out, so that positions stay."""
    kept, depth = [], 0
    for before, mark in zip(f" {formula}", formula, strict=False):
        opens = mark == "{" or (mark == "(" and (depth > 0 or before.isalnum() or before == "_"))
        depth += opens
        kept.append("_" if depth else mark)
        depth -= depth > 0 and mark in ")}"
    return "".join(kept)
