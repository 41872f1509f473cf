"""One factor of a formula, such as `x`, `log(z)` or `C(g)`, on gold rows and on cheap rows."""

import ast
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from ..core.rows import Columns
from ..errors import FitError, InputError, listed
from ..tables import Column, Views
from ..tables.frames import is_text, not_finite

MOST_LEVELS = 1000


class Coded(NamedTuple):
    names: list[str]
    cheap: np.ndarray
    gold: np.ndarray | None  # None if the factor reads cheap columns only
    levels: list[Any] | None = None


def is_lookup(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.LOOKUP


def _as_python(factor: Factor) -> tuple[ast.Expression, dict[str, str]]:
    """The factor's syntax tree, with stand-in names for the columns in backticks."""
    quoted = {f"_quoted{i}": name for i, name in enumerate(re.findall("`(.*?)`", factor.expr))}
    stand_ins = iter(quoted)
    text = re.sub("`.*?`", lambda _: next(stand_ins), factor.expr)
    return ast.parse(text.strip(), mode="eval"), quoted


def variables(factor: Factor, available: list[str]) -> list[str]:
    """The columns that a factor reads."""
    if factor.eval_method is not Factor.EvalMethod.PYTHON:
        return [factor.expr] if is_lookup(factor) else []
    tree, quoted = _as_python(factor)
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    functions = [call.func for call in calls]
    names = [ast.literal_eval(c.args[0]) for c in calls if getattr(c.func, "id", "") == "Q"]
    for node in ast.walk(tree):
        is_value = isinstance(node, ast.Name) and node not in functions
        if is_value and (node.id in available or node.id not in TRANSFORMS):  # type: ignore[attr-defined]
            names.append(quoted.get(node.id, node.id))  # type: ignore[attr-defined]
    return list(dict.fromkeys(names))


def traced_value(factor: Factor, columns: Columns) -> Any:
    """An elementwise numeric factor, evaluated with JAX."""
    if is_lookup(factor):
        return columns[factor.expr]
    tree, quoted = _as_python(factor)
    scope = {name: getattr(jnp, name) for name in ("log", "log2", "log10", "exp")}
    scope |= {"np": jnp, "I": lambda x: x} | columns | {k: columns[v] for k, v in quoted.items()}
    return jnp.asarray(eval(compile(tree, "<formula>", "eval"), scope), float)


def frame(columns: dict[str, Column], whole: frozenset[str] = frozenset()) -> pd.DataFrame:
    for name, values in columns.items():
        if values.ndim > 1:
            raise InputError(f"Column {name!r} holds vectors. A formula needs one column each.")
    return pd.DataFrame({n: v.astype(int) if n in whole else v for n, v in columns.items()})


@contextmanager
def formula_errors(text: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except InputError:
        raise
    except (FormulaicError, DataMismatchWarning, ValueError, TypeError, SyntaxError) as error:
        cause = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
        raise InputError(f"Cannot evaluate {text!r}: {cause}") from error


def code(factor: Factor, reduced: bool, views: Views) -> Coded:
    """Encode a factor with one fitted transform. `reduced` drops its reference level."""
    names = variables(factor, views.table.names)
    cheap = {name: views.cheap[name] for name in names}
    best = {name: views.gold.get(name, values) for name, values in cheap.items()}
    expensive = any(name in views.gold for name in names)
    if is_lookup(factor) and not is_text(cheap[factor.expr]) and cheap[factor.expr].ndim == 1:
        return Coded([factor.expr], cheap[factor.expr], best[factor.expr] if expensive else None)

    categorical = factor.expr.startswith("C(") or is_lookup(factor)
    # C(g) names its levels 1 and 2, not 1.0 and 2.0, whatever the column's type was.
    whole = frozenset(
        name
        for name in names
        if categorical and not is_text(cheap[name])
        if not (np.mod(cheap[name], 1).any() or np.mod(best[name], 1).any())
    )
    frames = [frame(cheap, whole), frame(best, whole)][: 1 + expensive]
    if categorical and len(names) == 1 and frames[0][names[0]].nunique() > MOST_LEVELS:
        raise InputError(f"{factor.expr} has over {MOST_LEVELS} levels. Should it be numeric?")
    terms = [Term([Factor("1", eval_method="literal")])] * reduced + [Term([factor])]
    blank = ModelSpec(formula=Formula(terms), na_action="ignore")

    def fitted_on(training: pd.DataFrame) -> tuple[Any, list[np.ndarray]]:
        with formula_errors(factor.expr):
            spec = blank.update(transform_state={}, encoder_state={})
            spec = spec.get_model_matrix(training, context={}).model_spec
            return spec, [spec.get_model_matrix(f, context={}).to_numpy(float) for f in frames]

    # Fit to the best values known, so that with every row labelled this is the usual fit.
    training = frames[-1] if views.proxies or not expensive else frames[-1][views.labelled]
    try:
        spec, matrices = fitted_on(training)
    except InputError:
        # A proxy lies beyond a spline's range, or has a level of its own.
        spec, matrices = fitted_on(pd.concat(frames, ignore_index=True))
    matrices = [matrix[:, int(reduced) :] for matrix in matrices]
    for matrix, kind in zip(matrices, ("cheap or proxy", "gold"), strict=False):
        if (wrong := not_finite(matrix)).any():
            raise InputError(
                f"{factor.expr} is not finite for the {kind} values of rows "
                f"{views.table.rows(wrong)}."
            )
    levels = spec.encoder_state.get(factor.expr, (None, {}))[1].get("categories")
    if levels is not None and len(names) == 1:
        _check_levels(factor, list(levels), frames[-1][names[0]], views.labelled)
    matrices = [matrix[:, 0] if matrix.shape[1] == 1 else matrix for matrix in matrices]
    column_names = list(spec.column_names[int(reduced) :])
    return Coded(column_names, matrices[0], matrices[1] if expensive else None, levels)


def _check_levels(
    factor: Factor, levels: list[Any], values: pd.Series, labelled: np.ndarray
) -> None:
    is_of_a_column = re.fullmatch(r"C\((`.*?`|\w+)(,.*)?\)", factor.expr) or is_lookup(factor)
    seen = set(values[labelled].unique())
    unseen = [level for level in levels if level not in seen]
    if is_of_a_column and unseen:
        raise FitError(
            f"Level {listed(map(repr, unseen))} of {factor.expr} has no labels, so its "
            "coefficient cannot be estimated. Label some such rows, or merge it with another level."
        )
