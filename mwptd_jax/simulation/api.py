"""`simulate`: many replications of a whole study."""

import os
from collections.abc import Callable, Generator, Hashable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import numpy as np
import pandas as pd
from tqdm import tqdm

from ..arguments import (
    Data,
    Estimator,
    FilePath,
    PerRow,
    Proxies,
    Tuning,
    between,
    checked_seed,
    whole_number,
)
from ..design import Design
from ..diagnosis.cautions import tied
from ..errors import InputError, warn
from ..models import BaseModel
from ..models.tracing import not_transformed
from ..preparation.options import Options
from ..results import SimulationGrid, SimulationResult
from ..results.replications import Arm, Fits
from ..results.simulation import Rerun
from ..survey import Survey
from .checkpoint import Checkpoint, Resumed
from .cluster import run_on_cluster
from .estimators import Comparison, Estimators, Quantities
from .generated import Drawing, PopulationFunction, Scenario
from .identity import estimator_of, identity
from .jobs import Job, Setting
from .outcomes import Chunk
from .running import Collector, SharedTables, run_locally
from .scenarios import (
    SIZE,
    Scenarios,
    Truth,
    design_labels,
    factor_names,
    label_of,
    listed_scenarios,
    named_designs,
    true_values,
)

if TYPE_CHECKING:
    from distributed import Client

QUICK_ROWS = 2**22  # in all replications of a cheap cell, which then take about a second at most
DEARER_BY = 16  # a replication with neighbours or a learned model


@not_transformed("mw.replication")
def simulate(
    model: BaseModel,
    data: Data | PopulationFunction | None = None,
    proxies: Proxies | None = None,
    *,
    design: Design | Mapping[Any, Design] | Sequence[Design],
    n: int | None = None,
    replications: int = 1000,
    seed: int = 0,
    alpha: float = 0.05,
    truth: Truth | Callable[..., Truth] | None = None,
    expensive: Sequence[str] | None = None,
    cluster: PerRow | None = None,
    tuning: Tuning = "diagonal",
    small_sample: bool = False,
    checkpoint: FilePath | None = None,
    executor: "Client | None" = None,
    workers: int | None = None,
    chunk_size: int | None = None,
    vectorize: bool | None = None,
    progress: bool | None = None,
    interval: str = "calibrated",
    survey: Survey | None = None,
    population: str | Data | PopulationFunction | None = None,
    control: str | None = None,
    auxiliary: Sequence[str] = (),
    learner: Estimator | None = None,
    strata: PerRow | None = None,
    scenarios: Scenarios | None = None,
    quantities: Quantities | None = None,
    estimators: Estimators | None = None,
    factors: Sequence[str] | None = None,
    learn_from: object = None,
) -> SimulationResult | SimulationGrid:
    """Run a design many times, each beside uniform labelling of the same Phase I sample.

    Replication r depends on the seed and r alone. The arguments that are not listed here are
    those of `fit`.

    Args:
        data: a fully labelled table, drawn from with replacement, or a JAX function
            `draw(key, n, **scenario)` that returns a dict of columns.
        design: a design, or a dict or list of designs to run on shared Phase I samples.
        n: the Phase I size, in clusters if there are clusters. By default the table's.
        replications: how many studies to simulate.
        alpha: intervals are at level 1 - alpha.
        truth: the true parameters, or a function from a scenario's keywords to them. By default
            they are the fit to the whole table, or the mean of the fits to 10 to 200 draws of
            100,000 rows. Give them if the population changes with `n`. The quantities' true values
            follow from them, unless a dict names those too.
        checkpoint: a file that keeps finished replications, to resume from.
        executor: a `dask.distributed.Client`.
        workers: local threads. By default one more than there are cores.
        chunk_size: replications in each piece of work. By default a thread takes a quarter of a
            second's worth, and a batch is as large as the device's memory allows.
        vectorize: batch replications with `vmap`, sharded over the local devices. By default
            that is done on accelerators, and on several CPU devices.
        progress: show a progress bar. By default, on a terminal.
        survey: a table's primary units are then drawn again within its strata, and `n` is
            approximate. A function has to return the survey's columns, as numbers.
        population: "finite" keeps the table's rows as they are, and draws only the labels. It
            may also be given the table or the function, in place of `data`.
        control: the control variate of the design's fit, as in `Study.fit`. It changes no draw.
            The baseline keeps the paper's, unless a proxy cannot stand in for its labels.
        strata: is refused, as the design draws the labels. Its rule can be `Stratified`.
        scenarios: keywords of `draw`: a dict of lists, for every combination of their values; or a
            DataFrame or a list of dicts, with a scenario in each row. The keyword `n` sets the
            Phase I size, for a table too. All scenarios share their random numbers.
        quantities: JAX functions of the parameters by name, to score beside them. Each has the
            interval that a fit's `transform` would give it.
        estimators: other estimators by name, to score on the design's labels: "labels_only",
            "proxy_only", the name of a tuning, or a rival. The design's own is then "mwptd".
        factors: names for the parts of a dict of designs' keys, as in `["budget", "waves"]` for
            the key `(300, 4)`. Each part is then a level of the summary's index.
        learn_from: an earlier study or labelled table, as for `Study`. Every replication learns
            from the same one, and the baseline from none.

    Returns:
        A `SimulationResult`, or for several designs or any scenarios a `SimulationGrid`.

    Rivals:
        A rival is a JAX function of a `SimulatedStudy`. It returns a dict from the names of some
        parameters or quantities to `(estimate, se)`, for a normal interval, or to `(estimate,
        lower, upper)` at the simulation's level. Where its estimate is not finite, its error is
        negative or NaN, or its ends are NaN or out of order, it counts as failed. Clusters and
        surveys are refused.

    Checkpoints:
        A checkpoint is refused if its data, model, designs, options or code differ, but it takes
        new scenarios. Replications of two methods or two levels are never mixed. Those of an
        earlier release's method are returned with a note if there are enough, and are else kept
        but not used.

    Compiling:
        Budgets, seeds, levels and a scenario's numbers are data. So all cells of a call share one
        program, as do calls with nearby sizes of table and budget; see the manual's page on
        performance. A value that `draw` needs as Python's own, such as a word or a shape, compiles
        only `draw` again.
    """
    table, population = (population, None) if data is None else (data, population)
    if table is None or isinstance(table, str):
        raise InputError("A simulation needs a fully labelled table, or a function that draws one.")
    designs = named_designs(design)
    options = Options(
        proxies=proxies,
        expensive=expensive,
        cluster=cluster,
        survey=survey,
        population=cast("str | None", population),
        strata=strata,
        tuning=tuning,
        control=control,
        auxiliary=auxiliary,
        learner=learner,
        small_sample=small_sample,
        interval=interval,
        seed=checked_seed(seed),
        learn_from=learn_from,
    )
    options.refuse_strata()
    replications, alpha = whole_number(replications, "replications", 1), between(alpha, "alpha")
    where = _Where.checked(executor, workers, chunk_size, vectorize)
    listed = listed_scenarios(scenarios)
    names = factor_names(design, factors, listed[0])
    request = _Request(model, table, designs, options, n, alpha, truth, quantities, estimators)
    with jax.enable_x64(True):  # all bad input is found before any replication runs
        cells = [request.cells(scenario, checkpoint) for scenario in listed]
    for message in dict.fromkeys(m for each in cells for cell in each for m in cell.warnings):
        warn(message)

    results, hidden = {}, None if progress is None else not progress
    total = replications * len(designs) * len(listed)
    with tqdm(total=total, unit="rep", disable=hidden, leave=False) as bar:
        finished = [_run_scenario(each, replications, alpha, where, bar.update) for each in cells]
    for place, name in enumerate(designs):
        own = () if isinstance(design, Design) else design_labels(name, factors)
        for scenario, of_scenario in zip(listed, finished, strict=True):
            key = (*own, *map(label_of, scenario.values()))
            results[key[0] if len(key) == 1 else key] = of_scenario[place]
    whole = SimulationGrid(results, tuple(names)) if names else results[()]
    for message in whole.failures():
        warn(message)
    return whole


