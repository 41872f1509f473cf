"""A model's design matrix, which needs no compilation."""

import numpy as np
import pandas as pd
from internals import OUTCOME, encode, read

from mwptd_jax.tables import Roles


def encoded(model, data, proxies=None, weights=None, expensive=None):
    views, _ = read(model, data, Roles.of(proxies, expensive), None)
    return encode(model, views, views.labelled, weights)


def design(model, data, proxies=None, weights=None, expensive=None):
    """The outcome and the named columns, on the labelled rows."""
    views, result = encoded(model, data, proxies, weights, expensive)
    count = views.labelled.sum()
    entries = {name: v[views.labelled] for name, v in (result.cheap | result.gold).items()}
    matrix = np.zeros((count, len(result.layout.names)))
    for names, positions, scale in result.objective.loss.predictor.products:
        block = np.full((count, 1), scale)
        for name in names:
            block = entries[name].reshape(count, -1, 1) * block[:, None]
            block = block.reshape(count, -1)
        matrix[:, positions] = block
    return entries[OUTCOME], pd.DataFrame(matrix, columns=result.layout.names)
