"""Decide whether a formula from an untrusted study file is safe to hand to formulaic.

formulaic passes the Python inside a formula to `eval`, some of it already while parsing. So the
code is checked token by token first, in exactly the form in which it would be compiled.
"""

from collections.abc import Collection

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.sanitize_tokens import sanitize_tokens
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token

from ...errors import InputError
from .expansion import check_expansion
from .expressions import Snippet

__all__ = ["check_formula"]

MAX_LENGTH = 20_000


def check_formula(formula: str, *, text_columns: Collection[str] = ()) -> None:
    """Raise InputError unless the formula only transforms columns, at a modest cost.

    Args:
        formula: the text to check. None of it is run.
        text_columns: the data's columns of text. Arithmetic on them is refused too, as
            `name * 10**9` would repeat the text.
    """
    if not isinstance(formula, str) or not formula.strip() or len(formula) > MAX_LENGTH:
        raise InputError(f"A formula must be text of 1 to {MAX_LENGTH:,} characters.")
    try:
        widths = {
            token.token: Snippet(token.token, text_columns).width()
            for token in sanitize_tokens(tokenize(formula))
            if token.kind is Token.Kind.PYTHON
        }
        check_expansion(DefaultFormulaParser().get_ast(formula), widths)
    except InputError as error:
        raise InputError(
            f"The formula {formula!r:.200} cannot be kept in a study: {error}."
        ) from None
    except (
        FormulaicError,
        SyntaxError,
        ValueError,
        LookupError,
        RecursionError,
        MemoryError,
    ) as error:
        reason = str(error).partition("\n")[0][:200]
        raise InputError(f"The formula {formula!r:.200} cannot be parsed: {reason}") from None
