"""A snapshot of a plain Python function: its code, and every value that the code can reach.

Tracing a small loss takes as long as fitting it. A function whose snapshot is unchanged must trace
to the same program, so it need not be traced again. Only values of a few exact types count as
plain. With any other, such as an object, NumPy's module or a derivative rule, there is no snapshot,
and the function is traced in every call.
"""

import builtins
import dis
from collections.abc import Hashable, Iterator
from functools import lru_cache
from itertools import islice
from types import CodeType, FunctionType, ModuleType

import numpy as np

MOST_PARTS = 400  # beyond that, tracing is as fast; this also ends a cycle
MOST_BYTES = 2**14  # of one array
_SCALARS = (type(None), bool, int, float, str, np.float64, np.int64)
_LIBRARIES = ("jax", "math")  # whose functions depend on their arguments alone
_PURE_BUILTINS = (
    *(abs, all, any, bool, dict, enumerate, float, int, len, list, map, max, min, pow, range),
    *(reversed, round, slice, sorted, str, sum, tuple, zip),
)


class _NotPlainError(Exception):
    pass


def snapshot(value: object) -> Hashable | None:
    """Equal only for values that behave alike. None unless the value is plain throughout."""
    try:
        parts = tuple(islice(_parts(value), MOST_PARTS))
    except (_NotPlainError, RecursionError):
        return None
    return parts if len(parts) < MOST_PARTS else None


def _parts(value: object) -> Iterator[Hashable]:
    if type(value) in _SCALARS:
        yield type(value).__name__, repr(value)  # as 0.0 == -0.0
    elif type(value) is tuple or type(value) is list:
        yield type(value), len(value)
        for item in value:
            yield from _parts(item)
    elif type(value) is dict:
        yield dict
        yield from _parts(list(value.items()))
    elif type(value) is np.ndarray and value.dtype.kind in "biuf" and value.nbytes <= MOST_BYTES:
        yield value.dtype.str, value.shape, value.tobytes()
    elif type(value) is FunctionType:
        yield value.__code__
        yield from _parts(_reached_by(value))
    elif _is_library(value) or any(value is each for each in _PURE_BUILTINS):
        yield value
    else:
        raise _NotPlainError


def _is_library(value: object) -> bool:
    return isinstance(value, ModuleType) and value.__name__.partition(".")[0] in _LIBRARIES


def _reached_by(function: FunctionType) -> list[object]:
    try:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:  # one is not assigned yet
        raise _NotPlainError from None
    names = _names(function.__code__)
    found = {name: vars(builtins)[name] for name in names if name in vars(builtins)}
    found |= {name: function.__globals__[name] for name in names if name in function.__globals__}
    return [found, cells, function.__defaults__, function.__kwdefaults__, vars(function)]


@lru_cache(maxsize=256)
def _names(code: CodeType) -> tuple[str, ...]:
    """Every global that the code may read. Its attributes' names are among them, to no harm."""
    imports = any(each.opname == "IMPORT_NAME" for each in dis.get_instructions(code))
    if imports or any(name.startswith("__") for name in code.co_names):  # as in f.__globals__
        raise _NotPlainError
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return (*code.co_names, *(name for each in inner for name in _names(each)))
