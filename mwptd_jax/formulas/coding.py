"""From a factor's values, in the spelling that the data use, to columns of numbers."""

import ast
import copy
import difflib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from types import EllipsisType
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor
from formulaic.transforms.contrasts import (
    Contrasts,
    CustomContrasts,
    PolyContrasts,
    TreatmentContrasts,
)
from formulaic.utils.cast import as_columns
from numpy.typing import ArrayLike

from ..errors import InputError, listed
from ..tables.needs import meaning, plain
from ..vocabularies import TRUTHS
from .expressions import (
    Categories,
    call_node,
    column_of,
    columns_in,
    evaluate,
    formula_errors,
    tree_of,
)

# --------------------------------------------------------------------------------------------------
# Values that a formula names, as in `z == 'yes'`, in the spelling that their column has.
#
# pandas finds a number unequal to any text, so such a comparison would be false in every row.

Written = str | bytes | complex | EllipsisType | None  # what Python can write as a constant
_FUNCTIONS = ("np.isin", "np.equal", "np.not_equal")


class Doubt(NamedTuple):
    """A warning that the formula may not say what was meant, and the columns behind it."""

    columns: tuple[str, ...]
    message: str


def comparisons(tree: ast.expr) -> Iterator[tuple[ast.expr, ast.expr]]:
    """Each expression of columns that is tested for equality, and what it is tested against."""
    for node in ast.walk(tree):
        match node:
            case ast.Compare(left, [ast.Eq() | ast.NotEq()], [right]):
                sides = (left, right) if columns_in(left) else (right, left)
            case ast.Call(function, [left, right, *_]) if ast.unparse(function) in _FUNCTIONS:
                sides = left, right
            case ast.Call(ast.Attribute(left, "eq" | "ne" | "isin"), [right, *_]) | ast.Call(
                ast.Attribute(left, "eq" | "ne" | "isin"), [], [ast.keyword(_, right)]
            ):
                sides = left, right
            case _:
                continue
        if columns_in(sides[0]):
            yield sides


def _written(node: ast.expr) -> list[ast.Constant]:
    values = node.elts if isinstance(node, ast.List | ast.Tuple | ast.Set) else [node]
    return [value for value in values if isinstance(value, ast.Constant)]


def words_named(factors: Iterable[Factor], column: str) -> tuple[str, ...]:
    """The texts that a formula takes for values of the column, less those that say a number."""
    parts: list[ast.AST] = []
    for tree in (tree_of(factor, [column]) for factor in factors):
        parts += [other for subject, other in comparisons(tree) if column_of(subject) == column]
        match tree:
            case ast.Call(ast.Name("C"), [first, *rest], options) if column_of(first) == column:
                parts += [*rest, *options]
    nodes = (node for part in parts if not columns_in(part) for node in ast.walk(part))
    texts = {n.value for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, str)}
    return tuple(sorted(text for text in texts if isinstance(meaning(text), str)))


def spellings_of(value: object, held: pd.Index) -> list[Written]:
    """The values of `held` that say what `value` says. Yes is 1 only among 0 and 1."""
    meanings = [meaning(each) for each in held]
    is_scale = any(isinstance(each, float) and each not in (0, 1) for each in meanings)
    if is_scale and plain(value) in TRUTHS:
        return [each for each in held.tolist() if plain(each) == plain(value)]
    return held[np.array([each == meaning(value) for each in meanings], bool)].tolist()


def respelt(
    text: str, tree: ast.expr, columns: Mapping[str, pd.Series], rows: str
) -> tuple[ast.expr, list[Doubt]]:
    """The tree with its values as `columns` hold them. `rows` names their rows in a message."""
    tree, doubts = copy.deepcopy(tree), []
    changes: dict[ast.AST, ast.expr] = {}
    for subject, other in comparisons(tree):
        if (column := _evaluated(text, subject, columns)) is None:
            continue
        second = _evaluated(text, other, columns) if columns_in(other) else None
        if second is not None and _are_spelt_apart(text, column, second):
            changes |= {side: call_node("_as_meanings", side) for side in (subject, other)}
        name = column_of(subject) or "what it compares"
        for node in _written(other):
            changes[node], doubt = _as_held(node.value, column, text, name, rows)
            doubts += [Doubt(tuple(columns_in(subject)), doubt)] if doubt else []
    return _Replacer(changes).visit(tree), doubts


class _Replacer(ast.NodeTransformer):
    def __init__(self, changes: Mapping[ast.AST, ast.expr]) -> None:
        self.changes = changes

    def generic_visit(self, node: ast.AST) -> ast.AST:
        super().generic_visit(node)
        return self.changes.get(node, node)


def _evaluated(text: str, subject: ast.expr, columns: Mapping[str, pd.Series]) -> pd.Series | None:
    """One side of a comparison as a column, or None if it fails or is no single column."""
    try:
        with formula_errors(text):
            values = evaluate(subject, columns)
    except InputError:  # the whole factor then explains, or binds the name that is lacking
        return None
    if isinstance(values, Categories):
        raise InputError(f"In {text}, compare the column itself, without C().")
    return pd.Series(values) if np.asarray(values).ndim == 1 else None


