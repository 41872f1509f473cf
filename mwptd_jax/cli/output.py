"""What a subcommand hands back to be printed."""

import json
import math
import re
from argparse import Namespace
from typing import TYPE_CHECKING, Any, NamedTuple

from .options.estimate import save_plot

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from ..results import Estimates, FitResult

FAILED, BAD_INPUT, COMPLETE, INTERRUPTED = 1, 2, 3, 130
GATE_CODES = {"shown": 0, "shown false": 4, "undecided": 5}

# All but the tab and the line feed, and the marks that reorder the rest of a line.
_CONTROLS = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


class Reply(NamedTuple):
    """A subcommand's result as text and as data for --json, with its exit code."""

    text: str
    data: dict[str, Any]  # for --json
    code: int = 0
    is_file: bool = False  # the text is data, to be kept as it is when it is redirected


def inert(text: str) -> str:
    """The text with each character that a terminal would obey spelt out, as `\\x1b` is."""
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], text)


def as_json(data: object) -> str:
    return json.dumps(_plain(data), indent=2, allow_nan=False, default=str)


def _plain(value: object) -> object:
    """The value with lists in place of arrays, and None for NaN and infinity, which JSON lacks."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


# --------------------------------------------------------------------------------------------------
# What `fit` and `report` print and draw.


def fit_reply(result: "FitResult", arguments: Namespace, *, sequential: bool = False) -> Reply:
    """A fit's summary with the further tables that were asked for. This also saves any --plot."""
    alpha, level = arguments.alpha, f"{100 * (1 - arguments.alpha):g}%"
    parts = [result.summary(alpha)]
    data = result.to_dict(alpha)
    if sequential:
        ends = result.conf_int(alpha, sequential=True)
        parts.append(_titled(f"Sequential {level} intervals, for all waves at once", ends))
        data["sequential_conf_int"] = ends.T.to_dict("list")
    effects = result.margins() if arguments.margins else None
    if effects is not None:
        table = effects.tidy(alpha)[["estimate", "se", "lower", "upper", "pvalue"]]
        parts.append(_titled(f"Average marginal effects, with {level} intervals", table))
        data["margins"] = table.to_dict("index")
    if effects is not None and sequential:
        ends = effects.conf_int(alpha, sequential=True)
        parts.append(_titled(f"Sequential {level} intervals of the marginal effects", ends))
        data["sequential_margins"] = ends.T.to_dict("list")
    if arguments.ranks:
        table = result.ranks(alpha, sequential=sequential).sort_values("rank", kind="stable")
        kind = f"sequential {level} intervals for all ranks and waves" if sequential else None
        heading = f"Ranks from the largest, with {kind or f'{level} intervals for all'} at once"
        parts.append(_titled(heading, table))
        data["ranks"] = table.to_dict("index")
    save_plot(lambda: _figure(result, effects, arguments), arguments.plot)
    if sequential and arguments.plot:
        parts.append(f"The intervals in {arguments.plot} are for a single look, not sequential.")
    return Reply("\n\n".join(parts), data)


def _titled(heading: str, table: "pd.DataFrame") -> str:
    return f"{heading}\n\n{table.to_string(float_format='{:.4g}'.format, index_names=False)}"


def _figure(result: "FitResult", effects: "Estimates | None", arguments: Namespace) -> "Figure":
    """The picture of what was asked for, or else the usual one for the model."""
    from ..results.estimates import ratio_name

    if effects is not None:
        return effects.plot_intervals(arguments.alpha)
    if arguments.ranks or result.layout.reference:
        return result.plot_ranks(arguments.alpha)
    if ratio_name(result.wording, result.layout):
        return result.plot_ratios(arguments.alpha)
    if len(result.params) > 1 and not result.wording.tests_zero:  # means, shares or metrics
        return result.plot_intervals(arguments.alpha)
    return result.plot(arguments.alpha)
