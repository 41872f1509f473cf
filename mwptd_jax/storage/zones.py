"""Time zones by name, since the hours and days in a formula are those of the local clock."""

import re
from contextlib import suppress

import pandas as pd

from ..errors import MwptdError

# No dots and no "dateutil/", with which pandas would open any file that a study names.
_NAME = re.compile(r"UTC[+-]\d\d:\d\d|(?!dateutil)[\w+-]+(/[\w+-]+)*")


def name_of_zone(times: pd.Series) -> str | None:
    """Such as Europe/Berlin or UTC+02:00; None if no name that pandas knows restores the clock.

    A fixed offset may be called CET, and the zone of that name has summer time.
    """
    name = str(times.dt.tz)
    if not _is_known(name):
        return None
    restored = times.dt.tz_convert(name).dt.tz_localize(None)
    return name if restored.equals(times.dt.tz_localize(None)) else None


def in_zone(utc: pd.Series, name: str) -> pd.Series:
    if not _is_known(name):
        raise MwptdError(
            f"The study has times in the zone {name!r:.60}, which this computer does not know. "
            "Install or upgrade the package tzdata."
        )
    return utc.dt.tz_localize("UTC").dt.tz_convert(name)


def _is_known(name: str) -> bool:
    with suppress(LookupError, TypeError, ValueError, OSError):
        return bool(_NAME.fullmatch(name) and pd.DatetimeTZDtype(tz=name))
    return False
