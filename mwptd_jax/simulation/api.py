"""`simulate`: many replications of a whole study."""

from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing
from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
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
from ..preparation.options import Options
from ..results import SimulationGrid, SimulationResult
from ..survey import Survey
from .checkpoint import Checkpoint, Resumed
from .cluster import run_on_cluster
from .generated import PopulationFunction
from .identity import identity
from .jobs import Job, Setting
from .replication import Chunk
from .running import Collector, run_locally

if TYPE_CHECKING:
    from distributed import Client


def simulate(
    model: BaseModel,
    data: Data | PopulationFunction | None = None,
    proxies: Proxies | None = None,
    *,
    design: Design | Mapping[str, Design] | Sequence[Design],
    n: int | None = None,
    replications: int = 1000,
    seed: int = 0,
    alpha: float = 0.05,
    truth: Mapping[str, ArrayLike] | ArrayLike | None = None,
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
) -> SimulationResult | SimulationGrid:
    """Run a design many times, each beside uniform labelling of the same Phase I sample.

    Replication r depends on the seed and r alone. The arguments that are not listed here are
    those of `fit`.

    Args:
        data: a fully labelled table, drawn from with replacement, or a JAX function
            `(key, n) -> columns`, which needs `truth`.
        design: a design, or a dict or list of designs to run on shared Phase I samples.
        n: the Phase I size, in clusters if there are clusters. By default the table's.
        replications: how many studies to simulate.
        alpha: intervals are at level 1 - alpha.
        truth: the true parameters. By default the fit to the whole table.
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

    Returns:
        A `SimulationResult`, or for several designs a `SimulationGrid`.


    """
    table, population = (population, None) if data is None else (data, population)
    if table is None or isinstance(table, str):
        raise InputError("A simulation needs a fully labelled table, or a function that draws one.")
    designs = _named(design)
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
    )
    options.refuse_strata()
    replications, alpha = whole_number(replications, "replications", 1), between(alpha, "alpha")
    where = _Where.checked(executor, workers, chunk_size, vectorize)
    if options.roles.finite and callable(table):
        raise InputError("A finite population is one table. Draw it, and pass that.")
    if callable(table) and (truth is None or n is None or cluster is not None):
        raise InputError("A population function needs truth= and n=, and cannot have clusters.")

    with jax.enable_x64(True):
        setting = Setting.of(model, table, options)
        problem, jobs, rules = setting.problem, {}, {}
        n = len(problem.units) if n is None else whole_number(n, "n", 2)
        if options.roles.finite and n != len(problem.units):
            raise InputError("A finite population is the whole table, so leave out n.")
        for name, each in designs.items():
            jobs[name], rules[name] = setting.job(each, n, alpha)
        whole, layout = setting.starts.gold, problem.encoded.layout
        true = np.asarray(whole.params) if truth is None else layout.flatten(truth, "truth")
        store = None
        if checkpoint is not None:
            store = Checkpoint(checkpoint, identity(setting, designs, jobs), alpha)
    for doubt in problem.encoded.doubts:
        warn(doubt.message)
    if whole.tied:
        warn(tied(problem.names))

    results, hidden = {}, None if progress is None else not progress
    with tqdm(total=replications * len(jobs), unit="rep", disable=hidden, leave=False) as bar:
        for name, job in jobs.items():
            collector = Collector(replications, alpha)
            notes = _complete(collector, job, where, store, str(name), bar.update)
            results[name] = SimulationResult(
                truth=pd.Series(true, problem.names, name="truth"),
                alpha=alpha,
                design=designs[name],
                rule=rules[name],
                _fits=collector.fits(),
                notes=(*problem.encoded.notes, *notes, *_uninformed(collector)),
                interval=collector.interval,
            )
    for result in results.values():
        for message in result.failures():
            warn(message)
    return results["design"] if isinstance(design, Design) else SimulationGrid(results)


class _Where(NamedTuple):
    """Where replications run, and in what pieces."""

    executor: "Client | None"
    workers: int | None
    chunk_size: int | None
    vectorize: bool | None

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
            yield from run_locally(job, numbers, self.chunk_size, self.workers, self.vectorize)


def _complete(
    collector: Collector,
    job: Job,
    where: _Where,
    store: Checkpoint | None,
    name: str,
    advance: Callable[[int], object],
) -> tuple[str, ...]:
    """Take the stored replications, and run the others. Returns what the checkpoint has to say."""
    replications = len(collector.arrived)
    start = Resumed(job) if store is None else store.resume(name, job, replications)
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
    return start.notes


def _named(design: object) -> dict[str, Design]:
    """One design or several, checked, as a dict by name."""
    if isinstance(design, Design):
        return {"design": design}
    if isinstance(design, Sequence):
        design = dict(enumerate(design))
    if not (design and isinstance(design, Mapping)) or not all(
        isinstance(each, Design) for each in design.values()
    ):
        raise InputError("design must be a mw.Design, or a dict or list of them.")
    if len(set(map(str, design))) < len(design):
        raise InputError("The designs need names that differ as text.")
    return dict(design)


def _uninformed(collector: Collector) -> list[str]:
    """A note on the replications in which a wave followed a failed fit or rule, if any did."""
    note = (
        f"In {collector.uninformed.sum()} replications a wave was uniform, as the fit before it "
        "failed or the rule gave NaN. After separation, the default rule aims such a wave at the "
        "rows behind it instead."
    )
    return [note] if collector.uninformed.any() else []
