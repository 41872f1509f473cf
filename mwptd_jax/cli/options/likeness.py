"""`init --like`: what a new study takes from an earlier one, unless its own options differ."""

import os
from argparse import Namespace
from typing import TYPE_CHECKING, Any

from ...errors import InputError
from .design import changed_design
from .families import model_from, names_built_in
from .study import open_study

if TYPE_CHECKING:
    from ...design import Design
    from ...models import BaseModel
    from ...study import Study, StudyLabels
    from ...study.gold_columns import ColumnLevels

SOURCE = "source"  # the amendment that holds these options, by which the data were read
_READING = ("where", "id", "text", "numeric", "missing")


def remember_source(study: "StudyLabels", arguments: Namespace) -> None:
    """Keep how the data were read, for a later study to do likewise, unless this one is old."""
    from ...study.overlap import ROW_NUMBERS

    source = {name: value for name in _READING if (value := getattr(arguments, name))}
    if arguments.id not in ROW_NUMBERS:
        del source["id"]  # the study knows it
    is_new = len(study.ledger.status().waves) <= (arguments.known_as == "uniform")
    if is_new and source != study.ledger.amended(SOURCE, {}):
        study.ledger.amend(SOURCE, source)


class Pattern:
    """An earlier study. Making one fills in the options that were left out."""

    def __init__(self, arguments: Namespace) -> None:
        from ...study.overlap import ROW_NUMBERS

        if os.path.realpath(arguments.like) == os.path.realpath(arguments.study):
            raise InputError("A study cannot be like itself. Give the new one another name.")
        self._arguments = arguments
        self.study = study = open_study(Namespace(**vars(arguments) | {"study": arguments.like}))
        settings, id_name = study.settings, study.ledger.id_name
        survey = settings.survey or {}
        taken = {
            "id": None if id_name in ROW_NUMBERS else id_name,
            **{n: v for n, v in study.ledger.amended(SOURCE, {}).items() if n in _READING},
            "cluster": settings.cluster,
            "survey_weights": survey.get("weights"),
            "survey_strata": survey.get("strata"),
            "psu": survey.get("psu"),
            "replicates": survey.get("replicates"),
            "replicate_scale": survey.get("scale"),
            "population": settings.population,
            "question": study.question,
        }
        if not (arguments.proxy or arguments.expensive):
            each = {g: [p] if isinstance(p, str) else p for g, p in settings.proxies.items()}
            taken["proxy"] = [(gold, proxy) for gold, names in each.items() for proxy in names]
            taken["expensive"] = [] if each else settings.expensive
        for name, value in taken.items():
            if getattr(arguments, name) in (None, []):
                setattr(arguments, name, value)
        if "seed" not in vars(arguments).get("_stored", ()):
            # With the same seed, two tables would have the same positions drawn.
            arguments.seed = (settings.seed + 1) % 2**31

    def model(self) -> "BaseModel":
        arguments, is_custom = self._arguments, self.study.settings.has_custom_loss
        if names_built_in(arguments) or (arguments.loss and not is_custom):
            return model_from(arguments, stored=True, own=None if is_custom else self.study.model)
        return self.study.model

    def design(self) -> "Design":
        return changed_design(self.study.design, self._arguments)

    def options(self) -> dict[str, Any]:
        """The options of its fits, which a study that began in Python may have."""
        from ...study.settings import LEARN_FROM

        options = self.study.settings.options or {}
        return {name: value for name, value in options.items() if name != LEARN_FROM}

    def levels(self, gold: "tuple[str, ...]") -> "dict[str, ColumnLevels]":
        """The declared levels of these gold columns, in the words in which they were declared."""
        from ...labelling import words_of
        from ...study.gold_columns import Worded

        levels: dict[str, ColumnLevels] = {}
        for column in self.study.ledger.current_gold():
            words = words_of(self.study)[column.name]
            if column.name in gold and column.levels:
                worded = [Worded.of(float(v), words[float(v)]) for v in column.levels if words]
                levels[column.name] = worded or list(column.levels)
            elif column.name in gold and column.unrestricted:
                levels[column.name] = "any"
        return levels

    def pass_on_team(self, new: "Study") -> None:
        """Give the new study the team, and hide and show those of the same columns that it has."""
        from ...study.blinding import SHOWN

        if new.team or new.hidden or new.ledger.amended(SHOWN):  # the command has come again
            return
        if team := self.study.team:
            new.set_team(team.people, team.twice)
        present = set(new.ledger.column_names)
        shown = self.study.ledger.amended(SHOWN, [])
        new.hide(present.intersection(self.study.hidden), show=present.intersection(shown))
