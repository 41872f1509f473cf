"""`replication`: one whole simulated study, as a pure function of a random key."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..arguments import Proxies, whole_number
from ..core import Status
from ..core.draws import derive_key
from ..core.rows import Columns, gather
from ..core.score_test import Level
from ..core.solution import first_failure
from ..design import Design
from ..errors import InputError
from ..messages import Code, Message
from ..models import Model
from ..models.tracing import Traced, allowing_tracers, has_tracers, trace
from ..preparation.functions import shapes_of
from ..preparation.options import Options
from ..preparation.problem import Problem, read
from ..preparation.recognition import evaluated
from ..preparation.samplers import prepare
from ..preparation.sampling_frame import with_phases
from ..simulation.generated import Arrangement, Drawing, PopulationFunction, TableMaker
from ..simulation.jobs import room_for_labels
from ..simulation.replication import Experiment, Inputs, Trial
from .checks import LossChecks, checked_model
from .fits import level_for, pure_options, reported, run

EXAMPLE_ROWS = 10_000
STAND_IN = 0.5  # suits a probability, a correlation and a scale alike
SPARE_DEVIATIONS = 8  # in the label buffer, as a pure function cannot run again with more


class Replicated(NamedTuple):
    """One simulated study as JAX arrays: the fields of `Estimated`, and how the labels were drawn.

    Attributes:
        labels: how many rows were labelled.
        columns: the table that `draw` made, with every gold value.
        weights: each row's weight under the design's method; 0 where there is no label.
        wave: the wave that labelled each row, counted from 1, or 0 if none did.
        probabilities: each wave's probability for each row, as (waves, rows).
        uninformed: the number of waves that were uniform, as the fit before or the rule failed.
    """

    estimate: Array
    se: Array
    lower: Array
    upper: Array
    covariance: Array
    omega: Array
    status: Array
    warned: Array
    labels: Array
    columns: Columns
    weights: Array
    wave: Array
    probabilities: Array
    uninformed: Array


def replication(
    model: Model,
    draw: PopulationFunction,
    proxies: Proxies | None = None,
    *,
    design: Design,
    n: int,
    tuning: str | ArrayLike = "diagonal",
    interval: str = "calibrated",
    alpha: float = 0.05,
    expensive: Sequence[str] | None = None,
    small_sample: bool = False,
    control: str | None = None,
    auxiliary: Sequence[str] = (),
) -> "Replication":
    """One study of `simulate`, as a pure function for `jax.jit`, `vmap` and `grad`.

    It returns a function `one(key, **scenario)`. That calls `draw(key, n, **scenario)`, labels the
    table wave by wave, fits the model, and returns a `Replicated`. The scenario's numbers, and
    whatever the loss, `draw` or a rule closes over, may be traced. The arguments are those of
    `simulate`, and the status and the precision are those of `estimate`.

    As in a real study, a stratified rule cuts its bins at the table's own quantiles. The kinds of
    the columns, such as yes-or-no or a scale, have to be known before any tracing. They are read
    from a draw with each number of the scenario at its default in `draw`, or else at 0.5. They
    shape the design, and never bear on an interval's validity.

    A derivative holds fixed which rows were labelled. So it follows the estimate through the data,
    the probabilities and the weights, but it is not the derivative of a mean over the draws.

    Examples:
        >>> import jax
        >>> def draw(key, n, noise):
        ...     y, error = jax.random.normal(key, (2, n))
        ...     return {"y": y, "guess": y + noise * error}
        >>> model = Model(lambda mean, row: (row["y"] - mean) ** 2, 0.0)
        >>> design = Design(100, waves=2, rule=lambda wave: 1 + wave.columns["guess"] ** 2)
        >>> one = replication(model, draw, {"y": "guess"}, design=design, n=1000)
        >>> keys = jax.random.split(jax.random.key(0), 8)
        >>> jax.vmap(lambda key: one(key, noise=0.5))(keys).probabilities.shape
        (8, 2, 1000)
    """
    model = checked_model(model, "mw.replication", "mw.simulate")
    if not callable(draw):
        raise InputError(
            "draw must be a JAX function draw(key, n, ...). A table takes mw.simulate."
        )
    if not isinstance(design, Design):
        raise InputError("design must be one mw.Design.")
    if design.stop_at_width is not None:
        raise InputError("mw.replication runs every wave. For stop_at_width, use mw.simulate.")
    n = whole_number(n, "n", 2)
    if design.cost is None:  # costs may be traced; too large a budget then labels nearly all
        design.check_fits(n)
    options, omega = pure_options(
        tuning,
        len(model.names),
        proxies=proxies,
        interval=interval,
        expensive=expensive,
        small_sample=small_sample,
        control=control,
        auxiliary=auxiliary,
    )
    if not options.roles.expensive:
        raise InputError(Message(Code.NO_EXPENSIVE_COLUMN))
    return Replication(model, draw, design, n, options, omega, level_for(alpha))


@dataclass(frozen=True, eq=False, repr=False)
class Replication:
    """The function that `replication` returns."""

    model: Model
    draw: PopulationFunction
    design: Design
    n: int
    options: Options
    omega: ArrayLike | None
    level: Level

    def __call__(self, key: Array, **scenario: Any) -> Replicated:
        bits, design = _bits_of(key), self.design
        with jax.enable_x64(True), jax.core.eval_context(), allowing_tracers():
            drawing = Drawing.of(self.draw, scenario)
            step = self._step(drawing)
        budgets, shares = np.array(design.budgets), np.array(design.shares)
        arguments = bits, drawing.numbers, budgets, shares, self.omega, self.level
        return run(step, step.is_open, *arguments)

    def _step(self, drawing: Drawing) -> "_Study":
        model, design, options, n = self.model, self.design, self.options, self.n
        views, units = read(model, _example(drawing), options.roles, None)
        cheap, gold = ({k: np.asarray(v) for k, v in c.items()} for c in (views.cheap, views.gold))
        encoded = model.unchecked(views.table, cheap, gold)
        checks = LossChecks.of(encoded)
        encoded = replace(encoded, objective=checks.objective)
        problem = Problem(model, views, units, *with_phases(encoded, views, units))
        prepared = prepare(problem, design, options, views.labelled)
        # A scenario's costs may be far from those of the stand-in table.
        likely = design.budget if design.cost is None else n
        arrangement = Arrangement.of(problem, design, prepared, prepared.scored.named is not None)
        shapes = shapes_of({name: views.table[name] for name in views.table.names}, n)
        experiment = Experiment(
            arrangement.scheme(prepared.scheme),
            prepared.analysis,
            prepared.uniform_control,
            options.is_calibrated,
            units=n,
            rows=n,
            capacity=min(n, room_for_labels(likely, n, SPARE_DEVIATIONS)),
            arrange=trace(partial(_on_its_own, arrangement), shapes, None),
            history=design.waves,
        )
        return _Study(experiment, drawing.maker(n), checks)


def _on_its_own(arrangement: Arrangement, columns: Columns, _: None) -> Any:
    return arrangement(columns, arrangement.own_landmarks(columns))


def _bits_of(key: Array) -> Array:
    """The two words of a Threefry key, or two random ones from a key of another kind."""
    try:
        bits = jax.random.key_data(key)
        if bits.ndim == 1:
            return bits if bits.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
    except TypeError:
        pass
    raise InputError("A replication takes one key, from jax.random.key. For many, use jax.vmap.")


def _example(drawing: Drawing) -> Columns:
    """A table from stand-ins for whatever may be traced, so that tracing changes no result."""
    maker, known = drawing.maker(EXAMPLE_ROWS), inspect.signature(drawing.draw).parameters

    def stand_in(value: Any, name: str = "") -> np.ndarray:
        default = known[name].default if name in known else None
        if isinstance(default, int | float | np.ndarray) and np.shape(default) == np.shape(value):
            return np.asarray(default, value.dtype)
        return np.full(value.shape, STAND_IN if value.dtype.kind == "f" else 1, value.dtype)

    numbers = {name: stand_in(value, name) for name, value in drawing.numbers.items()}
    for values in (numbers, *[drawing.numbers] * (not has_tracers(drawing.numbers))):
        arguments = np.zeros(2, np.uint32), values
        if maker.function.is_open:
            traced = jax.make_jaxpr(lambda *a: maker.function(*a))(*arguments)
            constants = [stand_in(c) if has_tracers(c) else c for c in traced.consts]
            run_once = jax.jit(partial(jax.core.eval_jaxpr, traced.jaxpr))
            columns = jax.device_get(run_once(constants, *jax.tree.leaves(arguments)))
        else:
            columns = evaluated(maker.function, arguments)
        if all(np.isfinite(column).all() for column in columns):
            return dict(zip(maker.names, columns, strict=True))
    raise InputError(
        "draw gives NaN or infinite values. If that is because a keyword cannot be 0.5, give it a "
        "typical value as its default."
    )


@dataclass(frozen=True)
class _Study:
    """The static side of a replication."""

    experiment: Experiment
    maker: TableMaker
    checks: LossChecks

    @property
    def is_open(self) -> bool:
        """Whether any of the user's code reads a tracer from outside."""
        scheme = self.experiment.scheme
        rules = (
            getattr(scheme.score, "function", None),
            getattr(scheme.score.kernel, "predict", None),
        )
        parts = self.maker.function, *rules, *scheme.target.parts
        return self.checks.is_open or any(isinstance(p, Traced) and p.is_open for p in parts)

    def __call__(
        self,
        bits: Array,
        numbers: Columns,
        budgets: Array,
        shares: Array,
        omega: Array | None,
        level: Level,
    ) -> Replicated:
        experiment, start = self.experiment, jnp.array(self.checks.start)
        numbers = {k: v.astype(float) if v.dtype.kind == "f" else v for k, v in numbers.items()}
        columns, seed = self.maker.at(bits, jax.tree.map(jnp.asarray, numbers)), derive_key(*bits)
        omega = None if omega is None else jnp.asarray(omega, float).reshape(len(start), -1)
        given = jnp.asarray(budgets), jnp.asarray(shares), start, start, seed, level
        trial = Trial.start(experiment, Inputs(None, *given, omega=omega), jnp.int64(0), columns)
        stages, history = trial.label()
        stage = jax.tree.map(lambda values: values[0], stages)
        labels, sample = stage.labels, trial.sample
        fit = trial.analyse(experiment.analysis, labels)
        proxy = sample.cheap.columns if experiment.scheme.has_proxy else None
        weights = labels.by_unit(experiment.units)
        rows = jnp.where(weights > 0, jnp.arange(len(weights)), gather(labels.units, jnp.int32(0)))
        checked = self.checks(trial.gold(rows).columns, proxy, weights)
        gaps = [~jnp.isfinite(values).all() for values in sample.cheap.columns.values()]
        status = first_failure(
            (labels.size > experiment.capacity, Status.OVERFLOW),
            (jnp.any(jnp.array(gaps)), Status.NOT_FINITE),
        )
        found = reported(fit, level, experiment.is_calibrated, status, checked)
        assert history is not None
        return Replicated(*found, labels.size, columns, weights, *history, stage.uninformed)
