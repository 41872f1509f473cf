"""Options for the table: how its file is read, and how its rows came about."""

import warnings
from argparse import ArgumentParser, Namespace, _ArgumentGroup
from collections.abc import Callable, Iterable, Sequence
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING, Literal, TypedDict

from ...errors import MwptdWarning, unknown_name
from ...survey import POPULATIONS, Survey
from .values import add_repeated, numbers

if TYPE_CHECKING:
    import pandas as pd

    from ...models import BaseModel

# --------------------------------------------------------------------------------------------------
# Options that say how the rows came about.


class SurveyOptions(TypedDict):
    survey: Survey | None
    population: Literal["infinite", "finite"] | None


def add_survey(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("what the rows stand for")
    add = group.add_argument
    add("--survey-weights", metavar="COLUMN", help="the rows are a survey with these weights")
    add_repeated(group, "--survey-strata", "the survey's strata; repeat to cross several columns")
    add("--psu", metavar="COLUMN", help="its primary units, or any groups of correlated rows")
    add_repeated(group, "--replicates", 'replicate weights, in place of both; may be "repwt*"')
    add("--replicate-scale", type=numbers, metavar="S", help="on their sum of squared deviations")
    add("--population", choices=POPULATIONS, help="finite: the estimand is the fit to these rows")


def survey_options(arguments: Namespace, columns: Iterable[str]) -> SurveyOptions:
    """The survey that the options describe, in a table with these columns."""
    design = arguments.survey_weights, arguments.survey_strata, arguments.psu
    others = [name for name in columns if name != arguments.survey_weights]
    replicates = [name for each in arguments.replicates or () for name in _matching(each, others)]
    scale, survey = arguments.replicate_scale, None
    if any(design) or replicates or scale:
        survey = Survey(*design, replicates=replicates, scale=scale)
    return SurveyOptions(survey=survey, population=arguments.population)


def _matching(pattern: str, names: list[str]) -> list[str]:
    """The column of this name, or else those that match it as a shell's pattern, in any case."""
    found = [name for name in names if fnmatchcase(name.casefold(), pattern.casefold())]
    if not (found or pattern in names):
        raise unknown_name("column of replicate weights", pattern, names)
    return [pattern] if pattern in names else found


def id_columns(arguments: Namespace) -> list[str]:
    """The columns whose values only name groups: clusters, primary units and strata."""
    options = ("cluster", "psu", "survey_strata", "label_strata")
    given = (getattr(arguments, option, None) or [] for option in options)
    return [name for each in given for name in ([each] if isinstance(each, str) else each)]


# --------------------------------------------------------------------------------------------------
# Options for files that can be read in more than one way.


class ReadingOptions(TypedDict):
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    sheet: str | None
    header_line: int | None
    missing: list[str] | None


def add_data(parser: ArgumentParser) -> None:
    """Add the data file, its column of ids, and the options for reading it."""
    parser.add_argument(
        "data",
        metavar="DATA",
        help="a CSV, JSON, Parquet, spreadsheet, Stata, SPSS, SAS or .rds file",
    )
    parser.add_argument(
        "--id", metavar="COLUMN", help="the column of unit ids (default: row numbers from 1)"
    )
    group = add_reading(parser)
    add_repeated(group, "--text", "a column of categories that look like numbers")
    add_repeated(group, "--numeric", "a column that must hold numbers")


def add_reading(parser: ArgumentParser) -> _ArgumentGroup:
    group = parser.add_argument_group("reading the file (detected when left out)")
    group.add_argument("--encoding", help="such as utf-8 or cp1252")
    group.add_argument("--delimiter", metavar="CHARACTER", help='such as ";", or tab')
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help='"." or ","')
    group.add_argument("--sheet", metavar="NAME", help="the worksheet, or the key of a JSON array")
    group.add_argument("--header-line", type=int, metavar="N", help="the line of column names")
    group.add_argument(
        "--missing",
        action="append",
        metavar="TEXT",
        help='a spelling of a missing value, in place of NA and the like; "" for blanks only',
    )
    return group


def reading_options(arguments: Namespace) -> ReadingOptions:
    return ReadingOptions(
        encoding=arguments.encoding,
        delimiter="\t" if arguments.delimiter in ("tab", r"\t") else arguments.delimiter,
        decimal=arguments.decimal,
        sheet=arguments.sheet,
        header_line=arguments.header_line,
        missing=arguments.missing,
    )


def read_data(arguments: Namespace, model: "BaseModel", further: Sequence[str]) -> "pd.DataFrame":
    """The data file, with its header matched to every name that the options mention."""
    from ...files import read_table

    return _read_with(read_table, arguments, model, further)


def read_verbatim_data(
    arguments: Namespace, model: "BaseModel", further: Sequence[str]
) -> "pd.DataFrame":
    """The rows and columns of `read_data`, each cell as the file wrote it."""
    from ...files import read_verbatim

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MwptdWarning)  # `read_data` gives the same ones
        return _read_with(read_verbatim, arguments, model, further)


def _read_with(
    read: Callable[..., "pd.DataFrame"],
    arguments: Namespace,
    model: "BaseModel",
    further: Sequence[str],
) -> "pd.DataFrame":
    """Read the data with `read`, told which columns are used. With no --id, ids count from 1."""
    import pandas as pd

    from ...study.intake import unused_name

    modelled = model.named_columns()  # a custom loss names its own only as it runs
    predictors = [*(proxy for _, proxy in arguments.proxy), *arguments.auxiliary]
    used = [*modelled, *further, *arguments.auxiliary, *arguments.expensive]
    used += [gold for gold, _ in arguments.proxy]
    used += [arguments.survey_weights] if arguments.survey_weights else []
    frame = read(
        arguments.data,
        id_column=arguments.id,
        columns=[*(proxy for _, proxy in arguments.proxy), *arguments.text, *arguments.numeric],
        optional=used,
        numeric=arguments.numeric,
        # As numbers, the clusters 07 and 7 would be one.
        text=[*arguments.text, *(name for name in id_columns(arguments) if name not in used)],
        # In a formula, a stray word would silently turn a slope into categories.
        proxies=[name for name in predictors if name not in modelled],
        **reading_options(arguments),
    )
    if arguments.id is None:
        frame.index = pd.RangeIndex(1, len(frame) + 1, name=unused_name("row", frame.columns))
    return frame
