"""Find the header among a table's first rows, and match its names to those expected."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from ..errors import InputError, listed, unknown_name
from ..messages import file_option
from .guard import unguard
from .request import Request, whole_characters

NumberedRow = tuple[int, list[str]]  # the line on which a row starts, and its cells

SEARCHED_ROWS = 100


def tidy_name(name: str) -> str:
    return unguard(whole_characters(name).replace("\ufeff", "").replace("\u200b", "").strip())


def loose_name(name: str) -> str:
    """The name without the differences that people do not see as differences."""
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", tidy_name(name)).casefold())


def count_expected(cells: Sequence[str], request: Request) -> int:
    wanted = {loose_name(name) for name in request.names}
    return len(wanted.intersection(map(loose_name, cells))) if wanted else 0


def is_used(name: str, request: Request) -> bool:
    """Whether the caller names this column, or names none and so may use any."""
    return not (request.columns or request.optional) or count_expected([name], request) > 0


def filled_width(cells: Sequence[str]) -> int:
    """The number of cells up to the last one that is not blank."""
    return next((at for at in range(len(cells), 0, -1) if cells[at - 1].strip()), 0)


def find_header(records: Sequence[NumberedRow], request: Request) -> int:
    """The position of the header among the first records that are not blank."""
    if request.header_line is not None:
        lines = [line for line, _ in records]
        return lines.index(request.header_line) if request.header_line in lines else -1
    if not records:
        return -1
    width = Counter(filled_width(cells) for _, cells in reversed(records)).most_common(1)[0][0]
    ranks = [
        (count_expected(cells, request), not _is_title(records, at, width))
        for at, (_, cells) in enumerate(records)
    ]
    return ranks.index(max(ranks))


def _is_title(records: Sequence[NumberedRow], at: int, width: int) -> bool:
    line, cells = records[at]
    filled = sum(bool(cell.strip()) for cell in cells)
    if filled >= width or at + 1 == len(records):
        return False
    alone = filled == 1 and (width > 2 or bool(cells[0].strip()))
    set_apart = records[at + 1][0] > line + 1 and filled_width(cells) < width
    return alone or set_apart or cells[0].startswith("#")


def checked_header(records: Sequence[NumberedRow], request: Request) -> int:
    """As `find_header`, but refuses a table that has none."""
    at = find_header(records, request)
    if at < 0 and request.header_line is not None:
        raise InputError(
            f"The {file_option('header_line')} must name one of the first {SEARCHED_ROWS} "
            f"lines that are not blank; {request.header_line} does not."
        )
    if at < 0:
        raise InputError("The file is empty.")
    line, cells = records[at]
    names = [cell.strip() for cell in cells if cell.strip()]
    numbers = sum(bool(re.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?", name)) for name in names)
    vouched_for = request.header_line is not None or count_expected(cells, request)
    if 2 * numbers >= len(names) and not vouched_for:
        raise InputError(
            f"Line {line} ({listed(names)}) looks like data, not column names. Add a header "
            f"row, or set the {file_option('header_line')}."
        )
    return at


def column_names(header: Sequence[str], request: Request) -> list[str]:
    """The header with each expected column under the caller's spelling. Blank names stay blank."""
    names = [tidy_name(name) for name in header]
    repeated = [name for name, count in Counter(names).items() if name and count > 1]
    if repeated:
        raise InputError(
            f"The header has more than one column named {listed(map(repr, repeated))}. "
            "Rename or delete the extra ones."
        )
    expected = set(request.names)
    for wanted in request.names:
        if wanted in names:
            continue
        key = loose_name(wanted)
        near = [name for name in names if name and name not in expected and loose_name(name) == key]
        if len(near) > 1:
            raise InputError(
                f"The columns {listed(map(repr, near))} could each be {wanted!r}. Rename one."
            )
        if near:
            names[names.index(near[0])] = wanted
        elif wanted in request.required:
            raise unknown_name("column", wanted, filter(None, names))
    return names