def _are_spelt_apart(text: str, *sides: pd.Series) -> bool:
    """Whether two columns can agree only by what their cells say, as 1 and "yes" do."""
    numeric = [side for side in sides if side.dtype.kind in "biuf"]
    words = [set(side.dropna().unique()) for side in sides if side.dtype.kind == "O"]
    if len(words) == 2:
        meanings = [set(map(meaning, each)) for each in words]
        return not words[0] & words[1] and bool(meanings[0] & meanings[1])
    if not (numeric and words):
        return False
    is_binary = numeric[0].isin((0, 1)).all()
    if any(
        isinstance(meaning(w), float) and (is_binary or plain(w) not in TRUTHS) for w in words[0]
    ):
        return True
    examples = listed(sorted(map(repr, words[0])), 3)
    raise InputError(f"{text} compares numbers with text ({examples}). Code the two alike.")


def _as_held(
    value: Written, column: pd.Series, text: str, name: str, rows: str
) -> tuple[ast.expr, str]:
    """A written value in its column's own type and spelling, and a warning or else ""."""
    if column.dtype.kind in "biuf":
        number = _as_number(value, column, text, name) if isinstance(value, str) else value
        return ast.Constant(number), ""
    if column.dtype.kind == "M":
        return _as_time(value, text, name), ""
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    held = column.cat.categories if is_declared else pd.Index(column.dropna().unique())
    if not all(isinstance(each, str | int | float) for each in held.tolist()):
        return ast.Constant(value), ""
    same, choices = spellings_of(value, held), listed(map(repr, held.tolist()), 8)
    if value in held.tolist() or len(same) == 1:
        value = value if value in held.tolist() else same[0]
        others = listed(repr(each) for each in same if each != value)
        doubt = f"{text} counts {value!r} but not {others}, which {name} also holds."
        return ast.Constant(value), f"{doubt} Give them one spelling." if others else ""
    meanings = {type(meaning(each)) for each in held}
    if not isinstance(value, str) and meanings == {str}:
        raise InputError(f"{text} compares text with {value!r}. Name one of {choices}.")
    near = same or difflib.get_close_matches(str(value), list(map(str, held)), n=1)
    hint = f"Did you mean {near[0]!r}?" if near else f"It holds {choices}."
    return ast.Constant(value), f"In {text}, {name} is {value!r} in no {rows}. {hint}"


def _as_number(word: str, column: pd.Series, text: str, name: str) -> float:
    number = meaning(word)
    if isinstance(number, float) and (plain(word) not in TRUTHS or column.isin((0, 1)).all()):
        return number
    values = listed(f"{value:.6g}" for value in np.unique(column.dropna().astype(float))[:6])
    raise InputError(
        f"{text} compares with the text {word!r}, but {name} holds numbers ({values}). Compare "
        "with a number, or give the column as text."
    )


def _as_time(value: Written, text: str, name: str) -> ast.expr:
    if not isinstance(value, str) or pd.isna(pd.to_datetime(value, errors="coerce")):
        raise InputError(
            f"{text} compares with {value!r}, but {name} holds dates. Write a date such as "
            "'2024-01-31', or compare a part, as in day.dt.year == 2024."
        )
    return ast.parse(f"pd.Timestamp({value!r})", mode="eval").body


# --------------------------------------------------------------------------------------------------
# From a factor's value to columns of numbers and their names.

MOST_LEVELS = 1000


class Numbers(NamedTuple):
    """A numeric factor. With `spans_intercept`, its first column can be left out."""

    values: np.ndarray  # (rows, columns)
    suffixes: tuple[str, ...]
    spans_intercept: bool = False


Value = Numbers | Categories


def tidy(result: object, rows: pd.Index) -> Value:
    """Whatever a factor's Python gave for `rows`, as floats or as a pd.Categorical."""
    if isinstance(result, Categories):
        return result._replace(values=pd.Categorical(_by_row(result.values, rows)))
    spans = isinstance(result, FactorValues) and result.__formulaic_metadata__.spans_intercept
    parts = as_columns(result)
    if isinstance(parts, dict):
        values = np.column_stack([_floats(_by_row(part, rows)) for part in parts.values()])
        return Numbers(values, tuple(f"[{name}]" for name in parts), bool(spans))
    column = _by_row(getattr(parts, "__wrapped__", parts), rows)
    kind = pd.api.types.infer_dtype(column)
    if kind in ("integer", "floating", "mixed-integer-float", "boolean", "decimal", "empty"):
        return Numbers(_floats(column)[:, None], ("",))
    return Categories(pd.Categorical(column))


def _by_row(values: ArrayLike, rows: pd.Index) -> ArrayLike:
    if np.ndim(values) == 0:
        return np.full(len(rows), values)
    if np.shape(values) != (len(rows),):
        raise ValueError("it does not give one value for each row.")
    if isinstance(values, pd.Series) and values.index.sort_values().equals(rows):
        return values.reindex(rows)
    return values


