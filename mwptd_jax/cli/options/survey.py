"""Options that say how the rows came about."""

from argparse import ArgumentParser, Namespace
from typing import Literal, TypedDict

from ...survey import POPULATIONS, Survey


class SurveyOptions(TypedDict):
    survey: Survey | None
    population: Literal["infinite", "finite"] | None


def add_survey(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("what the rows stand for").add_argument
    add("--survey-weights", metavar="COLUMN", help="the rows are a survey with these weights")
    add("--survey-strata", metavar="COLUMN", help="the survey's strata")
    add("--psu", metavar="COLUMN", help="its primary units, or any groups of correlated rows")
    add("--population", choices=POPULATIONS, help="finite: the estimand is the fit to these rows")


def survey_options(arguments: Namespace) -> SurveyOptions:
    weights, strata, psu = arguments.survey_weights, arguments.survey_strata, arguments.psu
    survey = Survey(weights=weights, strata=strata, psu=psu) if weights or strata or psu else None
    return SurveyOptions(survey=survey, population=arguments.population)


def id_columns(arguments: Namespace) -> list[str]:
    """Those whose values only name groups."""
    options = ("cluster", "psu", "survey_strata", "label_strata")
    return [name for option in options if (name := getattr(arguments, option, None))]
