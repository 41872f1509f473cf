"""What the reader of a study's fit has to know of its stops, extensions and earlier labels."""

from collections.abc import Iterator

from ...messages import Code, Message
from .schedule import Schedule


def schedule_notes(schedule: Schedule, used: int, interim: bool, unit: str) -> Iterator[str]:
    """The notes for a fit to the first `used` waves."""
    if interim:
        yield Message(Code.INTERIM, used=used, waves=len(schedule.waves))
    elif schedule.stopped:
        yield (
            f"The study stopped after wave {used} of {len(schedule.waves)}, as the 95% interval "
            f"had narrowed to its goal, a width of {schedule.goal:g}."
        )
    if used > schedule.kept[0]:
        yield Message(Code.EXTENDED, wave=schedule.kept[0])
    count = f"{schedule.known_units:,} {unit} were labelled before the study"
    if schedule.known_as == "chosen":
        yield f"{count}. They stand for themselves only, so how they were picked brings no bias."
    elif schedule.known_as == "uniform":
        yield f"{count}. They count as wave 1, on the word that they were a uniform random sample."