def _floats(values: ArrayLike) -> np.ndarray:
    return pd.Series(values).to_numpy(float, na_value=np.nan)


def same_values(whole: Value, part: Value, places: np.ndarray) -> bool:
    """Whether `part` is `whole` at these places."""
    if isinstance(whole, Numbers) and isinstance(part, Numbers):
        scale = np.abs(whole.values[np.isfinite(whole.values)]).max(initial=0)
        return whole.suffixes == part.suffixes and np.allclose(
            whole.values[places], part.values, rtol=1e-9, atol=1e-12 * scale, equal_nan=True
        )
    if isinstance(whole, Categories) and isinstance(part, Categories):
        found = positions(part.values, whole.values.categories)
        return np.array_equal(found, whole.values.codes[places])
    return False


def positions(values: pd.Categorical, levels: pd.Index) -> np.ndarray:
    """Where each row's value stands among `levels`, or -1."""
    place = {level: number for number, level in enumerate(levels)}
    return np.array([*(place.get(level, -1) for level in values.categories), -1])[values.codes]


@dataclass(frozen=True)
class Levels:
    """A categorical factor's levels that have rows, and how to code them."""

    text: str
    levels: pd.Index
    contrasts: Contrasts
    dropped: list[object]  # declared, but in no row

    @classmethod
    def of(cls, text: str, value: Categories) -> "Levels":
        values, declared = value.values, value.values.categories
        if value.levels is not None:
            declared = _like(value.levels, declared)
            if len(others := values[(positions(values, declared) < 0) & (values.codes >= 0)]):
                raise InputError(
                    f"{text} has values that are not among its levels: "
                    f"{listed(map(repr, others.unique().tolist()))}."
                )
        used = np.isin(np.arange(len(declared)), positions(values, declared))
        if used.sum() > MOST_LEVELS:
            raise InputError(f"{text} has over {MOST_LEVELS} levels. Should it be numeric?")
        levels = declared[used]
        contrasts = _without_unused(text, _contrasts(text, value, levels), declared, used)
        return cls(text, levels, contrasts, declared[~used].tolist())

    def coding(self, reduced: bool) -> tuple[list[str], np.ndarray]:
        """The columns' names, and each level's row. `reduced` leaves room for an intercept."""
        if reduced and len(self.levels) == 1:
            return [], np.zeros((1, 0))
        levels = self.levels.tolist()
        matrix = self.contrasts.get_coding_matrix(levels, reduced)
        form = self.contrasts.get_factor_format(levels, reduced)
        fields = self.contrasts.get_coding_column_names(levels, reduced)
        return [form.format(name=self.text, field=f) for f in fields], np.asarray(matrix, float)


def _like(written: list[object], levels: pd.Index) -> pd.Index:
    """Levels that a formula writes, as the column holds them: dates for text, or 1 for "yes"."""
    if levels.dtype.kind in "mM" or isinstance(levels.dtype, pd.PeriodDtype):
        return pd.Index(written, dtype=levels.dtype)
    held = set(levels.tolist())

    def as_held(level: object) -> object:
        same = [] if level in held else spellings_of(level, levels)
        return same[0] if len(same) == 1 and same[0] not in written else level

    return pd.Index(list(map(as_held, written)), dtype=object)


def _without_unused(
    text: str, coding: Contrasts, declared: pd.Index, used: np.ndarray
) -> Contrasts:
    """A coding that lists something for each level, less the entries of the levels left out."""
    if isinstance(coding, PolyContrasts) and coding.scores is not None:
        if len(coding.scores) == len(declared):
            return PolyContrasts(np.asarray(coding.scores)[used].tolist())
        count, kind, remedy = len(coding.scores), "scores", "List every level with levels=[...]"
    elif isinstance(coding, CustomContrasts):
        # Without one of its rows, a matrix's columns would no longer be the contrasts meant.
        count, kind, remedy = len(coding.contrasts), "rows", "Give it one row for each of these"
    else:
        return coding
    if count != used.sum():
        raise InputError(
            f"The coding of {text} has {count} {kind}, but {used.sum()} levels occur: "
            f"{listed(map(repr, declared[used].tolist()), 12)}. {remedy}."
        )
    return coding


def _contrasts(text: str, value: Categories, levels: pd.Index) -> Contrasts:
    """A factor's coding as formulaic's object, with its reference level checked."""
    contrasts = TreatmentContrasts if value.contrasts is None else value.contrasts
    contrasts = contrasts() if isinstance(contrasts, type) else contrasts
    if not isinstance(contrasts, Contrasts):
        return CustomContrasts(contrasts)
    if isinstance(contrasts, TreatmentContrasts) and contrasts != type(contrasts)():
        base = _like([contrasts.base], levels)[0]
        if base not in levels.tolist():
            raise InputError(
                f"No labelled row has the reference level {contrasts.base!r} of {text}. Choose "
                f"one of {listed(map(repr, levels.tolist()), 12)}."
            )
        return type(contrasts)(base)
    return contrasts