@dataclass(frozen=True)
class _Request:
    """The arguments of `simulate` that all scenarios share."""

    model: BaseModel
    data: Data | PopulationFunction
    designs: Mapping[Hashable, Design]
    options: Options
    n: int | None
    alpha: float
    truth: Truth | Callable[..., Truth] | None
    quantities: Quantities | None
    estimators: Estimators | None

    def _setting(self, scenario: Scenario) -> Setting:
        data, options = self.data, self.options
        keywords = {name: value for name, value in scenario.items() if name != SIZE}
        if not callable(data):
            if keywords:
                raise InputError(
                    f"A scenario's {next(iter(keywords))!r} is a keyword of a population function "
                    "draw(key, n, ...), and a table takes none."
                )
            return Setting.of(self.model, data, options)
        if options.roles.finite:
            raise InputError("A finite population is one table. Draw it, and pass that.")
        if (self.n is None and SIZE not in scenario) or options.cluster is not None:
            raise InputError("A population function needs n=, and cannot have clusters.")
        return Setting.of(self.model, Drawing.of(data, keywords), options)

    def cells(self, scenario: Scenario, checkpoint: FilePath | None) -> list["_Cell"]:
        """One scenario's designs, checked and ready to run."""
        if SIZE in scenario and self.n is not None:
            raise InputError("n is given twice: as an argument, and in the scenarios.")
        setting, designs = self._setting(scenario), self.designs
        problem, n = setting.problem, scenario.get(SIZE, self.n)
        n = len(problem.units) if n is None else whole_number(n, "n", 2)
        if self.options.roles.finite and n != len(problem.units):
            raise InputError("A finite population is the whole table, so leave out n.")
        waves = {each.waves for each in designs.values()}
        comparison = Comparison.of(problem, self.quantities, self.estimators, n, waves)
        jobs, rules, store = {}, {}, None
        for name, each in designs.items():
            jobs[name], rules[name] = setting.job(each, n, self.alpha, comparison, designs.values())
        values, notes = true_values(self.truth, scenario, setting, comparison, n)
        if checkpoint is not None:
            labels = {name: label_of(value) for name, value in scenario.items()}
            given = identity(setting, designs, jobs, comparison, labels)
            store = Checkpoint(checkpoint, given, self.alpha)
        warnings = [doubt.message for doubt in problem.encoded.doubts]
        warnings += [tied(problem.names)] if setting.starts.gold.tied else []
        truth = pd.Series(values, comparison.names, name="truth")
        shared = truth, comparison.arms, store, (*problem.encoded.notes, *notes), tuple(warnings)
        return [
            _Cell(name, each, jobs[name], rules[name], *shared) for name, each in designs.items()
        ]


