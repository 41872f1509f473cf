"""The rows on which a study's custom loss is probed, before any of them has a label."""

from collections.abc import Sequence

import pandas as pd

from ..errors import InputError
from ..models import Model
from ..recognition.points import STAND_IN_LABELS, study_rows
from ..recognition.studies import loss_values
from ..storage import Gold
from ..tables import Roles
from .rehearsal import with_stand_ins


def loss_probe(
    model: Model, table: pd.DataFrame, gold: Sequence[Gold], roles: Roles
) -> list[list[float]]:
    """The values by which a study file recognises its loss."""
    rows = table.iloc[study_rows(len(table))]
    try:
        return loss_values(model, with_stand_ins(rows, gold, roles.proxies, STAND_IN_LABELS), roles)
    except InputError:  # the loss cannot take these proxies' values
        return loss_values(model, with_stand_ins(rows, gold, {}, STAND_IN_LABELS), roles)
