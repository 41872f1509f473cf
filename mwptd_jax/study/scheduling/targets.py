"""The widths of a fit's targets."""

from collections.abc import Iterator

import numpy as np

from ...design import GOAL_ALPHA, Design
from ...models.parameters import Layout
from ...preparation.targets import resolve_target
from ...results import Estimates, FitResult
from ...sampling.target import Linear
from ...storage import LedgerStatus
from .width import Width


def width_of(fit: FitResult, calibrated: FitResult, design: Design, status: LedgerStatus) -> Width:
    """The targets' widths in `fit`, which is to the complete waves of `status`.

    `calibrated` is that fit with calibrated intervals, whose terms show what labels could gain.
    """
    widths, floors, facts, doubted = [], [], fit.diagnostics, False
    for estimates, places in _targets(fit, design):
        assert estimates._doubted is not None
        doubted |= bool(estimates._doubted[places].any())
        widths += np.diff(estimates.conf_int(GOAL_ALPHA).to_numpy())[places, 0].tolist()
    for estimates, places in _targets(calibrated, design):
        assert estimates._calibrated is not None
        terms = estimates._calibrated.terms
        # A label of weight W owes the share 1 - 1 / W of its variance to the draw.
        undrawn = 1 - 1 / np.maximum(terms.shares * facts.units, 1)
        labelling, variance = terms.errors.observed**2 @ undrawn, np.diag(terms.covariance())
        shares = np.divide(labelling, variance, np.ones(len(variance)), where=variance > 0)
        floors += np.where(facts.finite, 0.0, np.maximum(1 - shares, 0))[places].tolist()
    reliable = not doubted and min(widths) > 0
    return Width(status.complete, status.checksum, widths=widths, floors=floors, reliable=reliable)


def _targets(fit: FitResult, design: Design) -> Iterator[tuple[Estimates, slice | np.ndarray]]:
    """Estimates, and the places of the targets among them."""
    items = design.target if isinstance(design.target, tuple) else (design.target,)
    yield from ((fit.transform(item), slice(None)) for item in items if callable(item))
    if named := tuple(item for item in items if not callable(item)):
        (linear,) = resolve_target(design.target and named, None, fit.layout).parts
        assert isinstance(linear, Linear)
        rows = np.array(linear.rows)
        plain = (np.count_nonzero(rows, axis=1) == 1) & (rows.sum(axis=1) == 1)
        yield fit, rows[plain].argmax(axis=1)
        if not plain.all():
            contrasts = rows[~plain]
            yield fit._combined(contrasts, Layout.of(np.zeros(len(contrasts)))), slice(None)