class _Where(NamedTuple):
    """Where replications run, and in what pieces."""

    executor: "Client | None"
    workers: int | None
    chunk_size: int | None
    vectorize: bool | None
    shared: SharedTables | None = None

    @classmethod
    def checked(
        cls,
        executor: "Client | None",
        workers: int | None,
        chunk_size: int | None,
        vectorize: bool | None,
    ) -> "_Where":
        workers = None if workers is None else whole_number(workers, "workers", 1)
        chunk_size = None if chunk_size is None else whole_number(chunk_size, "chunk_size", 1)
        return cls(executor, workers, chunk_size, vectorize)

    def run(self, job: Job, numbers: np.ndarray) -> Generator[Chunk, None, None]:
        if len(numbers) and self.executor is not None:
            yield from run_on_cluster(self.executor, job, numbers, self.chunk_size, self.vectorize)
        elif len(numbers):
            yield from run_locally(
                job, numbers, self.chunk_size, self.workers, self.vectorize, self.shared
            )


class _Cell(NamedTuple):
    """One design in one scenario."""

    name: Hashable  # of the design
    design: Design
    job: Job
    rule: object
    truth: pd.Series
    arms: tuple[Arm, ...]
    store: Checkpoint | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def run(
        self, replications: int, alpha: float, where: _Where, advance: Callable[[int], object]
    ) -> SimulationResult:
        collector, notes = self._complete(replications, alpha, where, advance)
        rows = replications * self.job.size * (1 if self.job.experiment.is_cheap else DEARER_BY)
        is_quick = rows <= QUICK_ROWS and not (self.store or estimator_of(self.design))
        return SimulationResult(
            truth=self.truth,
            alpha=alpha,
            design=self.design,
            rule=self.rule,
            _fits=collector.fits(),
            notes=(*self.notes, *notes, *_uninformed(collector)),
            interval=collector.interval,
            _arms=self.arms,
            _rerun=Rerun(
                partial(self._again, replications, where._replace(shared=None)),
                is_quick and not where.executor,
            ),
        )

    def _again(self, replications: int, where: _Where, alpha: float) -> Fits:
        """The same replications with intervals at another level."""
        if where.executor is not None and where.executor.status != "running":
            where = where._replace(executor=None)
        is_kept = self.store is not None and os.path.exists(self.store.path)
        store = self.store.at(alpha) if self.store is not None and is_kept else None
        cell = self._replace(job=self.job.at(alpha), store=store)
        return cell._complete(replications, alpha, where, lambda _: None)[0].fits()

    def _complete(
        self, replications: int, alpha: float, where: _Where, advance: Callable[[int], object]
    ) -> tuple[Collector, tuple[str, ...]]:
        """Take the stored replications, and run the others. Also gives the checkpoint's notes."""
        collector, store, name = (
            Collector(replications, alpha, self.arms),
            self.store,
            str(self.name),
        )
        start = Resumed(self.job) if store is None else store.resume(name, self.job, replications)
        for chunk in start.chunks:
            collector.add(chunk)
        left = collector.missing()
        advance(replications - len(left))
        with closing(where.run(start.job, left)) as finished:
            for chunk in finished:
                if store is not None:
                    store.save(name, start.job, chunk)
                collector.add(chunk)
                advance(len(chunk[0]))
        return collector, start.notes


def _run_scenario(
    cells: list[_Cell],
    replications: int,
    alpha: float,
    where: _Where,
    advance: Callable[[int], object],
) -> list[SimulationResult]:
    """The results of one scenario's designs, which share what its population function draws."""
    if len(cells) > 1 and cells[0].job.tables is not None:
        where = where._replace(shared=SharedTables())
    return [cell.run(replications, alpha, where, advance) for cell in cells]


def _uninformed(collector: Collector) -> list[str]:
    """A note on the replications in which a wave followed a failed fit or rule, if any did."""
    note = (
        f"In {collector.uninformed.sum()} replications a wave was uniform, as the fit before it "
        "failed or the rule gave NaN or a negative score. After separation, the default rule aims "
        "such a wave at the rows behind it instead."
    )
    return [note] if collector.uninformed.any() else []
