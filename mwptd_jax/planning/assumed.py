"""A pilot that is made up from the cheap table, and from how good its proxy is assumed to be."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import optimize, special

from ..arguments import between
from ..errors import InputError, unknown_name
from ..models import BaseModel
from ..preparation.options import Options
from ..tables.needs import meanings

MOST_LABELS = 4000  # made up; their chance then moves a width by a few percent
DOUBT = 1.5  # a plan's range is for a proxy with so many times more noise, and less
MOST_LEVELS = 30  # of a category that informs the made-up labels
RIDGE = 1.0


class Assumption(ABC):
    """How good a proxy is taken to be."""

    @staticmethod
    def of(
        sensitivity: float | None, specificity: float | None, correlation: float | None
    ) -> "Assumption | None":
        if correlation is None and sensitivity is None and specificity is None:
            return None
        if correlation is not None and sensitivity is None and specificity is None:
            return Correlation(between(correlation, "correlation"))
        if correlation is not None or sensitivity is None or specificity is None:
            raise InputError("Assume a sensitivity and a specificity, or else a correlation.")
        pair = between(sensitivity, "sensitivity"), between(specificity, "specificity")
        if sum(pair) <= 1:
            raise InputError("Sensitivity and specificity must add up to more than 1.")
        return Accuracy(*pair)

    @abstractmethod
    def with_noise(self, factor: float) -> "Assumption":
        """The assumption of a proxy with so many times the noise, and of the same gold values."""

    @abstractmethod
    def labels(self, proxy: np.ndarray, others: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A gold value for each row. The proxy's errors have no relation to the `others`."""

    @abstractmethod
    def words(self, proxy: np.ndarray) -> str:
        """What is assumed, to follow "assumes"."""


