"""Change the values that a gold column may take, in a study that is under way."""

from ...errors import InputError
from ...storage import Gold, Ledger
from ...storage.gold import label_text
from ..gold_columns import Levels, as_logit_outcome, as_numbers, with_levels
from ..settings import Settings
from .answers import named
from .review import Rehearsal


def declare_levels(ledger: Ledger, settings: Settings, levels: Levels, rehearse: Rehearsal) -> None:
    with ledger.atomically():
        labels = {unit: each.label for unit, each in ledger.outcomes().items() if each.label}
        for old in ledger.current_gold():
            new = with_levels(old, levels[old.name]) if old.name in levels else old
            if (new.levels, new.unrestricted) == (old.levels, old.unrestricted):
                continue
            if old.shape:
                raise InputError(f"The vector {old.name!r} cannot have levels.")
            if settings.need_of(old.name).kind == "two classes":
                new = as_logit_outcome(new)
            if new.levels is not None:
                new = _workable(new, rehearse)
            held = {unit: new.restated(label[old.name]) for unit, label in labels.items()}
            outside = [
                f"{label_text(value)} for id {unit!r}"
                for unit, value in held.items()
                if new.levels is not None and value not in new.levels
            ]
            if outside:
                raise InputError(
                    f"The levels of {old.name!r} leave out labels that it has: {named(outside)}. "
                    "Add those values, or correct the labels first. Nothing was changed."
                )
            if new != old:
                ledger.amend_gold(new)


def _workable(gold: Gold, rehearse: Rehearsal) -> Gold:
    """The column as declared, or with pass and fail as 1 and 0 if the model needs numbers."""
    errors = []
    for candidate in dict.fromkeys([gold, as_numbers(gold)]):
        try:
            rehearse(candidate, ())
        except InputError as error:
            errors.append(error)
        else:
            return candidate
    raise InputError(
        f"The study could not finish with these levels of {gold.name!r}, so nothing was changed. "
        f"Tried on made-up labels: {errors[0]}"
    )
