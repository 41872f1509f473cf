"""What is known of every unit before any is labelled."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .linalg import ratio
from .phases import Phases
from .rows import Columns, Rows, Values, gather


class Predictors(NamedTuple):
    """The cheap columns as an imputation model takes them. Each has one leading entry a row."""

    numbers: Values  # standardised
    components: Values  # principal components of the columns that are too many to take singly
    codes: Values  # the levels of categories that have many
    raw: Values  # all of these before any reduction, for a user's learner; else empty


class Sample(NamedTuple):
    """A Phase I sample."""

    cheap: Rows  # the proxy rows; with no proxies, expensive entries hold placeholders
    features: Values  # (rows, F) the cheap columns that a rule sees
    strata: Values | None = None  # (units,)
    prior: Array | None = None  # (units,) a prior guess of each unit's error
    order: Array | None = None  # (units,) a shuffle that deals units into folds
    predictors: tuple[Predictors, ...] = ()  # a set for each imputation model
    phases: Phases = Phases()

    def unit_features(self) -> Array:
        """Standardised features, as (F, units). A cluster has its rows' means and its size."""
        features = self.features.T
        if self.cheap.grouping is not None:
            sizes = self.cheap.grouping.sizes[None]
            features = jnp.concatenate([self.cheap.collect(features) / sizes, sizes])
        return standardise(features, jnp.ones(features.shape[1]))


class Population(NamedTuple):
    """A sample with its gold values. Only those of labelled units are ever read."""

    sample: Sample
    gold: Columns  # only the entries that differ from the cheap rows

    def gold_rows(self, units: Array, source: Array | None = None) -> Rows:
        """The gold rows of some units. `source` maps the sample's rows to those of `gold`."""
        cheap = self.sample.cheap
        if cheap.pattern is not None:
            return Rows(cheap.columns | self.gold, pattern=gather(cheap.pattern, units))
        rows, grouping = cheap.locate(units)
        gold = gather(self.gold, rows if source is None else gather(source, rows))
        return Rows(gather(cheap.columns, rows) | gold, grouping, cheap.largest)


def standardise(features: Array, present: Array) -> Array:
    """Give each row of (F, N) mean 0 and variance 1 over `present`; constant rows become 0."""
    share = present / present.sum()
    shifted = features - features[:, :1]  # a constant row becomes exactly zero
    centred = shifted - (shifted @ share)[:, None]
    return centred * ratio(jnp.float64(1), jnp.sqrt(centred**2 @ share))[:, None]
