"""`check_rule`: what the theory asks of a sampling rule, tried on small studies."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from ..arguments import Proxies, checked_seed
from ..design import Design
from ..errors import InputError
from ..fitting.waves import DrawnWave, draw_wave
from ..kernels.compiling import compiled
from ..models import BaseModel, ols
from ..preparation.functions import ScoreError
from ..preparation.options import Options
from ..rules import Knn, Regressor, Stratified
from ..sampling.wave import FLOOR_SHARE
from ..simulation.jobs import Setting
from ..simulation.replication import Experiment, Inputs, Trial
from .claims import ClaimError, shown
from .strategies import made_up_population

ROWS, BUDGET, WAVES = 90, 45, 3
TABLES, STUDIES, STUDIES_ON_THE_HOST = 4, 2000, 30
MOST_COLUMNS = 32  # that are made up for a rule
FALSE_ALARMS = 1e-6  # the chance that right weights fail their check


def check_rule(
    rule: object,
    model: BaseModel | None = None,
    data: pd.DataFrame | None = None,
    proxies: Proxies | None = None,
    *,
    expensive: Sequence[str] | None = None,
    auxiliary: Sequence[str] = (),
    seed: int = 0,
) -> None:
    """Try a sampling rule on studies of 90 rows, with 45 labels in three waves.

    Args:
        rule: anything that `Design` takes as its rule.
        model: with `data` and `proxies`, the question on which to try it. By default that is
            `ols("y ~ x + z")` with the proxy `z_pred`, on made-up rows. Any other column that the
            rule names is then made up too, with values between 0 and 1.
        data: a fully labelled table, from which the rows are drawn.
        proxies: as in `fit`.
        expensive: the gold columns, when there are no proxies.
        auxiliary: as in `Design`.
        seed: fixes every random choice.

    Raises:
        ClaimError: an `AssertionError` that names the claim, and gives a counter-example.

    Claims:
        - "valid scores": the rule gives no NaN, infinite or negative score.
        - "symmetry": a row's probability does not depend on the order of the rows.
        - "budget": each wave's probabilities add up to its budget.
        - "overlap": they keep away from 0 and 1.
        - "unbiased weights": over many studies of one table, every row's weight averages 1.
    """
    design = Design(BUDGET, WAVES, 1 / WAVES, rule=rule, auxiliary=auxiliary)  # type: ignore[arg-type]
    random = np.random.default_rng(checked_seed(seed))
    if (model is None) != (data is None):
        raise InputError("Give check_rule both a model and its data, or neither.")
    options = Options(proxies=proxies, expensive=expensive, population="finite", seed=seed)
    if model is None or data is None:
        model, options = ols("y ~ x + z"), replace(options, proxies={"z": "z_pred"})
        data = _made_up(model, design, options, random)
    if not isinstance(data, pd.DataFrame):
        raise InputError("check_rule takes its data as a pandas DataFrame.")
    try:
        for _ in range(TABLES):
            rows = random.choice(len(data), ROWS, replace=len(data) < ROWS)
            trial = _SmallStudy(model, data.iloc[rows].reset_index(drop=True), options, design)
            trial.check_waves(random)
        trial.check_weights()
    except ScoreError as error:
        raise ClaimError("valid scores", str(error)) from error


def _made_up(
    model: BaseModel, design: Design, options: Options, random: np.random.Generator
) -> pd.DataFrame:
    """A table with every column that the rule asks for."""
    data, rule = made_up_population(10 * ROWS, 0)[["y", "x", "z", "z_pred"]], design.rule
    named: dict[str, Any] = dict.fromkeys(design.auxiliary, 1)
    named |= dict.fromkeys(rule.columns or (), 1) if isinstance(rule, Knn) else {}
    named |= dict(rule.bins) if isinstance(rule, Stratified) else {}
    while True:
        for name in (name for name in named if name not in data):
            values = random.uniform(0.05, 0.95, len(data))
            data = data.assign(**{name: values if named[name] else np.round(2 * values) / 2})
        try:
            _SmallStudy(model, data[:ROWS], options, design).wave(
                np.zeros((ROWS, 0)), np.zeros(ROWS)
            )
        except ScoreError:  # which the checks themselves will name
            return data
        except InputError as error:
            cause = error.__cause__
            asked = cause.args[0] if isinstance(cause, KeyError) else None
            if not isinstance(asked, str) or len(named) > MOST_COLUMNS:
                raise
            if asked in data:
                raise InputError(f"{error} Give check_rule your own model and data.") from error
            named[asked] = 1
        else:
            return data


@dataclass(frozen=True)
class _SmallStudy:
    """A design on one small table."""

    model: BaseModel
    data: pd.DataFrame
    options: Options
    design: Design

    def wave(
        self, earlier: np.ndarray, wave: np.ndarray, order: np.ndarray | None = None, seed: int = 0
    ) -> DrawnWave:
        """The next wave, as a `Study` draws it with the rows in this order. It keeps their own."""
        order, roles = np.arange(ROWS) if order is None else order, self.options.roles
        hidden = {name: self.data[name].where(wave > 0) for name in roles.expensive}
        table, back = self.data.assign(**hidden).iloc[order], np.argsort(order)
        record = earlier[order], wave[order].astype(int)
        found = draw_wave(self.model, table, roles, self.design, *record, seed=seed)
        return replace(found, probabilities=found.probabilities[back], drawn=found.drawn[back])

    def _row(self, number: int | np.integer) -> str:
        values = self.data.select_dtypes("number").iloc[number]
        return f"row {number} {shown(values.index, values)}"

    def check_waves(self, random: np.random.Generator) -> None:
        earlier, wave = np.zeros((ROWS, 0)), np.zeros(ROWS, int)
        for number, budget in enumerate(self.design.budgets, 1):
            found, is_open = self.wave(earlier, wave, seed=int(random.integers(2**32))), wave == 0
            chances, floor = found.probabilities, FLOOR_SHARE * budget / is_open.sum()
            if found.warning is not None and "gave NaN" in found.warning:
                labels = f"{np.count_nonzero(wave)} of {ROWS} rows labelled"
                raise ClaimError("valid scores", f"With {labels}: {found.warning}")
            if not np.isclose(total := chances[is_open].sum(), budget, rtol=1e-9):
                example = (
                    f"Wave {number} has a budget of {budget:g}, and expects {total:.6g} labels."
                )
                raise ClaimError("budget", example)
            for row in np.flatnonzero(is_open & ~(np.abs(chances - 0.5) <= 0.5 - floor + 1e-12)):
                limits = f"[{floor:.3g}, {1 - floor:.5g}]"
                example = (
                    f"In wave {number}, {self._row(row)} has {chances[row]:.3g}, outside {limits}."
                )
                raise ClaimError("overlap", example)
            self._check_symmetry(earlier, wave, chances, random.permutation(ROWS))
            earlier, wave = np.c_[earlier, chances], np.where(found.drawn, number, wave)

    def _check_symmetry(
        self, earlier: np.ndarray, wave: np.ndarray, chances: np.ndarray, shuffle: np.ndarray
    ) -> None:
        # A regressor on the host works in single precision.
        tolerance = 1e-3 if isinstance(self.design.rule, Regressor) else 1e-6

        def changes(order: np.ndarray) -> np.ndarray:
            return (self.wave(earlier, wave, order).probabilities / chances - 1) * (wave == 0)

        if np.abs(changes(shuffle)).max() <= tolerance:
            return
        orders = list(_by_swaps(shuffle))
        low, high = 0, len(orders) - 1
        while high - low > 1:  # down to one swap that matters
            middle = (low + high) // 2
            matters = np.abs(changes(orders[middle])).max() > tolerance
            low, high = (low, middle) if matters else (middle, high)
        before, after = (chances * (1 + changes(orders[k])) for k in (low, high))
        row, swapped = (
            np.argmax(np.abs(after / before - 1)),
            orders[low][orders[low] != orders[high]],
        )
        raise ClaimError(
            "symmetry",
            f"In wave {earlier.shape[1] + 1}, swapping the places of rows {swapped[0]} and "
            f"{swapped[1]} takes the probability of {self._row(row)} from {before[row]:.5g} to "
            f"{after[row]:.5g}. A rule must not use a row's position, a spare row of weight 0, or "
            "random numbers that go by position.",
        )

    def check_weights(self) -> None:
        count = STUDIES_ON_THE_HOST if isinstance(self.design.rule, Regressor) else STUDIES
        with jax.enable_x64(True):
            job = Setting.of(self.model, self.data, self.options).job(self.design, ROWS)[0]
            experiment = replace(job.experiment, history=WAVES, capacity=job.experiment.units)
            found = _weights(experiment, job.inputs._replace(kinds=None), np.arange(count))
        weights, chances = (values[..., :ROWS] for values in found)
        passed = np.cumprod(1 - chances, axis=1) / (1 - chances)
        shares = np.array(self.design.shares)[None, :, None]
        possible = shares / (chances * passed)  # the weight of a row that is drawn in each wave
        variance = np.mean(np.sum(shares * possible, axis=1), axis=0)
        # Bernstein's bound, as a rare large weight is far from normal. The last is of their mean.
        cases = [(weights[:, k], variance[k], possible[..., k].max()) for k in range(ROWS)]
        cases.append((weights.mean(axis=1), variance.mean() / ROWS, possible.max() / ROWS))
        rate = np.log(2 * len(cases) / FALSE_ALARMS) / count
        for row, (values, spread, largest) in reversed(list(enumerate(cases))):
            if not abs(values.mean() - 1) <= np.sqrt(2 * spread * rate) + 2 * largest * rate / 3:
                whose = "the mean weight" if row == ROWS else f"the weight of {self._row(row)}"
                example = f"Over {count:,} studies, {whose} averages {values.mean():.4g}."
                raise ClaimError("unbiased weights", example)


def _by_swaps(shuffle: np.ndarray) -> Iterator[np.ndarray]:
    """Orders from the rows' own to a shuffled one, each one swap from the last."""
    order = np.arange(len(shuffle))
    yield order.copy()
    for place, wanted in enumerate(shuffle):
        if order[place] != wanted:
            other = int(np.argmax(order == wanted))
            order[[place, other]] = order[[other, place]]
            yield order.copy()


@compiled("experiment")
def _weights(experiment: Experiment, inputs: Inputs, numbers: Array) -> tuple[Array, Array]:
    """Every row's weight and its probability in each wave, for each of these studies."""

    def of_study(number: Array) -> tuple[Array, Array]:
        stages, history = Trial.start(experiment, inputs, number).label()
        assert history is not None
        labels = jax.tree.map(lambda values: values[0], stages.labels)
        return labels.by_unit(experiment.units), jnp.asarray(history.probabilities)

    return lax.map(of_study, numbers)
