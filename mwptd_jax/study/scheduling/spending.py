"""Each wave's budget, given what the earlier waves drew."""

from collections.abc import Sequence

from ...design import Design

SMALLEST_SHARE = 0.5  # of a wave's plan; its c_k is fixed, so its weights at most double


def wave_budget(design: Design, drawn: Sequence[int]) -> float:
    """The next wave's planned budget, less its share of any overspend so far."""
    earlier, later = design.budgets[: len(drawn)], design.budgets[len(drawn) :]
    overspend = max(sum(drawn) - sum(earlier), 0.0)
    return later[0] * max(1 - overspend / sum(later), SMALLEST_SHARE)
