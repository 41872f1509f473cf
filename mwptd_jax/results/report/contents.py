"""What the writer of a report asked for."""

from typing import NamedTuple

import pandas as pd

from ..estimates import Estimates


class Contents(NamedTuple):
    """The kind of a page's intervals, and its optional sections."""

    alpha: float = 0.05
    sequential: bool = False
    margins: bool = False
    ranks: bool = False

    @property
    def level(self) -> str:
        return f"{100 * (1 - self.alpha):g}%"

    @property
    def interval(self) -> str:
        """As in "95% sequential interval"."""
        return f"{self.level} {'sequential interval' if self.sequential else 'interval'}"

    def table(self, estimates: Estimates) -> pd.DataFrame:
        """The columns `lower`, `upper` and `estimate`."""
        ends = estimates.conf_int(self.alpha, sequential=self.sequential)
        return ends.assign(estimate=estimates.params)

    def ranks_of(self, estimates: Estimates) -> pd.DataFrame:
        return estimates.ranks(self.alpha, sequential=self.sequential)