@dataclass(frozen=True)
class Accuracy(Assumption):
    """A yes-or-no proxy's shares of right answers among the true yeses and the true noes."""

    sensitivity: float
    specificity: float
    noise: float = 1.0  # a factor on what those two imply

    def with_noise(self, factor: float) -> "Accuracy":
        return replace(self, noise=factor)

    def _rates(self, proxy: np.ndarray) -> tuple[float, float]:
        """The proxy's share of yes among true yeses and true noes, at the same true share."""
        truth, said = self.prevalence(proxy), proxy.mean()
        scale = np.sqrt(truth * (1 - truth) * said * (1 - said))
        stated = Correlation(truth * (self.sensitivity - said) / scale)
        both = truth * said + scale * stated.with_noise(self.noise).correlation
        both = min(both, (1 - 1e-6) * min(truth, said))
        return both / truth, (said - both) / (1 - truth)

    def prevalence(self, proxy: np.ndarray) -> float:
        """The share of true yeses that explains the proxy's (Rogan and Gladen 1978)."""
        if not np.isin(proxy, (0, 1)).all():
            raise InputError(
                "A sensitivity and a specificity are those of a proxy that says yes or no, and "
                "this one has other values. Assume a correlation instead."
            )
        share, alarms = proxy.mean(), 1 - self.specificity
        if not alarms < share < self.sensitivity:
            raise InputError(
                f"The proxy says yes in {share:.1%} of rows. With that sensitivity and specificity "
                f"it would do so in {alarms:.1%} to {self.sensitivity:.1%}, whatever the truth."
            )
        return (share - alarms) / (self.sensitivity - alarms)

    def labels(self, proxy: np.ndarray, others: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if_yes, if_no = (np.where(proxy == 1, rate, 1 - rate) for rate in self._rates(proxy))

        def deviance(slopes: np.ndarray) -> tuple[float, np.ndarray]:
            prior = special.expit(others @ slopes)
            chance, shrunk = prior * if_yes + (1 - prior) * if_no, np.r_[0, slopes[1:]]
            gradient = RIDGE * shrunk - others.T @ (prior * if_yes / chance - prior)
            return RIDGE * shrunk @ shrunk / 2 - np.log(chance).sum(), gradient

        # The logistic regression of the truth on the other columns, as seen through the proxy.
        start = np.r_[special.logit(self.prevalence(proxy)), np.zeros(others.shape[1] - 1)]
        prior = special.expit(others @ optimize.minimize(deviance, start, jac=True).x)
        return _drawn(prior * if_yes / (prior * if_yes + (1 - prior) * if_no), rng)

    def words(self, proxy: np.ndarray) -> str:
        return (
            f"a sensitivity of {self.sensitivity:.3g} and a specificity of {self.specificity:.3g}, "
            f"which make the true share {self.prevalence(proxy):.1%}"
        )


@dataclass(frozen=True)
class Correlation(Assumption):
    """The proxy's correlation with gold values, which are yes or no if it lies from 0 to 1."""

    correlation: float

    def with_noise(self, factor: float) -> "Correlation":
        unexplained = 1 - self.correlation**2
        odds = factor * unexplained / (1 - unexplained)  # of the noise to the signal
        return Correlation((1 + odds) ** -0.5)

    def labels(self, proxy: np.ndarray, others: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        rho, mean = self.correlation, proxy.mean()
        if np.isin(proxy, (0, 1)).all():
            return Accuracy(mean + rho * (1 - mean), 1 - mean + rho * mean).labels(
                proxy, others, rng
            )
        if _is_share(proxy):
            return _drawn(self._chances(proxy), rng)
        fitted = others @ np.linalg.lstsq(others, proxy)[0]
        noise = (1 - rho**2) * proxy.var()
        if noise >= (residual := np.var(proxy - fitted)):
            raise InputError(
                f"The model's other columns predict the proxy with a correlation of "
                f"{np.sqrt(1 - residual / proxy.var()):.2f}, so assume a higher one than that."
            )
        kept = 1 - noise / residual
        truth = (
            fitted + kept * (proxy - fitted) + np.sqrt(kept * noise) * rng.normal(size=len(proxy))
        )
        return mean + (truth - mean) / rho

    def _chances(self, score: np.ndarray) -> np.ndarray:
        """Chances of a yes that are logistic in the score, with its mean and this correlation."""
        mean, standard = score.mean(), (score - score.mean()) / score.std()

        def at(slope: float) -> np.ndarray:
            far = 50 + slope * np.abs(standard).max()
            shift = optimize.brentq(
                lambda s: special.expit(s + slope * standard).mean() - mean, -far, far
            )
            return special.expit(shift + slope * standard)

        def correlation(slope: float) -> float:
            return float(np.mean(at(slope) * standard) / np.sqrt(mean * (1 - mean)))

        if (most := correlation(100.0)) <= self.correlation:
            raise InputError(f"This score's correlation with yes or no can be {most:.2f} at most.")
        return at(optimize.brentq(lambda slope: correlation(slope) - self.correlation, 0, 100))

    def words(self, proxy: np.ndarray) -> str:
        gold = "with the proxy's mean and standard deviation"
        if _is_share(proxy):
            gold = f"of yes and no, with yes in {proxy.mean():.1%} of rows"
        return f"a correlation of {self.correlation:.3g}, and labels {gold}"


def _is_share(proxy: np.ndarray) -> bool:
    return bool(proxy.min() >= 0 and proxy.max() <= 1)


def _drawn(chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Ones with these chances, drawn systematically so that rare errors get their due."""
    order = np.lexsort([rng.random(len(chances)), chances])
    reached = np.floor(rng.random() + np.r_[0, np.cumsum(chances[order])])
    return np.diff(reached)[np.argsort(order)]


def made_up_pilot(
    assumption: Assumption, model: BaseModel, table: pd.DataFrame, options: Options
) -> tuple[pd.DataFrame, str]:
    """The table with made-up labels on a uniform sample of its units, and what they assume."""
    roles, rng = options.roles, np.random.default_rng(options.seed)
    if not roles.proxies:
        raise InputError("An assumed accuracy is that of a proxy, and none is named.")
    for name in roles.proxies.values():
        if name not in table:
            raise unknown_name("proxy column", name, table.columns)
    units = np.arange(len(table))
    if options.cluster is not None:
        cluster = options.cluster
        if isinstance(cluster, str) and cluster not in table:
            raise unknown_name("cluster column", cluster, table.columns)
        units = pd.factorize(table[cluster] if isinstance(cluster, str) else np.asarray(cluster))[0]
    # One unit stays unlabelled, as a census has no labelling to forecast.
    is_labelled = np.isin(units, rng.permutation(units.max() + 1)[: min(MOST_LABELS, units.max())])
    left_out = {*roles.expensive, *roles.proxies.values(), *roles.further}
    named = [name for name in model.named_columns() if name in table and name not in left_out]
    others, labels, words = _covariates(table[named][is_labelled]), {}, []
    for gold, name in roles.proxies.items():
        need, proxy = model.need(gold), _as_numbers(table[name])
        if not _is_share(proxy) and (need.kind in ("class", "two classes") or need.high == 1):
            raise InputError(
                f"To plan for {gold!r} before any label, its proxy must be yes or no, or a chance "
                "from 0 to 1. Otherwise label a pilot, and plan from that."
            )
        words.append(f"for {name} {assumption.words(proxy)}")
        labels[gold] = np.full(len(table), np.nan)
        values = assumption.labels(proxy[is_labelled], others, rng)
        labels[gold][is_labelled] = np.maximum(values, need.low)
        labels[name] = proxy
    where = " within a cluster, or" if options.cluster is not None else ""
    sentence = (
        f"This assumes {'; and '.join(words)}. The proxy's errors are taken to have no pattern"
        f"{where} in the model's other columns."
    )
    return table.assign(**labels), sentence


def _as_numbers(proxy: pd.Series) -> np.ndarray:
    if not pd.api.types.is_numeric_dtype(proxy):
        levels = proxy.dropna().astype(str).unique()
        proxy = proxy.astype(str).map(dict(zip(levels, meanings(levels), strict=True)))
    values = pd.to_numeric(proxy, errors="coerce").to_numpy(float, na_value=np.nan)
    if not np.isfinite(values).all() or not np.ptp(values):
        raise InputError(
            f"To plan before any label, the proxy {proxy.name!r} must vary, and hold a number or "
            "yes or no in every row. Otherwise label a pilot, and plan from that."
        )
    return values


def _covariates(table: pd.DataFrame) -> np.ndarray:
    """A constant, the standardised numbers, and indicators of the commonest categories."""
    columns = [np.ones(len(table))]
    for _, column in table.items():
        if pd.api.types.is_numeric_dtype(column):
            values = column.astype(float)
            columns.append(((values - values.mean()) / (values.std() or 1)).fillna(0).to_numpy())
        else:
            common = column.value_counts().index[1:MOST_LEVELS]
            columns += [(column == level).to_numpy(float) for level in common]
    return np.column_stack(columns)
