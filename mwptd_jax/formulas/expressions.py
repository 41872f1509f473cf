"""The Python inside a factor: which columns it reads, and its value on some rows."""

import ast
import builtins
import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager

import numpy as np
from formulaic.parser.types import Factor

from ..errors import InputError, unknown_name
from .dialects import advice_on_call
from .vocabulary import SCOPE

COLUMNS = "_columns"  # in a tree, each column is _columns["name"], so any name will do
_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`(.*?)`""")
_ORDERINGS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_TYPES = ("int", "float", "bool", "str")


@contextmanager
def formula_errors(text: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            yield
    except InputError:
        raise
    except Exception as error:  # a formula runs its author's code, which can raise anything
        cause = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
        if "truth value" in cause:
            cause = "write & for and, | for or and ~ for not, as in I((x > 0) & ~(z > 0))."
        raise InputError(f"Cannot evaluate {text!r}: {cause}") from error


def is_lookup(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.LOOKUP


def is_literal(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.LITERAL


def column_node(name: str) -> ast.expr:
    return ast.Subscript(ast.Name(COLUMNS, ast.Load()), ast.Constant(name), ast.Load())


def column_of(node: ast.AST) -> str | None:
    """The column that a node stands for, if it is one."""
    match node:
        case ast.Subscript(ast.Name(name), ast.Constant(str() as column)) if name == COLUMNS:
            return column
    return None


def columns_in(tree: ast.AST) -> list[str]:
    return list(dict.fromkeys(c for node in ast.walk(tree) if (c := column_of(node)) is not None))


def call_node(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])


def tree_of(factor: Factor, available: Collection[str]) -> ast.expr:
    """The factor as Python that reads its columns from one mapping."""
    if is_lookup(factor):
        return column_node(factor.expr)
    text = _QUOTED.sub(lambda found: found[1] or f" Q({found[2]!r}) ", factor.expr)
    with formula_errors(factor.expr):
        tree = ast.parse(text.strip(), mode="eval").body
        return _Reader(factor.expr, tree, available).visit(tree)


def variables(factor: Factor, available: Collection[str]) -> list[str]:
    """The columns that a factor reads."""
    return [factor.expr] if is_lookup(factor) else columns_in(tree_of(factor, available))


def evaluate(
    tree: ast.expr, columns: Mapping[str, object], scope: Mapping[str, object] = SCOPE
) -> object:
    code = compile(ast.fix_missing_locations(ast.Expression(tree)), "<formula>", "eval")
    return eval(code, {**scope, COLUMNS: columns})


class _Reader(ast.NodeTransformer):
    """Marks the columns, and the places where one is meant as truth values, dates or ranks."""

    def __init__(self, text: str, tree: ast.expr, available: Collection[str]) -> None:
        self.text, self.available = text, available
        nodes = list(ast.walk(tree))
        self.local = {node.arg for node in nodes if isinstance(node, ast.arg)} | {
            n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
        }

    def visit_Name(self, node: ast.Name) -> ast.expr:
        known = node.id in SCOPE or node.id in _TYPES
        if node.id in self.local or (known and node.id not in self.available):
            return node
        return column_node(node.id)

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        if (dotted := ast.unparse(node)) in self.available:  # such as judge.score
            return column_node(dotted)
        value = self.visit(node.value)
        value = call_node("_as_dates", value) if node.attr == "dt" else value
        return ast.Attribute(value, node.attr, node.ctx)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        function = node.func
        if isinstance(function, ast.Name) and function.id == "Q":
            return column_node(ast.literal_eval(node.args[0]))
        if isinstance(function, ast.Attribute):
            function.value = self.visit(function.value)
        elif not isinstance(function, ast.Name):
            node.func = self.visit(function)
        elif not (function.id in SCOPE or function.id in self.local):
            self._check_function(function.id, node)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        is_masking = getattr(function, "attr", "") in ("where", "mask")
        if is_masking and node.args and ast.unparse(function) != "np.where":
            node.args[0] = call_node("_as_logical", node.args[0])
        return node

    def _check_function(self, name: str, node: ast.Call) -> None:
        if advice := advice_on_call(name, [ast.unparse(argument) for argument in node.args]):
            raise InputError(f"{self.text} is another package's syntax. {advice}")
        if not hasattr(builtins, name):
            known = [each for each in SCOPE if not each.startswith("_")]
            raise unknown_name(f"function in {self.text}:", name, known)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        if isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant | ast.BinOp):
            raise InputError(
                f"Inside a function, a power is written **. Write {self.text.replace('^', '**')}."
            )
        self.generic_visit(node)
        if isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor):
            node.left, node.right = (call_node("_as_logical", n) for n in (node.left, node.right))
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Invert):
            node.operand = call_node("_as_logical", node.operand)
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        self.generic_visit(node)
        if column_of(node.slice) is not None:
            node.slice = call_node("_as_logical", node.slice)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.ops[0], _ORDERINGS):
            node.left = call_node("_as_ordered", node.left)
            node.comparators[0] = call_node("_as_ordered", node.comparators[0])
        return node
